_target_: ddc_torch.runs.config.sources.simulated
n_units: 5000
n_periods: 20
seed: ${seed}
first_states: null
cache: ${ddc.in_sweep:solutions}  # Where the model's solution is kept for other jobs.
