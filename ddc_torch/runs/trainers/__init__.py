"""Estimation under Lightning, with TensorBoard and checkpoints."""
