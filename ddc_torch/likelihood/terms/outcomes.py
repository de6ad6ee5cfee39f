"""The likelihood's term for outcomes such as wages, Σ_t log f(y_t | x_t, a_t, θ).

f is the distribution that the user's formula gives for the outcome y in the state x under the
action a. A missing value adds nothing.
"""

import copy
import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, Laplace, constraints

from ddc_torch.errors import ModelError, PanelError
from ddc_torch.likelihood.observed.markets import actions_seen
from ddc_torch.likelihood.observed.observations import LikelihoodModel, Observations
from ddc_torch.likelihood.terms.absent_outcomes import (
    EmptyCells,
    decided_by_hidden,
    without_outcome,
)
from ddc_torch.likelihood.terms.direct import Density, Source
from ddc_torch.likelihood.terms.log_probs import log_prob
from ddc_torch.likelihood.terms.outcome_arguments import ChainedDensity, arguments
from ddc_torch.likelihood.terms.outcome_derivatives import LOG_FLOOR, RowDensity
from ddc_torch.parts.firms.formulas import FirmRows
from ddc_torch.parts.user_formulas import FAILURES
from ddc_torch.parts.utility.flow_utility import UndefinedUtility
from ddc_torch.parts.utility.outcome_formulas import Rows, is_proper, unchecked
from ddc_torch.shocks.base import UNAVAILABLE
from ddc_torch.support.device_transfers import check_or_defer, sent
from ddc_torch.support.torch_modes import (
    in_any_transform,
    only_where,
    outside_transforms,
    underlying,
)

_NARROWEST = math.log(1e17)
"""A higher density, for a value of size 1, is narrower than its rounding. A search stops there."""

_SPIKE = 1e-4
"""A standard deviation that is this share of the data's has collapsed."""

_FEW_UNITS, _NARROWER = 8.0, 5.0
"""So has that of a type which holds fewer units, and is so many times as narrow as the others."""


class Underflow(UndefinedUtility):
    """A possible value lies so far in the tail that its density underflows."""


def outcome_rows(
    model: LikelihoodModel, state: Tensor, action: Tensor, exact: Mapping[str, Tensor]
) -> list[Rows]:
    """Return the formula of each of a model's outcomes, at these states and actions."""
    rows = Rows if model.declaration.firms is None else FirmRows
    return [
        rows(name, formula, model.names, model.space, model.actions, state, action, exact)
        for name, formula in (model.declaration.outcomes or {}).items()
    ]


def outcome_sources(model: LikelihoodModel, panel: Observations) -> Iterator[Source]:
    """Yield a source for each outcome that the panel ever observes."""
    if not model.declaration.outcomes:
        return
    with outside_transforms():
        action = actions_seen(model, panel)
    for rows in outcome_rows(model, panel.state, action, panel.exact):
        if rows.name not in panel.outcomes:
            raise PanelError(
                f"the model has the outcome {rows.name!r}, which the panel lacks. Build the panel "
                f"with Panel.from_frame(..., model=model), or with outcomes=[{rows.name!r}]."
            )
        with outside_transforms():
            empty, sources = np.isnan(panel.outcomes[rows.name].numpy()), list[Source]()
            empty |= rows.gone
            absent = np.zeros_like(empty)
            if panel.has_alternatives and (absent := without_outcome(model, rows)).any():
                telling = empty & ~absent & ~rows.gone & decided_by_hidden(model, panel, absent)
                if (telling := telling & panel.were_asked).any():
                    sources.append(EmptyCells(model, panel, rows.name, np.flatnonzero(telling)))
                # A value where no hidden value has the outcome is an error, as in any model.
                absent &= panel.in_some_alternative(~absent)
            if isinstance(rows, FirmRows):
                _require_known_rivals(model, panel, rows, ~empty)
            if len(seen := np.flatnonzero(~empty)):
                sources.append(Outcomes(model, panel, rows, seen, absent[seen]))
        yield from sources


def _require_known_rivals(
    model: LikelihoodModel, panel: Observations, rows: FirmRows, seen: np.ndarray
) -> None:
    unknown = np.flatnonzero(seen & (rows.action.numpy() < 0).any(1))
    if len(unknown) and rows.reads_rivals(model.origin[None]):
        raise PanelError(
            f"the outcome {rows.name!r} depends on a.rivals, but not every rival's choice is known "
            f"in {panel.place_among(unknown)}. Give that period's entrants and choices, or leave "
            "the outcome empty there."
        )


