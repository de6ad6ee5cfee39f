# @package _global_
# Checks a device against the CPU on the configured model and data, and times both.
task: ddc_torch.runs.tasks.device_check.run
trainer:
  accelerator: cuda
