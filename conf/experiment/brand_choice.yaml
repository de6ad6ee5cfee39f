# @package _global_
# One estimate from a purchase file, with a report of its elasticities and a policy's effects.
defaults:
  - override /model: brand_choice
  - override /data: purchases

task: ddc_torch.runs.tasks.demand.run
estimator:
  initial_state: conditional

demand:
  report: true
  compare: []     # Further numbers of types to show.
  add: null       # {BRAND: tax}. With no policy, the leading brand's price rises by 10%.
  multiply: null  # {BRAND: factor}
  errors: delta   # or draws, null
  n_draws: 100
