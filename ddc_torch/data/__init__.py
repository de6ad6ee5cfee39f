"""The data: panels and purchases, how they are read and checked, and how they are simulated."""

from ddc_torch.support import lazy_imports

lazy_imports.offer(__name__)
