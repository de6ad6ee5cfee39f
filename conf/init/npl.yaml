# The converged NPL estimate.
_target_: ddc_torch.estimation.starts.NPL
