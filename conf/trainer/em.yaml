# The outer steps of ddc.estimate.
_target_: ddc_torch.runs.trainers.em.train
accelerator: cpu
