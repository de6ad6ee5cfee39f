# @package _global_
# The estimate, and the draws of ddc.bootstrap.
task: ddc_torch.runs.tasks.bootstrap.run
standard_errors: null
study:
  replications: 200
  block: null  # Make only this block of them, from 0. Sweep it, and then leave it out for the report.
  block_size: 50
  transitions: null  # The dotted name of a function from a drawn panel to its model.
