_target_: ddc_torch.models.EntryGame
competition: 2.4
n_firms: 7
beta: 0.95
n_types: 1
fixed: null
shared: null
bounds: null
