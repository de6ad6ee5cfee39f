"""Jointly normal shocks, some of which may be those of wage offers.

Two rules integrate over them. `Rectangles` is accurate and works in logs, and serves the data and
small grids. `Draws` costs far less in each state, and serves a single agent's large grid.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from ddc_torch.errors import ModelError
from ddc_torch.shocks.base import ON_OFFER, UNAVAILABLE
from ddc_torch.shocks.family import Argument, Choices, Family, Inputs, Setting, Shown, written
from ddc_torch.shocks.normal.drawn_grid import DrawnGrid
from ddc_torch.shocks.normal.draws import Draws
from ddc_torch.shocks.normal.layout import Layout
from ddc_torch.shocks.normal.payoffs import Payoffs
from ddc_torch.shocks.normal.rectangles import Rectangles, is_exact
from ddc_torch.shocks.wage import Wage
from ddc_torch.support.misuse import explaining_misuse

FIRST_POINTS = 512
"""The number of points with which "auto" begins."""
LEAST_EIGENVALUE = 0.01
"""A search keeps the correlation matrix so far from being singular."""
_FEWEST_POINTS, _MOST_POINTS = 16, 2**20
_SMALL_GRID = 2**21
"""A grid whose rectangles take more numbers than this is integrated by draws."""
_MODERATE_GRID = 2**18
"""Up to so many states, a grid can afford twice as many draws as there are points."""
_FEW_STATES = 2**19
"""Listed states that take no more get rectangles, as the draws' errors would not average out."""
_SMOOTH_STATES = 2**21
"""So many numbers go to rectangles for P in the first levels of a large grid."""
_TINY = 64
"""So few states, or eight times as many choices, take all the points in any dimension."""
_FEW_CHOICES = 256
"""So few distinct choices get all the points. More share them, as their errors average out."""
_REPEATS = (3, 16)
"""A choice that so many rows have made gets 4 times its share of the points, and 16 times."""
_LEAST_PROBABILITY = 1e-15
"""The probability on a large grid of an action that no draw chooses."""
_SD_AND_CORR = "Give the standard deviations as sd, and the correlations as corr."

Table = Callable[["Normal", Tensor, int], Tensor]
"""A function of a family, its choice values and their dimension of actions."""


