"""Covariances, functions of the estimate, the bootstrap and convergence diagnostics."""
