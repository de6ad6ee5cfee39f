"""Panels: reading, checking, reducing and simulating them."""

from ddc_torch.support import lazy_imports

lazy_imports.offer(__name__)
