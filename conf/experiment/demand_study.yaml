# @package _global_
# The paper's whole analysis of a purchase file: each household group, with 1 to n_types types.
defaults:
  - override /model: brand_choice
  - override /data: purchases

task: ddc_torch.runs.tasks.demand.run_study
model:
  n_types: 3
estimator:
  initial_state: conditional

demand:
  by: null         # A household column that forms the groups.
  cuts: null       # Cut points of that column. By default each value is a group.
  benchmark: null  # The number of types shown in detail. By default, that of lowest BIC.
  add: null        # {BRAND: tax}. With no policy, the leading brand's price rises by 10%.
  multiply: null   # {BRAND: factor}
  errors: delta    # or draws, null
  n_draws: 100
