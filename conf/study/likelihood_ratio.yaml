# @package _global_
# The model's number of types against fewer, by the draws of ddc.likelihood_ratio_test.
task: ddc_torch.runs.tasks.likelihood_ratio.run
standard_errors: null
study:
  replications: 99
  block: null  # Make only this block of them, from 0. Sweep it, and then leave it out for the report.
  block_size: 10
  fewer_types: null  # By default, one fewer.
