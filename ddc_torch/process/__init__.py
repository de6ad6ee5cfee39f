"""The decision process on the grid. Tensors in, tensors out: it knows no `Model`."""

from ddc_torch.support import lazy_imports

lazy_imports.offer(__name__)
