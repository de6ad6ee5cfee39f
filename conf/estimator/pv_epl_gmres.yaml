# @package _global_
# Efficient pseudo-likelihood by GMRES, from the converged NPL estimate.
defaults:
  - override /init: npl

estimator:
  equation: epl
  solver: gmres
  q: 8
  tol: 1e-6
