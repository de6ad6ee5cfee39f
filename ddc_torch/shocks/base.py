"""What a family of additive shocks ε says of an agent who picks the largest v_a + ε_a.

    S(v) = E max_a (v_a + ε_a)      the surplus
    P(v) = ∂S/∂v                    the conditional choice probabilities
    w(v) = v − S(v)                 the normalised choice values

Policy valuation needs the expected shock of the chosen action, which is −Σ_a P_a w_a. For the logit
w is log P. For other families it is not, so the estimator's iterates hold w.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import Self

import numpy as np
import torch
from torch import Tensor

from ddc_torch.errors import SolverError

UNAVAILABLE = -1e30
"""The value of an unavailable action. It is finite, so that P·log P is 0 and not NaN."""
ON_OFFER = -1e20
"""An action with a higher value is available."""
RULED_OUT = 1e6
"""An action that is so many of the shocks' sizes behind the best is treated as not on offer."""


class Shocks(ABC):
    """A family of shocks. A subclass writes `surplus` and `log_ccp` in torch.

    Autograd gives the rest, and a subclass may replace any of it with a closed form. In every
    method, `dim` is the dimension of the actions. An action that is not on offer has a value of
    about −1e30.
    """

    surplus_constant: float = 0.0
    """A constant that `surplus` leaves out. It moves the level of the values, and no choice."""
    accuracy: float = 1e-3
    """By how much P and the gradient of the surplus may differ, as they do under a quadrature."""

    @abstractmethod
    def surplus(self, values: Tensor, dim: int) -> Tensor:
        """Return S(v) without the dimension of actions, in a new tensor."""

    @abstractmethod
    def log_ccp(self, values: Tensor, dim: int) -> Tensor:
        """Return log P(v), in the shape of `values`."""

    def ccp(self, values: Tensor, dim: int) -> Tensor:
        """Return P(v), in the shape of `values`."""
        return self.log_ccp(values, dim).exp()

    def normalised(self, values: Tensor, dim: int) -> Tensor:
        """Return w(v), the choice values that give the same choices and have a surplus of zero."""
        return values - self.surplus(values, dim).unsqueeze(dim)

    def surplus_of_normalised(self, normalised: Tensor, dim: int) -> Tensor | None:
        """Return the surplus of normalised values, or None if that is zero, as it is here."""
        return None

    def rough_ccp(self, values: Tensor, dim: int) -> Tensor:
        """Return P(v) for use as weights, by a cheaper rule if the family has one."""
        return self.ccp(values, dim)

    def log_ccp_of_normalised(self, normalised: Tensor, dim: int) -> Tensor:
        """Return log P from values that are normalised already, which costs the logit nothing."""
        return self.log_ccp(normalised, dim)

    def ccp_of_normalised(self, normalised: Tensor, dim: int) -> Tensor:
        """Return P from values that are normalised already."""
        return self.log_ccp_of_normalised(normalised, dim).exp()

    def inverse(self, log_ccp: Tensor, dim: int) -> Tensor:
        """Return the normalised values that give these probabilities (Hotz and Miller)."""
        target = log_ccp.detach().movedim(dim, -1)
        return self._newton_inverse(target, self.typical_size(target.shape[-1])).movedim(-1, dim)

    def _newton_inverse(self, target: Tensor, size: float, offset: Tensor | float = 0.0) -> Tensor:
        """Solve log P(v) = `target`, with the actions last and the likeliest one's value held.

        The search begins at the answer for a logit of this size, less what the shocks add.
        """
        values = (size * target - offset).where(target > -RULED_OUT, UNAVAILABLE)
        free = (target > -RULED_OUT).scatter(-1, target.argmax(-1, keepdim=True), False)
        identity = torch.eye(target.shape[-1], dtype=target.dtype, device=target.device)
        for _ in range(100):
            gap = torch.where(free, target - self.log_ccp(values, -1), 0.0)
            jacobian = self.log_ccp_jacobian(values, -1)
            jacobian = torch.where(free[..., None] & free[..., None, :], jacobian, identity)
            step = torch.linalg.solve_ex(jacobian, gap).result
            for _ in range(30):
                # Far from the answer, a full step may overshoot.
                after = torch.where(free, target - self.log_ccp(values + step, -1), 0.0)
                gains = after.norm(dim=-1) <= gap.norm(dim=-1).clamp_min(1e-9)
                if gains.all():
                    break
                step = step.where(gains[..., None], step / 2)
            values = values + step
            if (gap.abs() <= 1e-9 * (1 + target.abs())).all():
                return self.normalised(values, -1)
        raise SolverError(
            f"No choice values were found that give these probabilities under {type(self).__name__}"
            " shocks. Check its log_ccp, or give it an `inverse` of its own."
        )

    def ruled_out(self) -> Tensor | float:
        """Return how far behind the best an action must be to count as not on offer."""
        return RULED_OUT

    def log_ccp_jacobian(self, values: Tensor, dim: int) -> Tensor:
        """Return ∂ log P_a / ∂v_b, with a in the place of the actions and b just after it."""
        return _jacobian(lambda v: self.log_ccp(v, dim), values, dim, self.ruled_out())

    def log_odds_map(self, normalised: Tensor, dim: int) -> Callable[[Tensor], Tensor]:
        """Return the linear map from a change of the values to that of log P, up to a constant.

        The constant must be zero for a change whose mean under P is zero. The change broadcasts
        against the values, so `dim` must count from the end.
        """
        on_offer = (normalised > -self.ruled_out()).unsqueeze(dim)
        return partial(_apply, self.log_ccp_jacobian(normalised, dim).where(on_offer, 0.0), dim)

    def log_ccp_hessian(self, values: Tensor, weights: Tensor, dim: int) -> Tensor:
        """Return Σ_a weights_a ∂² log P_a / ∂v_b ∂v_c, with b and c in the place of the actions."""
        gradient = torch.func.grad(lambda v: (weights * self.log_ccp(v, dim)).sum())
        return _jacobian(gradient, values, dim, self.ruled_out())

    def typical_size(self, n_actions: int) -> float:
        """Return the power of two by which a value must rise to raise its log odds by about 1."""
        sizes = 2.0 ** torch.arange(-40, 41, dtype=torch.float64, device="cpu")
        values = sizes.new_zeros(1 + len(sizes), n_actions)
        values[1:, 0] = sizes
        log_ccp = self.log_ccp(values, 1)
        log_odds = log_ccp[:, 0] - log_ccp[:, 1:].logsumexp(1)
        enough = sizes[log_odds[1:] - log_odds[0] > 0.7]
        return float(enough[0]) if len(enough) else 1.0

    def tensors(self) -> list[Tensor]:
        """Return the tensors that θ has set, each with the types first. See `family.py`."""
        return []

    def with_tensors(self, tensors: Sequence[Tensor]) -> Self:
        """Return the same shocks with these in the place of their `tensors`."""
        return self

    def of_type(self, type_index: int) -> Self:
        """Return the shocks of one type alone."""
        return self.with_tensors([table[type_index % len(table), None] for table in self.tensors()])

    def located(self, read: Callable[[Tensor], Tensor]) -> Self:
        """Return the shocks in other states, to which `read` takes any table that they hold."""
        return self

    def at_levels(self, rows: slice) -> Self:
        """Return the shocks in some levels of the grid, such as those of one period."""
        return self.located(lambda table: table[..., rows, :] if table.shape[-2] > 1 else table)

    def in_states(self, count: int) -> Self:
        """Return the shocks for so many states off the grid, where a dearer rule may pay."""
        return self

    def choose(self, values: Tensor, rng: np.random.Generator) -> Tensor:
        """Draw an action for each row of `values`, (..., rows, actions), on the CPU.

        The leading dimensions share each row's luck.
        """
        cumulative = self.ccp(values, -1).cumsum(-1)
        luck = torch.from_numpy(rng.random((values.shape[-2], 1)))
        return (cumulative <= luck * cumulative[..., -1:]).sum(-1)


def _apply(jacobian: Tensor, dim: int, change: Tensor) -> Tensor:
    return (jacobian.to(change.dtype) * change.unsqueeze(dim - 1)).sum(dim)


def _jacobian(
    function: Callable[[Tensor], Tensor], values: Tensor, dim: int, reach: Tensor | float
) -> Tensor:
    """Return ∂ function_a / ∂v_b in each state, with a and b in the place of the actions."""
    dim %= values.ndim
    # The values of actions not on offer are raised, so that a family's derivatives stay finite.
    values = torch.maximum(values, values.detach().amax(dim, keepdim=True) - reach)
    _, pull_back, *_ = torch.func.vjp(function, values)
    identity = torch.eye(values.shape[dim], dtype=values.dtype, device=values.device)
    units = [row.view(-1, *[1] * (values.ndim - dim - 1)).expand_as(values) for row in identity]
    return torch.stack([pull_back(unit)[0] for unit in units], dim)
