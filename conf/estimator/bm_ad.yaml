# The Bellman equation by Anderson acceleration.
equation: bellman
solver: anderson
q: 4
tol: 1e-6
