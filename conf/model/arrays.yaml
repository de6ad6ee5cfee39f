# A LinearModel from a JSON or NPZ file that holds features, transitions and, if not given here, beta.
_target_: ddc_torch.runs.config.sources.linear_model
path: ???
beta: null
n_types: null
fixed: null
shared: null
bounds: null
