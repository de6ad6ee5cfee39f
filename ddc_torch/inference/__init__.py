"""Covariances, functions of the estimate, the bootstrap and convergence diagnostics."""

from ddc_torch import lazy

lazy.offer(__name__)
