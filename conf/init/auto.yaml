_target_: ddc_torch.estimation.starts.Auto
