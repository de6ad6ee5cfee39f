# @package _global_
# The paper's seven-firm game. model.competition=4 is its very unstable design.
defaults:
  - override /model: entry_game
  - override /data: simulated
  - override /estimator: pv_gmres

data:
  n_units: 1600
  n_periods: 1
estimator:
  tol: 1e-3
  n_starts: 1
