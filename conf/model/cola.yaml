_target_: ddc_torch.models.Cola
beta: 0.99
n_grid: 5  # With null the prices are continuous.
n_types: 5
fixed: null
shared: null
bounds: null
