"""One type's long-run behaviour in a logit `BrandChoice` model, and its derivatives in θ.

    v(a, l, z) = w(a, z) + η·1{a = l},   w(a, z) = γ_a + α·p_a(z) + β E V(a, z′)

Here a is the brand, l the last purchase and z the point of the price grid. As l enters through η
alone, every array is (brands, points), where the choice probabilities would have brands² rows.
Derivatives come from implicit differentiation, one parameter at a time to stay in the cache.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property

import torch
from torch import Tensor

from ddc_torch.errors import SolverError
from ddc_torch.models import BrandChoice
from ddc_torch.process.ergodic.scaled_system import ScaledErgodicSystem, exogenous_long_run
from ddc_torch.process.layout import Precisions, remove_level_, weigh
from ddc_torch.solvers import FixedPointMap, Linear, Newton, Solution, solve_linear
from ddc_torch.support.device_transfers import constant_on
from ddc_torch.support.workspace import into

_TOL = 1e-11
_SLOPE_TOL = 1e-7
_SLOWEST_MIXING = 1e-6


class BrandLogit:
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
        """Return the surplus log Σ_a exp v(a, l, z), for each last purchase and price point."""
        return self._total.log().add_(self._top)

    def mean(self, payoff: Tensor) -> Tensor:
        """Return the expected payoff Σ_a P(a | l, z) payoff(a, z)."""
        weight, inverse, extra = (part.like(payoff) for part in self._parts)
        return into(torch.mul, extra, payoff).addcmul_(inverse, _over_brands(weight, payoff))

    def bought(self, mass: Tensor) -> Tensor:
        """Return the mass that buys each brand, Σ_l mass(l, z) P(a | l, z)."""
        weight, inverse, extra = (part.like(mass) for part in self._parts)
        return into(torch.mul, extra, mass).addcmul_(weight, _over_brands(inverse, mass))

    def bought_slopes(
        self, mass: Tensor, mass_slopes: Iterable[Tensor], worth_slopes: Iterable[Tensor], eta: int
    ) -> Iterator[Tensor]:
        """Yield the derivatives of `bought` in each parameter. `eta` is η's position in θ."""
        bought = self.bought(mass)
        for k, (moved, worth) in enumerate(zip(mass_slopes, worth_slopes, strict=True)):
            surplus = self.mean(worth).add_(self.repeat) if k == eta else self.mean(worth)
            slope = self.bought(torch.addcmul(moved, surplus, mass, value=-1, out=surplus))
            slope.addcmul_(worth, bought)
            yield slope.addcmul_(mass, self.repeat) if k == eta else slope

    def switching(self) -> Tensor:
        """Return P(a | l) as the plain mean over the price grid, with l in the rows."""
        weight, inverse, extra = (part.like(self.worth) for part in self._parts)
        return inverse @ weight.T / weight.shape[1] + extra.mean(1).diag()