class Outcomes(Source):
    """The source for one outcome. Its items are the rows in which that is observed."""

    def __init__(
        self,
        model: LikelihoodModel,
        panel: Observations,
        rows: Rows,
        seen: np.ndarray,
        absent: np.ndarray,
    ) -> None:
        """`absent` marks the items whose hidden value has no such outcome."""
        super().__init__(panel, seen, np.arange(len(seen)), model.origin.device)
        self.outcome, self._origin = rows.taking(self.rows), model.origin[None]
        self.values = panel.outcomes[rows.name][self.rows].to(model.origin.device)
        size = self.values.abs()
        self._sizes = size.where(size > 0, size.max().clamp_min(1e-30))
        self._highest = (_NARROWEST - self._sizes.log()).clamp_min(1.0)
        self._absent = torch.from_numpy(absent).to(self.values.device) if absent.any() else None
        self.fixed_columns = [model.names.index(name) for name in model.constraints.fixed]

    @cached_property
    def columns(self) -> list[int]:  # type: ignore[override]
        with unchecked(), torch.no_grad():
            return sorted(self.outcome.distribution(self._origin)[1])

    @cached_property
    def is_probability(self) -> bool:  # type: ignore[override]
        with unchecked(), torch.no_grad(), suppress(NotImplementedError):
            support = self.outcome.distribution(self._origin)[0].support
            return support is not None and bool(support.is_discrete)
        return False

    @cached_property
    def has_kink(self) -> bool:
        """Whether the curvature lies in one point, so that the scores' variance stands for it."""
        with unchecked(), torch.no_grad():
            distribution = self.outcome.distribution(self._origin)[0]
        return isinstance(getattr(distribution, "base_dist", distribution), Laplace)

    def thinned(self, count: int, theta: Tensor) -> "Outcomes":
        """Return a copy with about so many of its rows, evenly spread, for their `density`.

        It leaves out a hidden value that cannot give the row's outcome at θ, if another can.
        """
        other, items = copy.copy(self), torch.arange(len(self.rows), device="cpu")
        if self.panel.has_alternatives:
            log = self.logs(theta)[0]
            items = items[~((log[0] <= LOG_FLOOR) & (self._best(log) > LOG_FLOOR)).cpu()]
        items = items[:: max(1, len(items) // count)]
        other.outcome, items = self.outcome.taking(items), items.to(self.values.device)
        other.values, other._highest = self.values[items], self._highest[items]
        vars(other).pop("cells", None)
        other._absent = None if self._absent is None else self._absent[items]
        return other

    def density(self, theta: Tensor) -> Density:
        plain = not (theta.requires_grad or in_any_transform())
        return (ChainedDensity if plain and self._has_arguments else RowDensity)(self, theta)

    @cached_property
    def _has_arguments(self) -> bool:
        with unchecked(), torch.no_grad():
            return bool(arguments(self.outcome.distribution(self._origin)[0]))

    @cached_property
    def cells(self) -> tuple[Rows, Tensor]:
        """The outcome at its distinct states and actions, and each item's place among them."""
        cells, place = self.outcome.distinct()
        return cells, sent(place, self.values.device)

    def logs(
        self,
        theta: Tensor,
        player: int | None = None,
        *,
        unmoved: Mapping[int, Tensor] | None = None,
    ) -> tuple[Tensor, dict[int, Tensor]]:
        """Return the log densities, (types, items), and each row's copy of the columns of θ read.

        No derivative reaches a column from the (types, items) that `unmoved` marks for it.
        """
        if self._absent is not None and unmoved is None:
            unmoved = dict.fromkeys(range(theta.shape[1]), self._absent.expand(len(theta), -1))
        with unchecked():
            distribution, copies = self.outcome.distribution(theta, player, unmoved)
            values = self.values.repeat(len(theta))
            proper = is_proper(distribution, len(values), values)
            return self.logs_under(distribution, values, proper), copies

    def logs_under(self, distribution: Distribution, values: Tensor, proper: Tensor) -> Tensor:
        """Return the log densities, (types, items), of the `values` repeated for each type.

        Call it under `unchecked`. They are NaN where the distribution is not `proper`.
        """
        inside = _in_support(distribution, values)
        try:
            # A stand-in, as a discrete distribution would look a wrong value up in a table.
            logs = log_prob(distribution, only_where(inside, values, 1.0)).double()
        except FAILURES as error:
            raise ModelError(
                f"Outcome {self.outcome.name!r} has no density at the data ({error}). Give a "
                "distribution that has log_prob, with float64 arguments."
            ) from error
        if logs.shape != values.shape:
            raise ModelError(
                f"The log_prob of outcome {self.outcome.name!r} has the shape "
                f"{tuple(logs.shape)}, for {len(values)} rows. Return one number for each row."
            )
        logs = only_where(inside, logs.clamp_min(LOG_FLOOR), UNAVAILABLE)
        logs = only_where(proper, logs, torch.nan).view(-1, len(self.values))
        logs = only_where(logs <= self._highest, logs, torch.nan)
        return logs if self._absent is None else logs.where(~self._absent, UNAVAILABLE)

    def require_defined(self, theta: Tensor, log: Tensor) -> None:
        name = self.outcome.name
        if not check_or_defer(log < math.inf):
            point = underlying(theta).reshape(-1, theta.shape[1])[0].tolist()
            shown = ", ".join(f"{self.outcome.names[k]}={point[k]:g}" for k in self.columns)
            raise UndefinedUtility(
                f"Outcome {name!r} has no proper distribution in {self.place(~(log < math.inf))} "
                f"at θ = ({shown}). A scale must be positive, and a probability in [0, 1]. Give "
                "first values in parameters={name: value}, or use theta.log_sigma.exp(). Where "
                "the outcome does not exist, leave the column empty."
                + " Under a hidden value that has no such outcome, let its scale be exactly 0."
                * self.panel.has_alternatives
            )
        if not check_or_defer(possible := self._best(log) > UNAVAILABLE):
            raise PanelError(
                f"column {name!r} has a value that its distribution cannot give, in "
                f"{self.place(~possible)}. Leave a missing value empty, or choose a distribution "
                "with the column's range."
            )
        if not check_or_defer(possible := self._best(log) > LOG_FLOOR):
            raise Underflow(
                f"Outcome {name!r} has a {'probability' if self.is_probability else 'density'} of "
                f"zero at this θ, in {self.place(~possible)}. If its formula rules that value out "
                "there, correct the value, leave it empty, or let the formula allow it. Otherwise "
                "give first values of the data's size in parameters={name: value}."
            )
        if self.outcome.player is None:
            self._require_common(theta.detach())

    def require_regular(self, theta: Tensor) -> None:
        with unchecked(), suppress(NotImplementedError):
            support = self.outcome.distribution(theta)[0].support
            if support is None or constraints.is_dependent(support) or support.is_discrete:
                return
            ends = (getattr(support, end, math.nan) for end in ("lower_bound", "upper_bound"))
            edge = torch.stack([self.values == end for end in ends]).any(0)
            # A shape that begins at exactly 1 hides it.
            near = self.logs(theta + 1e-6 * (1 + theta.abs()))[0][0]
            if bool((bad := edge & ~(self._best(near[None]) > LOG_FLOOR)).any()):
                raise PanelError(
                    f"column {self.outcome.name!r} is on the edge of its distribution's range in "
                    f"{self.place(bad)}, where the density is zero or infinite. Leave such values "
                    "empty, move them inside, or give them an outcome of their own."
                )

    def collapsed(self, theta: Tensor, log: Tensor, posterior: Tensor) -> dict[int, str]:
        if self.is_probability:
            return {}
        spread = torch.full_like(log, torch.inf)
        with unchecked(), suppress(NotImplementedError):
            spread = self.outcome.distribution(theta)[0].stddev.expand(log.numel()).view_as(log)
        weights, scale = self.counts.adjoint(posterior), self._sizes
        weights = weights.where(log > LOG_FLOOR, 0.0)
        scale = scale.minimum(self.values.std(correction=0)).maximum(1e-6 * scale)
        spiked = ((weights > 0.5) & (spread < _SPIKE * scale)).any(1)
        heights = (weights * log).sum(1) / weights.sum(1).clamp_min(1e-300)
        units = posterior @ (self.counts(torch.ones_like(scale)) > 0).double()
        usual = heights[units.argmax()] + math.log(_NARROWER)
        spiked |= (units > 0.5) & (units < _FEW_UNITS) & (heights > usual)
        finding = f"the variance of {self.outcome.name!r} has collapsed onto a few observations"
        return dict.fromkeys(spiked.nonzero()[:, 0].tolist(), finding)

    @torch.no_grad()
    def _require_common(self, theta: Tensor) -> None:
        """An outcome of a whole market must look the same to every player."""
        theta = theta + 1e-3 * torch.arange(2, 2 + theta.shape[1], device=theta.device).sqrt()
        first, *rest = (self.logs(theta, j)[0] for j in range(self.outcome.space.n_players))
        if not all(check_or_defer(torch.isclose(first, other, equal_nan=True)) for other in rest):
            name = self.outcome.name
            raise ModelError(
                f"Outcome {name!r} depends on the player. Give each player's column its number, "
                f"as in {name + '_1'!r}, or use a.of_player and x.of_player."
            )

    def _best(self, log: Tensor) -> Tensor:
        """Return each item's highest log density over the types and the hidden values."""
        best = log.amax(0)
        if not self.panel.has_alternatives:
            return best
        rows = sent(torch.from_numpy(self.panel.alternative_to)[self.rows], log.device)
        highest = best.new_zeros(int(self.panel.alternative_to.max()) + 1)
        return highest.scatter_reduce(0, rows, best, "amax", include_self=False)[rows]

    def place(self, marks: Tensor) -> str:
        """Describe the first row with a marked item, in the user's terms."""
        marked = underlying(marks).cpu().reshape(-1, len(self.rows)).any(0)
        return self.panel.place_among(self.rows[marked])


def _in_support(distribution: Distribution, values: Tensor) -> Tensor:
    with suppress(NotImplementedError):
        support = distribution.support
        if support is not None and not constraints.is_dependent(support):
            inside: Tensor = support.check(values)
            return inside
    return torch.ones_like(values, dtype=torch.bool)
