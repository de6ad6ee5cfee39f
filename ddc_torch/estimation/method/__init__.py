"""The three choices of EM-NPL(q): equation, solver and q."""

from ddc_torch.estimation.method.base import Method

__all__ = ["Method"]
