# Gradient ascent on model(panel). For an agent each update takes estimator.q warm-started steps of
# estimator.solver on the Bellman equation; "auto" means two steps of Newton's method.
_target_: ddc_torch.runs.trainers.gradient.train
optimizer: adam  # or lbfgs
lr: 0.03         # Adam's first step size, in standard errors of a one-unit sample.
batch_size: null  # Units in a minibatch. By default a tenth of the panel for Adam, and all for L-BFGS.
max_epochs: 200
tol: 0.02        # The distance to the estimate at which to stop, in standard errors.

# For a model with parameters of its own, such as a network's.
validation: null  # The share of units held out: by default 0.2 for such a model, and otherwise 0.
patience: null    # Epochs without a better likelihood before stopping: by default 20.
                  # A basis is trained until its Bellman residual has not fallen for as long.
network_lr: null  # Adam's first step size for those parameters: by default 0.01.

# Arguments of lightning.Trainer. Add any other with +trainer.NAME=VALUE.
accelerator: cpu
devices: null
strategy: null
callbacks: null
logger: null
