# @package _global_
# The three-type entry and exit design, with its five variables continuous and no grid.
defaults:
  - override /model: entry_exit
  - override /data: simulated

model:
  n_grid: null
  degree: auto  # or the polynomials' total degree