class Normal(Family):
    """One normal shock with mean 0 for each action, which makes the model a probit.

    Each number may be `ddc.Free` or a function of theta, and so may a whole list or matrix. Free
    ones are named "sd" or "sd.<action>", and "corr.<action>.<action>".

    Args:
        sd: The standard deviation of all shocks, or one for each action, in their order or by
            their names. One of them may be 0.
        corr: Their correlation matrix, or a mapping from pairs of actions to their correlation.
            By default they are independent.
        wages: A `Wage` for each action whose shock is that of a wage offer.
        points: The number of points of integration, rounded up to a power of two. With "auto" an
            estimate doubles them until θ settles.
    """

    reveals = (
        "Choices show only the variance of the difference between two actions' shocks, where both "
        "are on offer, and a wage that is seen shows its total variance and its selection."
    )
    takes_actions_apart = True
    _on_grid, _n_choices = True, 0
    _layout: Layout

    @explaining_misuse({}, hints=dict.fromkeys(("cov", "sigma", "scale", "variance"), _SD_AND_CORR))
    def __init__(
        self,
        sd: Any = 1.0,
        corr: Any = None,
        wages: Mapping[str, Wage] | None = None,
        points: int | str = "auto",
    ) -> None:
        offers = {} if wages is None else wages
        if not isinstance(offers, Mapping) or not all(isinstance(w, Wage) for w in offers.values()):
            raise ModelError(f"wages is {wages!r:.60}. Give {{action: ddc.shocks.Wage(...)}}.")
        is_count = isinstance(points, Integral) and 1 < points <= _MOST_POINTS
        if not (is_count or (isinstance(points, str) and points == "auto")):
            raise ModelError(
                f'points is {points!r:.60}. Give "auto", or a whole number up to {_MOST_POINTS:,}.'
            )
        self.sd, self.corr = sd, corr
        self.wages = {str(action): wage for action, wage in offers.items()}
        count = max(int(points), _FEWEST_POINTS) if is_count else FIRST_POINTS
        self.n_points = 1 << (count - 1).bit_length()
        """The number of points in use."""
        self.points: int | str = self.n_points if is_count else "auto"

    def arguments(self, actions: Sequence[str]) -> list[Argument]:
        for action in (action for action in self.wages if action not in actions):
            raise ModelError(f"wages has {action!r}, but the actions are {list(actions)}.")
        corr, wages = np.eye(len(actions)) if self.corr is None else self.corr, self.wages.items()
        return [
            Argument("sd", self.sd, "not negative", tuple(actions)),
            *(Argument(f"error.{action}", wage.error, "not negative") for action, wage in wages),
            *(Argument(f"worth.{action}", wage.worth, "positive") for action, wage in wages),
            Argument("corr", corr, "correlation", tuple(actions)),
        ]

    def prepared(self, setting: Setting) -> Self:
        other, actions = super().prepared(setting), setting.actions
        certain = [action for action, zero in zip(actions, setting.zeros, strict=False) if zero]
        if len(certain) > 1 or set(certain) & set(self.wages):
            raise ModelError(
                f"The sd of {certain} is 0. Only one action may lack a shock, and not one with a "
                "wage offer. Give the others a positive sd."
            )
        other._layout = Layout(setting, self.wages)
        other.has_draws = False
        is_large = setting.n_states * other.with_points(FIRST_POINTS).work() > _SMALL_GRID
        other.has_draws = is_large and setting.n_players == 1 and not other.is_exact
        return other

    @property
    def is_exact(self) -> bool:
        """Whether everything has a closed form, so that the points are not used."""
        return is_exact(self._layout.in_levels)

    def with_points(self, count: int, declared: int | str | None = None) -> Self:
        """Return the family with so many points in use. `declared` replaces the argument too."""
        return self._with(n_points=count, points=declared or self.points)

    def at_data(self, n_choices: int) -> Self:
        return self._with(_on_grid=False, _n_choices=n_choices)

    def in_states(self, count: int) -> Self:
        rule = self._with(has_draws=False, n_points=min(self.n_points, FIRST_POINTS))
        return rule if self.has_draws and count * rule.work() <= _FEW_STATES else self

    def probes(self, inputs: Inputs) -> list[Tensor]:
        payoffs, by_action = self.payoffs(inputs), np.argsort([*self.wages]).tolist()
        errors = self.errors(inputs.numbers)[..., by_action]
        return [payoffs.base, payoffs.worth, payoffs.sd, payoffs.corr, errors]

    def for_twin(self) -> Self:
        return self.with_points(min(self.n_points, FIRST_POINTS // 2))

    def work(self) -> int:
        size = self._layout.size
        if self._is_drawn:
            return 2 * size
        return size * (size - 1) * (1 if self.is_exact else self._rectangles().points)

    def work_at_data(self) -> int:
        return (self._layout.size - 1) * (1 if self.is_exact else self._of_choices().points)

    def efforts(self, counts: np.ndarray) -> np.ndarray:
        # The rows that share a choice share its error too, which then does not average out.
        most = self._rectangles().points // self._of_choices().points
        return np.minimum(4 ** np.searchsorted(_REPEATS, counts, "right"), most)

    def are_valid(self, numbers: Tensor) -> Tensor:
        sd, _, _, corr = self._layout.split(numbers)
        is_definite = torch.linalg.cholesky_ex(corr).info == 0
        is_certain = (sd == 0) & ~sd.new_tensor(self.setting.zeros[: sd.shape[-1]]).bool()
        return is_definite & ~is_certain.any(-1)

    def has_curved_edge(self, moving: Sequence[int], by_formula: bool) -> bool:
        moves = any(entry >= self._layout.first_pair for entry in moving)
        blocks = self._layout.blocks
        return moves and (by_formula or max(map(blocks.count, blocks)) > 2)

    def margins(self, numbers: Tensor) -> Tensor:
        corr = self._layout.split(numbers).corr.nan_to_num(0.0, 0.0, 0.0)
        return torch.linalg.eigvalsh(corr)[:, 0] - LEAST_EIGENVALUE  # type: ignore[no-any-return]

    def revealed(self, numbers: Tensor, shown: Shown) -> tuple[list[Tensor], list[Tensor]]:
        return self._layout.revealed(numbers, shown)

    def units(self, numbers: Tensor) -> Tensor:
        first = self._layout.first_pair
        return torch.cat([super().units(numbers[:, :first]), 1 - numbers[:, first:].abs()], 1)

    def typical_size(self, n_actions: int) -> float:
        assert self.numbers is not None
        means = self.numbers.new_zeros(0)
        if self.means is not None:
            by_wage = self.means.detach().movedim(-3 if self._on_grid else 1, 0)
            means = by_wage.flatten(1).mean(1).to(self.numbers.device)
        numbers = self.numbers.detach().mean(0)
        payoffs = self.payoffs(Inputs(numbers.new_zeros(n_actions), numbers, means))
        return float((payoffs.worth * payoffs.sd).square().mean().sqrt())

    def sizes(self, numbers: Tensor, means: Tensor) -> dict[int, float]:
        payoffs = self.payoffs(Inputs(numbers.new_zeros(len(self.setting.actions)), numbers, means))
        sizes = dict(enumerate(payoffs.sd.tolist()))
        for k, error in enumerate(self.errors(numbers).tolist()):
            # The wages alone do not tell their shock from their error.
            action = self._layout.paid[k]
            total = math.hypot(sizes.pop(action), error)
            sizes[len(self.setting.actions) + len(self.wages) + k] = total * float(
                payoffs.worth[action]
            )
        return sizes

    def errors(self, numbers: Tensor) -> Tensor:
        """Return the standard deviation of each wage's error of measurement, among the numbers."""
        return self._layout.split(numbers).error

    def is_seen_exactly(self, action: int | None) -> bool:
        """Say whether the action has a wage whose error of measurement is 0 whatever θ is."""
        layout = self._layout
        return action in layout.paid and layout.zeros[layout.size + layout.paid.index(action)]

    def payoffs(self, inputs: Inputs) -> Payoffs:
        """Return what each action pays with these inputs."""
        return self._layout.payoffs(inputs)

    def surplus_of(self, inputs: Inputs) -> Tensor:
        if self.has_draws:
            return self._drawn().surplus(inputs)
        return self._rectangles().surplus(self.payoffs(inputs))

    def log_ccp_of(self, inputs: Inputs) -> Tensor:
        if not self._is_drawn:
            return self._rectangles().log_ccp(self.payoffs(inputs))
        logs = (self._drawn().ccp(inputs) + _LEAST_PROBABILITY).log()
        return logs.where(inputs.values > ON_OFFER, UNAVAILABLE)

    def ccp(self, values: Tensor, dim: int) -> Tensor:
        if self._is_drawn:
            return self.by_state(self._drawn().ccp, values, dim)
        return super().ccp(values, dim)

    def rough_ccp(self, values: Tensor, dim: int) -> Tensor:
        return self._with(_on_grid=True).ccp(values, dim)

    def log_chosen(self, inputs: Inputs, choices: Choices) -> Tensor:
        payoffs, action, is_known = self.payoffs(inputs), choices.only, False
        assert action is not None
        if choices.log_wage is not None:
            k = self._layout.paid.index(action)
            error = self.errors(inputs.numbers)[..., k]
            payoffs = payoffs.given(action, choices.log_wage - inputs.means[..., k], error)
            is_known = self.is_seen_exactly(action)
        rule = replace(self._rectangles(), points=self._of_choices().points * choices.effort)
        return rule.log_probability(payoffs, action, choices.luck, is_known)

    def gradient_of(self, inputs: Inputs, entries: Sequence[int]) -> Tensor:
        if not self.has_draws:
            return super().gradient_of(inputs, entries)
        return self.responses_of(inputs, entries)[..., self._layout.size :]

    def responses_of(self, inputs: Inputs, entries: Sequence[int]) -> Tensor:
        if self.has_draws and entries:
            return self._drawn().responses(inputs, entries)
        return super().responses_of(inputs, entries)

    def log_ccp(self, values: Tensor, dim: int) -> Tensor:
        return self._begun_smoothly(values, dim, Family.log_ccp, Family.log_ccp)

    def log_ccp_jacobian(self, values: Tensor, dim: int) -> Tensor:
        if not self._is_drawn:
            return super().log_ccp_jacobian(values, dim)
        return self._begun_smoothly(values, dim, Family.log_ccp_jacobian, _drawn_jacobian)

    def surplus_gradient(self, values: Tensor, dim: int, entries: Sequence[int]) -> Tensor:
        gradient = partial(Family.surplus_gradient, entries=entries)
        return self._begun_smoothly(values, dim, gradient, gradient)

    def _begun_smoothly(self, values: Tensor, dim: int, smooth: Table, drawn: Table) -> Tensor:
        """Return derivatives of S, which on a drawn grid begin with those of rectangles.

        The draws' error averages out over many states. But paths begin in a few, which a life
        cycle lists first, and there the draws' derivatives can be off by half.
        """
        if not self._is_drawn or values.ndim - dim % values.ndim != 3:
            return drawn(self, values, dim)
        rule = self._with(has_draws=False)
        rows = slice(0, _SMOOTH_STATES // (values.shape[-1] * rule.work()))
        if not rows.stop:
            return drawn(self, values, dim)
        first = smooth(rule.at_levels(rows), values[..., rows, :], dim)
        if rows.stop >= values.shape[-2]:
            return first
        later = slice(rows.stop, None)
        return torch.cat([first, drawn(self.at_levels(later), values[..., later, :], dim)], -2)

    def inverse(self, log_ccp: Tensor, dim: int) -> Tensor:
        def paid(inputs: Inputs) -> Tensor:
            payoffs = self.payoffs(inputs)
            return payoffs.base + payoffs.worth * payoffs.worth.new_tensor(self._layout.in_levels)

        place, size = dim % log_ccp.ndim - log_ccp.ndim, self.typical_size(log_ccp.shape[dim])
        wages = self.by_state(paid, torch.zeros_like(log_ccp), dim).detach().movedim(dim, -1)
        rule = self._with(has_draws=False).located(lambda means: means.movedim(place, -1))
        return rule._newton_inverse(log_ccp.detach().movedim(dim, -1), size, wages).movedim(-1, dim)

    def accepted(self, values: Tensor, dim: int) -> tuple[Tensor, Tensor]:
        """Return the mean log wage and the mean wage of each offer, given that it is accepted.

        The wages take the place of the actions. Neither has the error of measurement.
        """

        def moments(inputs: Inputs) -> Tensor:
            if self._is_drawn:
                shock, level = self._drawn().accepted(inputs)
            else:
                payoffs, rule = self.payoffs(inputs), self._rectangles()
                pairs = zip(
                    *(rule.accepted(payoffs, action) for action in self._layout.paid), strict=True
                )
                shock, level = (torch.stack(part, -1) for part in pairs)
            return torch.cat([inputs.means + shock, (inputs.means + level).exp()], -1)

        log_wage, wage = self.by_state(moments, values, dim).chunk(2, dim)
        return log_wage, wage

    @property
    def _is_drawn(self) -> bool:
        """Whether P comes from draws, as it does not at the data."""
        return self.has_draws and self._on_grid

    def _drawn(self) -> DrawnGrid:
        """Return the rule for a large grid. A policy's effect rests on the few draws near a tie."""
        count = self.n_points * (2 if self.setting.n_states <= _MODERATE_GRID else 1)
        return DrawnGrid(self._layout, Draws(count))

    def _rectangles(self) -> Rectangles:
        """Return the rule for all actions of a state. Few dimensions need far fewer points."""
        layout, count = self._layout, self.n_points
        line = 2 * math.isqrt(count)
        if layout.is_independent:
            return Rectangles(line)
        if (self.setting.n_states if self._on_grid else self._n_choices // 8) <= _TINY:
            return Rectangles(count)
        # An action without a shock makes a step in the others' integrands, which takes more.
        plane = count if any(layout.zeros[: layout.size]) else count // 4
        return Rectangles(count, (line, max(plane, min(count, _FEWEST_POINTS))))

    def _of_choices(self) -> Rectangles:
        """Return the rule for the observed choices."""
        if self._layout.is_independent:
            return self._rectangles()
        share = min(1 << (self._n_choices // _FEW_CHOICES).bit_length(), 16)
        # The floor is on the points as declared, so that doubling those in use always counts.
        while share > 1 and isinstance(self.points, int) and self.points < share * _FEWEST_POINTS:
            share //= 2
        return Rectangles(self.n_points // share)

    def __repr__(self) -> str:
        parts = [f"sd={written(self.sd)}"]
        if self.corr is not None:
            parts.append(f"corr={text if len(text := written(self.corr)) < 70 else '…'}")
        parts += [f"wages={list(self.wages)}"] * bool(self.wages)
        return f"Normal({', '.join(parts)}, points={self.points!r})"


def _drawn_jacobian(family: Normal, values: Tensor, dim: int) -> Tensor:
    """Return ∂ log P/∂v by central differences of the draws' P."""
    dim, columns = dim % values.ndim, []
    step, ccp = 1e-5 * family.typical_size(values.shape[dim]), family.ccp(values, dim)
    for unit in torch.eye(values.shape[dim], dtype=values.dtype, device=values.device):
        change = step * unit.view(-1, *[1] * (values.ndim - dim - 1))
        columns.append(family.ccp(values + change, dim) - family.ccp(values - change, dim))
    return torch.stack(columns, dim + 1) / (2 * step * (ccp + _LEAST_PROBABILITY)).unsqueeze(
        dim + 1
    )
