"""The `ddc-torch` command: the only place that imports Lightning, Hydra or TensorBoard."""
