# Nested fixed point maximum likelihood.
equation: bellman
solver: newton
q: inf
tol: 1e-6
