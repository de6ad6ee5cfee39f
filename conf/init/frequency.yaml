# Each state's choice frequencies.
_target_: ddc_torch.estimation.starts.Frequency
smoothing: 1.0
