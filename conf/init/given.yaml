# Your own values.
_target_: ddc_torch.estimation.starts.Given
theta: ???  # One row for each type, or {name: value}.
pi: null
