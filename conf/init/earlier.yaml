# An earlier run's estimate.
_target_: ddc_torch.runs.starts.Saved
path: ???  # Its directory, or a file that result.save wrote.
