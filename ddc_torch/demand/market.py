"""One type's long-run behaviour in a `BrandChoice` model at any prices, and its slopes in θ.

The last purchase l enters the choice values only as v(a, l, z) = w(a, z) + η·1{a = l}. So every
array here is (brands, price points), where the choice probabilities would have brands² rows.
Slopes have a leading dimension for the parameters, and come from implicit differentiation.
"""

from functools import cached_property

import torch
from torch import Tensor

from ddc_torch.errors import SolverError
from ddc_torch.models import BrandChoice
from ddc_torch.process.bellman import centred
from ddc_torch.process.policy import Precisions, weigh
from ddc_torch.process.ratios import Ratios
from ddc_torch.solvers import FixedPointMap, Linear, Newton, Solution, solve_linear

_TOL = 1e-11
_SLOPE_TOL = 1e-7
_SLOWEST_MIXING = 1e-6


class Choices:
    """The logit with P(a | l, z) proportional to exp(w(a, z) + η·1{a = l})."""

    def __init__(self, worth: Tensor, eta: Tensor) -> None:
        self.worth, self.eta, self._top = worth, eta, worth.amax(0)
        weight = (worth - self._top).exp_()
        loyal = weight * eta.exp()
        self._total = (weight.sum(0) - weight).add_(loyal)
        self.repeat = loyal.div_(self._total)
        """P(l | l, z)."""
        inverse = self._total.reciprocal()
        extra = self.repeat.addcmul(weight, inverse, value=-1)
        self._parts = [Precisions(part) for part in (weight, inverse, extra)]

    def surplus(self) -> Tensor:
        """log Σ_a exp v(a, l, z)."""
        return self._total.log().add_(self._top)

    def mean(self, payoff: Tensor) -> Tensor:
        """Σ_a P(a | l, z) payoff(a, z)."""
        weight, inverse, extra = (part.like(payoff) for part in self._parts)
        return (extra * payoff).addcmul_(inverse, _over_brands(weight, payoff))

    def bought(self, mass: Tensor) -> Tensor:
        """Σ_l mass(l, z) P(a | l, z)."""
        weight, inverse, extra = (part.like(mass) for part in self._parts)
        return (extra * mass).addcmul_(weight, _over_brands(inverse, mass))

    def bought_slopes(self, mass: Tensor, worth_slopes: Tensor, eta_slopes: Tensor) -> Tensor:
        """The slopes of `bought` at a fixed `mass`."""
        surplus = self.mean(worth_slopes).addcmul_(eta_slopes, self.repeat)
        slopes = self.bought(surplus.mul_(-mass)).addcmul_(worth_slopes, self.bought(mass))
        return slopes.addcmul_(eta_slopes, mass * self.repeat)

    def switching(self) -> Tensor:
        """P(a | l), as the plain mean over the price grid, (l, a)."""
        weight, inverse, extra = (part.like(self.worth) for part in self._parts)
        return inverse @ weight.T / weight.shape[1] + extra.mean(1).diag()


