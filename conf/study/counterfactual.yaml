# @package _global_
# ddc.counterfactual of a saved run. A function is given by its dotted name.
task: ddc_torch.runs.tasks.counterfactual.run
study:
  run: ???        # The directory of an estimate, or of study=bootstrap.
  theta: {}       # New values, as in +study.theta.RC=8
  add: {}         # A payoff for some actions, as in +study.add.replace=-0.5
  utility: null   # An added payoff f(theta, x, a).
  available: null
  states: null    # A function that returns the new state variables.
  arguments: {}   # Keywords for those of the three functions that take them, as in +study.arguments.rate=0.1
  beta: null
  first: 0        # The first period in which the change holds,
  last: null      # and the last.
  start: null     # panel, or one state as in '{mileage: 0}'
  n_periods: null
  measures: {}    # As in +study.measures.miles=my_module.miles
  money: null
