# Efficient pseudo-likelihood by GMRES.
equation: epl
solver: gmres
q: 8
tol: 1e-6
