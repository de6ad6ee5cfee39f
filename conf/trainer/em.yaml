# The outer steps of ddc.estimate.
_target_: ddc_torch.runs.outer.train
accelerator: cpu
