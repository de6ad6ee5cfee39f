# data=cinemas supplies the transition of the market's size.
_target_: ddc_torch.models.Cinemas
most: 12
entrants: 4
beta: 0.95
n_types: 1
fixed: null
shared: null
bounds: null
