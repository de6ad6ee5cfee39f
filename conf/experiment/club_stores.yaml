# @package _global_
# The wholesale clubs of Dearing and Blevins (2025).
defaults:
  - override /model: club_stores
  - override /data: club_stores

estimator:
  initial_state: conditional
  tol: 1e-8
  max_iter: 1000
