# @package _global_
# The SIMULATED cola panel, with its seven prices continuous and no grid.
defaults:
  - cola

model:
  n_grid: null
  degree: auto  # or the polynomials' total degree
