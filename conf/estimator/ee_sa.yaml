# The Euler equation by successive approximation. It needs finite dependence.
equation: euler
solver: sa
q: 4
tol: 1e-6
