"""Covariances, functions of the estimate, the bootstrap and convergence diagnostics."""

from ddc_torch.support import lazy_imports

lazy_imports.offer(__name__)
