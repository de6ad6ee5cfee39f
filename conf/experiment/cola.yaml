# @package _global_
# A SIMULATED panel of the size of the paper's cola application, whose data are proprietary.
defaults:
  - override /model: cola
  - override /data: simulated

task: ddc_torch.runs.tasks.demand.run
data:
  n_units: 400
  n_periods: 63
estimator:
  tol: 1e-4

demand:
  report: true
  compare: [1]
  add:
    Coke Regular: 0.25
    Pepsi Regular: 0.25
  multiply: null
  errors: delta
  n_draws: 100
