# @package _global_
# Rust's (1987) buses.
defaults:
  - override /model: bus_engine
  - override /data: bus_engine

estimator:
  initial_state: conditional
  tol: 1e-8
  max_iter: 1000
