# @package _global_
# Entry and exit of cinemas, by maximum likelihood from the net changes of their numbers.
defaults:
  - override /model: cinemas
  - override /data: cinemas
  - override /estimator: epl_gmres

estimator:
  initial_state: conditional
  tol: 1e-8
  max_iter: 1000
