"""How to estimate: the equation, the solver, its number of steps q, and the update of P."""

from ddc_torch.estimation.method.base import Method

__all__ = ["Method"]
