# The outer steps of ddc.estimate.
_target_: ddc_torch.runs.trainers.em.train

# Arguments of lightning.Trainer. Add any other with +trainer.NAME=VALUE.
accelerator: cpu
devices: null
strategy: null
callbacks: null
logger: null
