# The Bellman equation by successive approximation.
equation: bellman
solver: sa
q: 4
tol: 1e-6
