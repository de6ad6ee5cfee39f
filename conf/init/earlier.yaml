# An earlier run's estimate.
_target_: ddc_torch.runs.config.saved_start.Saved
path: ???  # Its directory, or a file that result.save wrote.
