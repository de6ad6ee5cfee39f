defaults:
  - _self_
  - model: entry_exit
  - data: simulated
  - init: auto
  - estimator: auto
  - trainer: em
  - experiment: null
  - shocks: null
  - study: null
  - override hydra/job_logging: disabled
  - override hydra/hydra_logging: disabled

seed: 0
output: null            # The run's or the sweep's directory. Give it again to resume.
standard_errors: sandwich  # or hessian, bhhh, null
threads: null           # By default, a worker's share of the cores.
task: ddc_torch.runs.tasks.estimating.run  # A function of (config, folder).

# The arguments of ddc.estimate. A preset adds equation, solver, q and tol.
estimator:
  initial_state: stationary
  max_iter: 200
  n_starts: null
  update: auto
  m_step: full
  steps: null

hydra:
  run:
    dir: ${ddc.either:${output},logs/runs/${now:%Y-%m-%d_%H-%M-%S_%f}}
  sweep:
    dir: ${ddc.either:${output},logs/sweeps/${now:%Y-%m-%d_%H-%M-%S_%f}}
    subdir: ${ddc.job_name:${hydra.overrides.task}}
  # The run writes config.yaml itself, once it knows that the directory is not another run's.
  output_subdir: null
  job:
    name: ddc-torch
    chdir: false
  help:
    app_name: ddc-torch
    header: |
      ddc-torch estimates dynamic discrete choice models and games by EM-NPL(q).

        ddc-torch experiment=entry_exit model.beta=0.9999 estimator=pv_gmres estimator.q=8
        ddc-torch experiment=bus_engine data.path=rust_bus.csv "data.groups=[4]"
        ddc-torch -m experiment=entry_game estimator=pv_gmres,epl_gmres estimator.q=4,8
