_target_: ddc_torch.models.EntryExit
beta: 0.95
finite_dependence: true
n_grid: 6  # With null the variables are continuous.
n_types: 3
fixed: null
shared: null
bounds: null
