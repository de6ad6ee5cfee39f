"""The decision process on the grid of states. It works on tensors, and knows no `Model`."""

from ddc_torch.support import lazy_imports

lazy_imports.offer(__name__)
