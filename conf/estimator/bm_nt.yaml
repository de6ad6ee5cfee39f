# The Bellman equation by Newton's method.
equation: bellman
solver: newton
q: 4
tol: 1e-6
