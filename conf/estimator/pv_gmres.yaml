# Policy valuation by GMRES.
equation: policy_valuation
solver: gmres
q: 4
tol: 1e-6
