# @package _global_
# Many single starts, each followed to its end. Start r uses the seed `seed + r`.
defaults:
  - override /init: random

task: ddc_torch.runs.tasks.starts.run
study:
  replications: 100
  block: null  # Make only this block of them, from 0. Sweep it, and then leave it out for the report.
  block_size: 10