class Market(FixedPointMap):
    """The Bellman map at `prices` (brands, points), its solution and the ergodic distribution.

    `near` is a solved market from which every solve starts.
    """

    def __init__(
        self, model: BrandChoice, theta: Tensor, prices: Tensor, near: "Market | None" = None
    ) -> None:
        self.model, self.theta, self.prices, self._near = model, theta, prices, near
        self._shape = model.space.shape
        self._price, self._repeat = model.names.index("price"), model.names.index("repeat")
        self.alpha, self.eta = theta[self._price], theta[self._repeat]
        self._fixed = _fixed_features(model)
        self._flow = (theta @ self._fixed)[:, None] + self.alpha * prices
        start = prices.new_zeros(1, 1, prices.numel()) if near is None else near._values
        self._values: Tensor = _solved(Newton().solve(self, start, tol=_TOL), "values")
        self.choices = self._respond(self._values)

    def __call__(self, y: Tensor) -> Tensor:
        return centred(self._respond(y).surplus()[None, None, None])

    def jacobian(self, y: Tensor) -> Linear:
        return self._valuation(self._respond(y))

    @cached_property
    def ergodic(self) -> Tensor:
        """The long-run distribution of (l, z)."""
        _require_mixing(self.choices)
        ratios, ones = self._ratios, torch.ones_like(self._values)
        start = ones if self._near is None else self._near.ergodic.view_as(ones) / ratios.weights
        found = _solved(solve_linear(ratios.linear, ones, start, _TOL), "ergodic distribution")
        mass = (found.clamp_min(0) * ratios.weights).view(self._shape)
        return mass / mass.sum()

    @cached_property
    def values(self) -> Tensor:
        """V(l, z) less Euler's constant / (1 − β), with the level that the solver leaves out."""
        level = self.choices.surplus().mean() / (1 - self.model.beta)
        return self._values.view(self._shape) + level

    @cached_property
    def value_slopes(self) -> Tensor:
        """∂V/∂θ."""
        surplus = self.choices.mean(self._worth_slopes)
        surplus[self._repeat] += self.choices.repeat
        level = surplus.mean((1, 2), keepdim=True) / (1 - self.model.beta)
        return self._centred_slopes[0].unflatten(-1, self._shape) + level

    @cached_property
    def ergodic_slopes(self) -> Tensor:
        """∂p*/∂θ."""
        ratios, operator = self._ratios, self.model.dynamics.operator
        moved = self.choices.bought_slopes(self.ergodic, self._worth_slopes, self._eta_slopes)
        forcing = ratios.centred(operator.adjoint(moved.flatten(1)[None]).div_(ratios.weights))
        start = (
            None
            if self._near is None
            else self._near.ergodic_slopes.view_as(forcing) / ratios.weights
        )
        found = _solved(solve_linear(ratios.linear, forcing, start, _SLOPE_TOL), "slopes")
        return found.mul_(ratios.weights)[0].unflatten(-1, self._shape)

    def shares(self, slopes: bool, today: Tensor | None = None) -> Tensor:
        """Brands' long-run shares, then their slopes if wanted: (1 [+ d], brands).

        `today` gives other prices for one trip, which come as a surprise and do not last.
        """
        choices, change = self.choices, None if today is None else today - self.prices
        if change is not None:
            choices = Choices(choices.worth.addcmul(self.alpha, change), self.eta)
        rows = [choices.bought(self.ergodic).sum(-1)]
        for k in range(len(self.theta) if slopes else 0):
            worth = self._worth_slopes[k]
            worth = worth + change if k == self._price and change is not None else worth
            moved = choices.bought_slopes(self.ergodic, worth, self._eta_slopes[k])
            rows.append(moved.add_(choices.bought(self.ergodic_slopes[k])).sum(-1))
        return torch.stack(rows)

    @cached_property
    def _eta_slopes(self) -> Tensor:
        slopes = torch.zeros_like(self.theta)
        slopes[self._repeat] = 1
        return slopes[:, None, None]

    @cached_property
    def _centred_slopes(self) -> Tensor:
        zeros = self.prices.new_zeros(len(self.theta), *self._shape)
        forcing = self.choices.mean(self._add_flow_slopes(zeros))
        forcing[self._repeat] += self.choices.repeat
        start = None if self._near is None else self._near._centred_slopes
        found = solve_linear(
            self._valuation(self.choices), centred(forcing[None, :, None]), start, _SLOPE_TOL
        )
        return _solved(found, "slopes")

    @cached_property
    def _worth_slopes(self) -> Tensor:
        return self._add_flow_slopes(self._later(self._centred_slopes)[0])

    def _add_flow_slopes(self, slopes: Tensor) -> Tensor:
        slopes[self._price] += self.prices
        return slopes.add_(self._fixed[..., None])

    def _later(self, y: Tensor) -> Tensor:
        return (self.model.beta * self.model.dynamics.operator(y)).unflatten(-1, self._shape)

    def _respond(self, y: Tensor) -> Choices:
        return Choices(self._later(y)[0, 0].add_(self._flow), self.eta)

    def _valuation(self, choices: Choices) -> Linear:
        return lambda change: centred(choices.mean(self._later(change))[:, :, None])

    @property
    def _ratios(self) -> Ratios:
        def push(mass: Tensor) -> Tensor:
            bought = self.choices.bought(mass.unflatten(-1, self._shape))
            return self.model.dynamics.operator.adjoint(bought.flatten(-2))

        return Ratios(push, self.model.dynamics)


def _fixed_features(model: BrandChoice) -> Tensor:
    """The constants' and attributes' features, which are the same in every state, (d, brands)."""
    first = torch.zeros(1, dtype=torch.int64, device=model.origin.device)
    slopes = model.flow_at(first).slopes(model.theta)
    features = torch.stack([slope.flatten() for slope in slopes])
    features[[model.names.index("price"), model.names.index("repeat")]] = 0
    return features


def _over_brands(weights: Tensor, terms: Tensor) -> Tensor:
    return weigh(weights[:, None], terms.unsqueeze(-2))


def _solved(found: Solution, what: str) -> Tensor:
    if found.stalled:
        raise SolverError(
            f"The solve for the {what} stopped at a residual of {found.last_residual:.1e}. Check "
            "that θ is of a sensible size, or use fewer types."
        )
    return found.value


def _require_mixing(choices: Choices) -> None:
    """A small residual proves little about a chain that all but never leaves some brands."""
    switching = choices.switching()
    identity = torch.eye(len(switching), dtype=switching.dtype, device=switching.device)
    if not float(torch.linalg.svdvals(identity - switching)[-2]) >= _SLOWEST_MIXING:
        raise SolverError(
            f"With a repeat coefficient of {float(choices.eta):.3g}, households all but never "
            "switch brands, so their long-run shares are not determined. Use fewer types, or "
            "bound the coefficient."
        )
