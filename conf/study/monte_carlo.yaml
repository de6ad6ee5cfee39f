# @package _global_
# Repeats the estimate on fresh panels. Replication r uses the seed `seed + r`.
task: ddc_torch.runs.tasks.monte_carlo.run
standard_errors: null
study:
  replications: 500
  block: null  # Run only this block of the replications, from 0. Sweep it to share out the work.
  block_size: 50
