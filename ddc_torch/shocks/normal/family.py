"""Jointly normal shocks, some of which may be those of wage offers.

Two rules integrate over them. `Rectangles` is accurate and works in logs, and serves the data and
small grids. `Draws` costs far less in each state, and serves a single agent's large grid.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import combinations
from numbers import Integral
from typing import Any, Self

import numpy as np
import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from ddc_torch.errors import ModelError
from ddc_torch.shocks.base import UNAVAILABLE
from ddc_torch.shocks.family import Argument, Choices, Family, Inputs, Setting, Shown, written
from ddc_torch.shocks.normal.draws import Draws
from ddc_torch.shocks.normal.payoffs import Payoffs
from ddc_torch.shocks.normal.rectangles import Rectangles, is_exact
from ddc_torch.shocks.wage import Wage
from ddc_torch.support.device_transfers import constant_on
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
_SMOOTH_STATES, _ROUGH_POINTS = 2**21, 32
"""So many numbers go to rectangles of so many points for the derivatives of P on a large grid."""
_FEW_CHOICES = 256
"""So few distinct choices get all the points. More share them, as their errors average out."""
_REPEATS = (3, 16)
"""A choice that so many rows have made gets 4 times its share of the points, and 16 times."""
_LEAST_PROBABILITY = 1e-15
"""The probability on a large grid of an action that no draw chooses."""
_SD_AND_CORR = "Give the standard deviations as sd, and the correlations as corr."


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
    _places: Tensor
    """Where each entry of the correlation matrix is among the pairs, with the diagonal last."""
    _blocks: tuple[int, ...]
    _in_levels: tuple[bool, ...]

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
        other, actions, size = super().prepared(setting), setting.actions, len(setting.actions)
        certain = [action for action, zero in zip(actions, setting.zeros, strict=False) if zero]
        if len(certain) > 1 or set(certain) & set(self.wages):
            raise ModelError(
                f"The sd of {certain} is 0. Only one action may lack a shock, and not one with a "
                "wage offer. Give the others a positive sd."
            )
        pairs, first = [*combinations(range(size), 2)], size + 2 * len(self.wages)
        places, linked = np.full((size, size), len(pairs)), np.zeros((size, size), bool)
        for k, (a, b) in enumerate(pairs):
            places[a, b] = places[b, a] = k
            linked[a, b] = not setting.zeros[first + k]
        other._places = torch.from_numpy(places.ravel())
        other._blocks = tuple(connected_components(linked, directed=False)[1].tolist())
        other._in_levels = tuple(a in self.wages and not self.wages[a].logs for a in actions)
        other.has_draws = False
        is_large = setting.n_states * other.with_points(FIRST_POINTS).work() > _SMALL_GRID
        other.has_draws = is_large and setting.n_players == 1 and not other.is_exact
        return other

    @property
    def is_exact(self) -> bool:
        """Whether everything has a closed form, so that the points are not used."""
        return is_exact(self._in_levels)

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
        size = len(self._blocks)
        if self.has_draws and self._on_grid:
            return 2 * size
        return size * (size - 1) * (1 if self.is_exact else self._rectangles().points)

    def work_at_data(self) -> int:
        return (len(self._blocks) - 1) * (1 if self.is_exact else self._of_choices().points)

    def efforts(self, counts: np.ndarray) -> np.ndarray:
        # The rows that share a choice share its error too, which then does not average out.
        most = self._rectangles().points // self._of_choices().points
        return np.minimum(4 ** np.searchsorted(_REPEATS, counts, "right"), most)

    def are_valid(self, numbers: Tensor) -> Tensor:
        sd, _, _, corr = self._split(numbers)
        is_definite = torch.linalg.cholesky_ex(corr).info == 0
        is_certain = (sd == 0) & ~sd.new_tensor(self.setting.zeros[: sd.shape[-1]]).bool()
        return is_definite & ~is_certain.any(-1)

    def has_curved_edge(self, moving: Sequence[int], by_formula: bool) -> bool:
        moves = any(entry >= len(self._blocks) + 2 * len(self.wages) for entry in moving)
        return moves and (by_formula or max(map(self._blocks.count, self._blocks)) > 2)

    def margins(self, numbers: Tensor) -> Tensor:
        corr = self._split(numbers)[3].nan_to_num(0.0, 0.0, 0.0)
        return torch.linalg.eigvalsh(corr)[:, 0] - LEAST_EIGENVALUE  # type: ignore[no-any-return]

    def revealed(self, numbers: Tensor, shown: Shown) -> tuple[list[Tensor], list[Tensor]]:
        sd, errors, worths, corr = (part.movedim(0, -1) for part in self._split(numbers))
        paid = [*map(self.setting.actions.index, self.wages)]
        scale = [each * worths[paid.index(a)] if a in paid else each for a, each in enumerate(sd)]
        pure, in_units, in_levels = [], [], self._in_levels
        for k, a in enumerate(paid):
            pure += [sd[a].square() + errors[k].square()] * shown.has_wage[a]
            if in_levels[a]:
                # A wage in levels is skewed, which sets its shock apart from all others.
                pure.append(sd[a])
                in_units += [worths[k]] * shown.has_wage[a]
        for a, b in np.argwhere(shown.together & ~np.eye(len(sd), dtype=bool)).tolist():
            if in_levels[a]:
                pure += [corr[a, b]] * (not self.setting.zeros[b])
                pure += [sd[b]] * shown.has_wage[b]
                in_units += [scale[b]] * (not in_levels[b])
            elif not in_levels[b]:
                excess = scale[a] - corr[a, b] * scale[b]
                rest = scale[b].square() * (1 - corr[a, b].square())
                in_units += [sd[a] * excess] * shown.has_wage[a]
                in_units += [(excess.square() + rest).sqrt()] * (a < b)
        return pure, in_units

    def units(self, numbers: Tensor) -> Tensor:
        first = len(self._blocks) + 2 * len(self.wages)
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

    def errors(self, numbers: Tensor) -> Tensor:
        """Return the standard deviation of each wage's error of measurement, among the numbers."""
        return self._split(numbers)[1]

    def payoffs(self, inputs: Inputs) -> Payoffs:
        """Return what each action pays with these inputs."""
        sd, _, worths, corr = self._split(inputs.numbers)
        if not self.wages:
            return Payoffs(
                inputs.values, torch.ones_like(sd), sd, corr, self._in_levels, self._blocks
            )
        bases, scales = [*inputs.values.unbind(-1)], [sd.new_ones(())] * len(self._blocks)
        for k, (name, wage) in enumerate(self.wages.items()):
            action, mean, worth = (
                self.setting.actions.index(name),
                inputs.means[..., k],
                worths[..., k],
            )
            scales[action] = worth if wage.logs else worth * mean.clamp(-300, 300).exp()
            bases[action] = bases[action] + worth * mean if wage.logs else bases[action]
        base, scale = (
            torch.stack(torch.broadcast_tensors(*p)).movedim(0, -1) for p in (bases, scales)
        )
        return Payoffs(base, scale, sd, corr, self._in_levels, self._blocks)

    def surplus_of(self, inputs: Inputs) -> Tensor:
        if self.has_draws:
            return torch.stack([*map(self._draws().surplus, self._by_type(inputs))])
        return self._rectangles().surplus(self.payoffs(inputs))

    def log_ccp_of(self, inputs: Inputs) -> Tensor:
        if not (self.has_draws and self._on_grid):
            return self._rectangles().log_ccp(self.payoffs(inputs))
        logs = (self._drawn_ccp(inputs) + _LEAST_PROBABILITY).log()
        return logs.where(inputs.values > UNAVAILABLE / 1e10, UNAVAILABLE)

    def ccp(self, values: Tensor, dim: int) -> Tensor:
        if self.has_draws and self._on_grid:
            return self.by_state(self._drawn_ccp, values, dim)
        return super().ccp(values, dim)

    def rough_ccp(self, values: Tensor, dim: int) -> Tensor:
        return (
            self._with(_on_grid=True).ccp(values, dim) if self.has_draws else self.ccp(values, dim)
        )

    def log_chosen(self, inputs: Inputs, choices: Choices) -> Tensor:
        payoffs, action, is_known = self.payoffs(inputs), choices.only, False
        assert action is not None
        if choices.log_wage is not None:
            k = [*self.wages].index(self.setting.actions[action])
            error = self._split(inputs.numbers)[1][..., k]
            payoffs = payoffs.given(action, choices.log_wage - inputs.means[..., k], error)
            is_known = self.setting.zeros[len(self._blocks) + k]
        rule = Rectangles(self._of_choices().points * choices.effort)
        return rule.log_probability(payoffs, action, choices.luck, is_known)

    def gradient_of(self, inputs: Inputs, entries: Sequence[int]) -> Tensor:
        if not self.has_draws:
            return super().gradient_of(inputs, entries)
        return self.responses_of(inputs, entries)[..., len(self._blocks) :]

    def responses_of(self, inputs: Inputs, entries: Sequence[int]) -> Tensor:
        if not (self.has_draws and entries):
            return super().responses_of(inputs, entries)
        actions, by_type = [*map(self.setting.actions.index, self.wages)], []
        worths = self._split(inputs.numbers)[2].expand(len(inputs.values), -1, -1)
        for payoffs, worth, means in zip(self._by_type(inputs), worths, inputs.means, strict=True):
            of = self._draws().gradients(payoffs)
            of_worths, of_means = [], []
            for k, (action, wage) in enumerate(zip(actions, self.wages.values(), strict=True)):
                ccp, of_scale = of.ccp[:, action], of.worth[:, action]
                of_means.append(
                    ccp * worth[:, k] if wage.logs else of_scale * payoffs.worth[:, action]
                )
                of_worths.append(
                    of_scale + ccp * means[:, k] if wage.logs else of_means[-1] / worth[:, k]
                )
            table = [*of.sd.unbind(1), *[torch.zeros_like(of.sd[:, 0])] * len(actions), *of_worths]
            for a, b in combinations(range(len(self._blocks)), 2):
                table.append(
                    of.corr[:, a, b] + of.corr[:, b, a] if len(table) in entries else table[0]
                )
            table += of_means
            by_type.append(torch.stack([*of.ccp.unbind(1), *(table[entry] for entry in entries)]))
        return torch.stack(by_type).mT

    def log_ccp_jacobian(self, values: Tensor, dim: int) -> Tensor:
        if not (self.has_draws and self._on_grid):
            return super().log_ccp_jacobian(values, dim)

        def by_draws() -> Tensor:
            step, columns = 1e-5 * self.typical_size(values.shape[dim]), []
            for unit in torch.eye(values.shape[dim], dtype=values.dtype, device=values.device):
                change = step * unit.view(-1, *[1] * (values.ndim - dim - 1))
                columns.append(self.ccp(values + change, dim) - self.ccp(values - change, dim))
            return torch.stack(columns, dim + 1) / (2 * step * ccp.unsqueeze(dim + 1))

        dim, ccp = dim % values.ndim, self.ccp(values, dim) + _LEAST_PROBABILITY
        if (first := self._first_levels(values, dim)) is None:
            return by_draws()
        rule, rows = first
        part = values[..., rows, :]
        shares = rule.ccp(part, dim) / ccp[..., rows, :]
        smooth = rule.log_ccp_jacobian(part, dim) * shares.unsqueeze(dim + 1)
        return _continued(smooth, by_draws, values)

    def log_ccp_change(self, values: Tensor, dim: int, changes: Sequence[Tensor]) -> Tensor:
        plain = partial(super().log_ccp_change, values, dim, changes)
        if (first := self._first_levels(values, dim)) is None:
            return plain()
        rule, rows = first
        part, moves = values[..., rows, :], self.with_tensors(changes).at_levels(rows).tensors()
        shares = rule.ccp(part, dim) / (self.at_levels(rows).ccp(part, dim) + _LEAST_PROBABILITY)
        return _continued(rule.log_ccp_change(part, dim, moves) * shares, plain, values)

    def _first_levels(self, values: Tensor, dim: int) -> tuple[Self, slice] | None:
        """Return rough rectangles for the derivatives of P in a drawn grid's first levels.

        The draws' own rest on the few near a tie, and in one state can be off by half. That
        averages out over many states, but paths begin in a few, which a life cycle lists first.
        """
        if not (self.has_draws and self._on_grid) or values.ndim - dim % values.ndim != 3:
            return None
        rule = self._with(has_draws=False, n_points=_ROUGH_POINTS)
        rows = slice(0, _SMOOTH_STATES // (values.shape[-1] * rule.work()))
        return (rule.at_levels(rows), rows) if rows.stop else None

    def inverse(self, log_ccp: Tensor, dim: int) -> Tensor:
        return Family.inverse(self._with(has_draws=False), log_ccp, dim)

    def accepted(self, values: Tensor, dim: int) -> tuple[Tensor, Tensor]:
        """Return the mean log wage and the mean wage of each offer, given that it is accepted.

        The wages take the place of the actions. Neither has the error of measurement.
        """
        actions = [*map(self.setting.actions.index, self.wages)]

        def moments(inputs: Inputs) -> Tensor:
            if self.has_draws and self._on_grid:
                parts = zip(*map(self._draws().accepted, self._by_type(inputs)), strict=True)
                ccp, shock, level = (torch.stack(part)[..., actions] for part in parts)
                shock, level = (
                    (shock / ccp).where(ccp > 0, 0.0),
                    (level / ccp).where(ccp > 0, 1.0).log(),
                )
            else:
                payoffs, rule = self.payoffs(inputs), self._rectangles()
                pairs = zip(*(rule.accepted(payoffs, action) for action in actions), strict=True)
                shock, level = (torch.stack(part, -1) for part in pairs)
            return torch.cat([inputs.means + shock, (inputs.means + level).exp()], -1)

        log_wage, wage = self.by_state(moments, values, dim).chunk(2, dim)
        return log_wage, wage

    def _split(self, numbers: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Return the shocks' sds, the wages' errors and worths, and the correlation matrix."""
        size, count = len(self._blocks), len(self.wages)
        sd, error, worth, pairs = numbers.split([size, count, count, math.comb(size, 2)], -1)
        places = constant_on(self._places, numbers.device)
        corr = torch.nn.functional.pad(pairs, (0, 1), value=1.0).index_select(-1, places)
        return sd, error, worth, corr.unflatten(-1, (size, size))

    def _by_type(self, inputs: Inputs) -> list[Payoffs]:
        """Return each type's payoffs, which have one covariance for all states."""
        numbers = inputs.numbers[:, 0].expand(len(inputs.values), -1)
        return [*map(self.payoffs, map(Inputs, inputs.values, numbers, inputs.means))]

    def _drawn_ccp(self, inputs: Inputs) -> Tensor:
        rule = self._draws()
        return torch.stack([rule.ccp(payoffs).T for payoffs in self._by_type(inputs)]).mT

    def _draws(self) -> Draws:
        """Return the rule for a large grid. A policy's effect rests on the few draws near a tie."""
        return Draws(self.n_points * (2 if self.setting.n_states <= _MODERATE_GRID else 1))

    def _rectangles(self) -> Rectangles:
        """Return the rule for all actions of a state. One dimension needs far fewer points."""
        is_independent = len(set(self._blocks)) == len(self._blocks)
        return Rectangles(2 * math.isqrt(self.n_points) if is_independent else self.n_points)

    def _of_choices(self) -> Rectangles:
        """Return the rule for the observed choices."""
        if len(set(self._blocks)) == len(self._blocks):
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


def _continued(first: Tensor, whole: Callable[[], Tensor], values: Tensor) -> Tensor:
    """Return a table of the first levels of the values, with any later ones from the `whole`."""
    if (count := first.shape[-2]) == values.shape[-2]:
        return first
    return torch.cat([first, whole()[..., count:, :]], -2)
