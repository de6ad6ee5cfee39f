# K-step NPL, with K in estimator.steps.
equation: policy_valuation
solver: gmres
q: inf
tol: 1e-6
steps: 3
