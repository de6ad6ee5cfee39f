# A single agent's nested fixed point maximum likelihood. With types, add
# estimator.initial_state=stationary_ml. In a game it gives NPL, and epl_gmres the likelihood's maximum.
equation: bellman
solver: newton
q: inf
tol: 1e-6
