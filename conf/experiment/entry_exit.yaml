# @package _global_
# The paper's three-type entry and exit design, at its tolerance and with its single start.
defaults:
  - override /model: entry_exit
  - override /data: simulated
  - override /estimator: pv_gmres

estimator:
  tol: 1e-3
  n_starts: 1