class LogitMarket(FixedPointMap):
    """The Bellman map at `prices` (brands, points), its solution and the ergodic distribution.

    `near` is a solved market, and only the difference from it is solved for. Values are relative:
    they leave out a function of the prices, which no choice depends on.
    """

    def __init__(
        self, model: BrandChoice, theta: Tensor, prices: Tensor, near: "LogitMarket | None" = None
    ) -> None:
        self.model, self.theta, self.prices, self._near = model, theta, prices, near
        self._shape, self._operator = model.space.shape, model.dynamics.operator
        self._price, self._repeat = model.names.index("price"), model.names.index("repeat")
        self.alpha, self.eta = theta[self._price], theta[self._repeat]
        self._fixed = _fixed_features(model)
        self._flow = (theta @ self._fixed)[:, None] + self.alpha * prices
        self._last: tuple[Tensor, BrandLogit] | None = None
        start = prices.new_zeros(1, 1, prices.numel()) if near is None else near._values
        self._values: Tensor = _solved(Newton().solve(self, start, tol=_TOL), "values")
        self.choices = self._respond(self._values)

    def __call__(self, y: Tensor) -> Tensor:
        return self._relative(self._respond(y).surplus())

    def jacobian(self, y: Tensor) -> Linear:
        return self._valuation(self._respond(y))

    @cached_property
    def ergodic(self) -> Tensor:
        """The ergodic distribution of the last purchase and the prices."""
        ratio = self._scaled_ergodic(torch.ones_like(self._values)).clamp_min(0)
        mass = (ratio * self._ergodic_system.weights).view(self._shape)
        return mass / mass.sum()

    def mean_value(self, start: "LogitMarket", slopes: bool) -> Tensor:
        """The mean of V over the long run of `start`, and then its slopes if wanted: (1 [+ d],).

        Prices have the same long run in any market, so the part of V that relative values leave out
        has the mean of one period's over 1 − β. Euler's constant is left out.
        """
        mass, choices = start.ergodic.flatten(), self.choices
        by_price = start.ergodic.sum(0) / (self._shape[0] * (1 - self.model.beta))
        rows = [self._values.flatten() @ mass + choices.surplus().sum(0) @ by_price]
        for k in range(len(self.theta) if slopes else 0):
            values, worth = self._slopes[k]
            moved = values.flatten() @ mass + self._surplus_slope(k, worth).sum(0) @ by_price
            rows.append(moved + self._values.flatten() @ start.ergodic_slopes[k].flatten())
        return torch.stack(rows)

    @cached_property
    def ergodic_slopes(self) -> list[Tensor]:
        """The derivative of the ergodic distribution in each parameter."""
        system = self._ergodic_system
        known = self._known(lambda near: near.ergodic_slopes)
        worths = (worth for _, worth in self._slopes)
        moves = self.choices.bought_slopes(self.ergodic, known, worths, self._repeat)
        gaps = (
            self._operator.adjoint(bought.view(1, 1, -1)).sub_(before.flatten())
            for before, bought in zip(known, moves, strict=True)
        )
        forcings = (system.centred(gap.div_(system.weights)) for gap in gaps)
        return [
            change.mul_(system.weights).view_as(before).add_(before)
            for before, change in zip(known, self._each(system.linear, forcings), strict=True)
        ]

    def shares(self, slopes: bool, today: Tensor | None = None) -> Tensor:
        """Brands' long-run shares, then their slopes if wanted: (1 [+ d], brands).

        `today` gives other prices for one trip, which come as a surprise and do not last.
        """
        choices, change = self.choices, None if today is None else today - self.prices
        if change is not None:
            choices = BrandLogit(choices.worth.addcmul(self.alpha, change), self.eta)
        rows = [choices.bought(self.ergodic).sum(-1)]
        if slopes:
            worths = [worth for _, worth in self._slopes]
            if change is not None:
                worths[self._price] = worths[self._price] + change
            moves = choices.bought_slopes(self.ergodic, self.ergodic_slopes, worths, self._repeat)
            rows += [moved.sum(-1) for moved in moves]
        return torch.stack(rows)

    @cached_property
    def _slopes(self) -> list[tuple[Tensor, Tensor]]:
        """The derivatives of the values V and of w, in each parameter."""
        near, worths = self._near, []
        values = self._known(lambda near: [values for values, _ in near._slopes])
        for k in range(len(values)):
            fixed = self._fixed[k, :, None].expand(self._shape)
            worth = fixed if near is None else near._slopes[k][1]
            if k == self._price:
                worth = worth + (self.prices if near is None else self.prices - near.prices)
            worths.append(worth)
        gaps = (
            self._relative(self._surplus_slope(k, worth)).sub_(values[k].flatten())
            for k, worth in enumerate(worths)
        )
        changes, slopes = self._each(self._valuation(self.choices), gaps), []
        for before, known, change in zip(values, worths, changes, strict=True):
            worth = self._continuation(change)[0, 0].add_(known)
            slopes.append((change.view_as(before).add_(before), worth))
        return slopes

    def _each(self, linear: Linear, offsets: Iterable[Tensor]) -> Iterable[Tensor]:
        """Solve y = linear(y) + offset for the derivative in each parameter."""
        return (_solved(solve_linear(linear, b, None, _SLOPE_TOL), "slopes") for b in offsets)

    def _scaled_ergodic(self, even: Tensor) -> Tensor:
        """Return the long run over its system's weights. It is `even` if all lags are as likely."""
        _require_mixing(self.choices)
        system = self._ergodic_system
        start = even if self._near is None else self._near.ergodic.view_as(even) / system.weights
        return _solved(solve_linear(system.linear, even, start, _TOL), "ergodic distribution")

    def _known(self, read: Callable[["LogitMarket"], list[Tensor]]) -> list[Tensor]:
        """Return the near market's derivatives, or zeros if there is no such market."""
        zeros = self.prices.new_zeros(()).expand(self._shape)
        return [zeros] * len(self.theta) if self._near is None else read(self._near)

    def _surplus_slope(self, k: int, worth: Tensor) -> Tensor:
        mean = self.choices.mean(worth)
        return mean.add_(self.choices.repeat) if k == self._repeat else mean

    def _continuation(self, y: Tensor) -> Tensor:
        return self._operator(y).mul_(self.model.beta).unflatten(-1, self._shape)

    def _respond(self, y: Tensor) -> BrandLogit:
        """Return the choices given the values `y`. They are kept, as a Newton step asks twice."""
        if self._last is None or not torch.equal(self._last[0], y):
            self._last = y, BrandLogit(self._continuation(y)[0, 0].add_(self._flow), self.eta)
        return self._last[1]

    def _relative(self, values: Tensor) -> Tensor:
        grid = values.view(1, -1, 1, *self._shape)
        return remove_level_(grid, self.model.dynamics, relative=True)

    def _valuation(self, choices: BrandLogit) -> Linear:
        return lambda change: self._relative(choices.mean(self._continuation(change)))

    @cached_property
    def _ergodic_system(self) -> ScaledErgodicSystem:
        choices, operator, shape = self.choices, self._operator, self._shape

        def push(mass: Tensor) -> Tensor:
            return operator.adjoint(choices.bought(mass.unflatten(-1, shape)).flatten(-2))

        return ScaledErgodicSystem(push, self.model.dynamics, marginal=self._price_weights())

    def _price_weights(self) -> Tensor:
        return exogenous_long_run(self.model.dynamics)


