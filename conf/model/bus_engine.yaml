_target_: ddc_torch.models.BusEngine
beta: 0.9999
n_states: 90
n_types: 1
fixed: null
shared: null
bounds: null
