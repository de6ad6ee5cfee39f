_target_: ddc_torch.models.Cola
beta: 0.99
n_grid: 5
n_types: 5
fixed: null
shared: null
bounds: null
