# The two-step estimator: one outer step from the start's choice probabilities.
equation: policy_valuation
solver: gmres
q: inf
tol: 1e-6
steps: 1
