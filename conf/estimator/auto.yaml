# Chosen from the model's structure. The summary says why.
equation: auto
solver: auto
q: auto
tol: 1e-6
