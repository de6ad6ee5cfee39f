# Gradient ascent on model(panel), for single agents. Each update takes estimator.q warm-started
# steps of estimator.solver on the Bellman equation; "auto" means two steps of Newton's method.
_target_: ddc_torch.runs.trainers.gradient.train
accelerator: cpu
optimizer: adam  # or lbfgs
lr: 0.03         # Adam's first step size, in standard errors of a one-unit sample.
batch_size: null  # Units in a minibatch. By default a tenth of the panel for Adam, and all for L-BFGS.
max_epochs: 200
tol: 0.02        # The distance to the estimate at which to stop, in standard errors.