class ScatteredMarket(LogitMarket):
    """The same market with continuous prices, whose points lie where their long run is.

    A mass on these points is a rule of quadrature, and may be negative at some of them.
    """

    @cached_property
    def ergodic(self) -> Tensor:
        assert self.model.cloud is not None
        exact = self.model.cloud.fit.quadrature().to(self.prices)
        even = (exact / self._price_weights()).repeat(self._shape[0]).view_as(self._values)
        mass = (self._scaled_ergodic(even) * self._ergodic_system.weights).view(self._shape)
        return mass / mass.sum()

    def _each(self, linear: Linear, offsets: Iterable[Tensor]) -> Iterable[Tensor]:
        # The points are few, so one solve serves all the parameters.
        solution = solve_linear(linear, torch.cat([*offsets], 1), None, _SLOPE_TOL)
        return _solved(solution, "slopes").split(1, 1)

    def _price_weights(self) -> Tensor:
        assert self.model.cloud is not None
        return constant_on(self.model.cloud.fit.weights, self.prices.device)


def _fixed_features(model: BrandChoice) -> Tensor:
    """The constants' and attributes' features, which are the same in every state, (d, brands)."""
    first = torch.zeros(1, dtype=torch.int64, device=model.origin.device)
    slopes = model.flow_at(first).slopes(model.theta)
    features = torch.stack([slope.flatten() for slope in slopes])
    features[[model.names.index("price"), model.names.index("repeat")]] = 0
    return features


def _over_brands(weights: Tensor, terms: Tensor) -> Tensor:
    return weigh(weights[:, None], terms.unsqueeze(-2))


def _solved(solution: Solution, unknown: str) -> Tensor:
    if solution.stalled:
        raise SolverError(
            f"The solve for the {unknown} stopped at a residual of {solution.last_residual:.1e}. "
            "Check that θ is of a sensible size, or use fewer types."
        )
    return solution.value


def _require_mixing(choices: BrandLogit) -> None:
    """A small residual proves little about a chain that all but never leaves some brands."""
    switching = choices.switching()
    identity = torch.eye(len(switching), dtype=switching.dtype, device=switching.device)
    if not float(torch.linalg.svdvals(identity - switching)[-2]) >= _SLOWEST_MIXING:
        raise SolverError(
            f"With a repeat coefficient of {float(choices.eta):.3g}, households all but never "
            "switch brands, so their long-run shares are not determined. Use fewer types, or "
            "bound the coefficient."
        )
