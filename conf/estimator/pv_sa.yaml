# Policy valuation by successive approximation.
equation: policy_valuation
solver: sa
q: 4
tol: 1e-6
