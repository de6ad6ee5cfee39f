"""The decision process on the grid. Tensors in, tensors out: it knows no `Model`."""
