"""The likelihood's term for outcomes. A missing value adds nothing."""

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
from ddc_torch.host import holds
from ddc_torch.likelihood.observations import Observations, Primitives
from ddc_torch.likelihood.row_terms import Density, Source
from ddc_torch.modes import outside_transforms, underlying
from ddc_torch.parts.formulas import UndefinedUtility
from ddc_torch.parts.outcomes import Rows, is_proper, unchecked
from ddc_torch.process.bellman import UNAVAILABLE

_NARROWEST = math.log(1e17)
"""A higher density, for a value of size 1, is narrower than its rounding. A search stops there."""

_FAINT = UNAVAILABLE / 10
"""The least log density of a value that is in the distribution's range."""

_SPIKE = 1e-4
"""A standard deviation that is this share of the data's has collapsed."""

_FEW_UNITS, _NARROWER = 8.0, 5.0
"""So has that of a type which holds fewer units, and is so many times as narrow as the others."""


class Underflow(UndefinedUtility):
    """A possible value is too far in the tail."""


def outcome_rows(
    model: Primitives, state: Tensor, action: Tensor, exact: Mapping[str, Tensor]
) -> list[Rows]:
    """Each of a model's outcomes at these states and actions."""
    return [
        Rows(name, formula, model.names, model.space, model.actions, state, action, exact)
        for name, formula in (model.declaration.outcomes or {}).items()
    ]


def outcome_sources(model: Primitives, panel: Observations) -> Iterator[Source]:
    """One for each outcome that the panel ever observes."""
    for rows in outcome_rows(model, panel.state, panel.action, panel.exact):
        if rows.name not in panel.outcomes:
            raise PanelError(
                f"the model has the outcome {rows.name!r}, which the panel lacks. Build the panel "
                f"with Panel.from_frame(..., model=model), or with outcomes=[{rows.name!r}]."
            )
        with outside_transforms():
            seen = np.flatnonzero(~np.isnan(panel.outcomes[rows.name].numpy()))
            source = Outcomes(model, panel, rows, seen) if len(seen) else None
        if source is not None:
            yield source


class Outcomes(Source):
    """Its items are the rows in which one outcome is observed."""

    def __init__(
        self, model: Primitives, panel: Observations, rows: Rows, seen: np.ndarray
    ) -> None:
        super().__init__(panel, seen, np.arange(len(seen)), model.origin.device)
        self.outcome, self._origin = rows.taking(self.rows), model.origin[None]
        self.values = panel.outcomes[rows.name][self.rows].to(model.origin.device)
        size = self.values.abs()
        self._sizes = size.where(size > 0, size.max().clamp_min(1e-30))
        self._highest = (_NARROWEST - self._sizes.log()).clamp_min(1.0)

    @cached_property
    def columns(self) -> list[int]:  # type: ignore[override]
        with unchecked(), torch.no_grad():
            return sorted(self.outcome.distribution(self._origin)[1])

    @cached_property
    def gives_chances(self) -> bool:  # type: ignore[override]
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

    def thinned(self, count: int) -> "Outcomes":
        """About so many of its rows, evenly spread, for `logs`."""
        other, kept = copy.copy(self), slice(None, None, max(1, len(self.rows) // count))
        other.outcome = self.outcome.taking(torch.arange(len(self.rows), device="cpu")[kept])
        other.values, other._highest = self.values[kept], self._highest[kept]
        return other

    def density(self, theta: Tensor) -> Density:
        return _Observed(self, theta)

    def logs(self, theta: Tensor, player: int | None = None) -> tuple[Tensor, dict[int, Tensor]]:
        """(types, items), and each row's own copy of the columns of θ that were read."""
        values = self.values.repeat(len(theta))
        with unchecked():
            distribution, copies = self.outcome.distribution(theta, player)
            inside = _in_support(distribution, values)
            try:
                # A stand-in, as a discrete distribution would look a wrong value up in a table.
                logs = distribution.log_prob(values.where(inside, 1.0)).double()
            except (RuntimeError, NotImplementedError, IndexError) as error:
                raise ModelError(
                    f"Outcome {self.outcome.name!r} has no density at the data ({error}). Give a "
                    "distribution that has log_prob, with float64 arguments."
                ) from error
            logs = logs.clamp_min(_FAINT).where(inside, UNAVAILABLE)
            logs = logs.where(is_proper(distribution, len(values), values), torch.nan)
        logs = logs.view(len(theta), -1)
        return logs.where(logs <= self._highest, torch.nan), copies

    def require_defined(self, theta: Tensor, log: Tensor) -> None:
        name = self.outcome.name
        if not holds(log < math.inf):
            point = underlying(theta).reshape(-1, theta.shape[1])[0].tolist()
            shown = ", ".join(f"{self.outcome.names[k]}={point[k]:g}" for k in self.columns)
            raise UndefinedUtility(
                f"Outcome {name!r} has no proper distribution in {self._place(~(log < math.inf))} "
                f"at θ = ({shown}). A scale must be positive, and a probability in [0, 1]. Give "
                "first values in parameters={name: value}, or use theta.log_sigma.exp(). Where "
                "the outcome does not exist, leave the column empty."
            )
        if not holds(possible := self._best(log) > UNAVAILABLE):
            raise PanelError(
                f"column {name!r} has a value that its distribution cannot give, in "
                f"{self._place(~possible)}. Leave a missing value empty, or choose a distribution "
                "with the column's range."
            )
        if not holds(possible := self._best(log) > _FAINT):
            raise Underflow(
                f"Outcome {name!r} has a density of zero at this θ, in {self._place(~possible)}. "
                "Give first values of the data's size in parameters={name: value}."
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
            if bool((bad := edge & ~(near > _FAINT)).any()):
                raise PanelError(
                    f"column {self.outcome.name!r} is on the edge of its distribution's range in "
                    f"{self._place(bad)}, where the density is zero or infinite. Leave such values "
                    "empty, move them inside, or give them an outcome of their own."
                )

    def collapsed(self, theta: Tensor, log: Tensor, posterior: Tensor) -> dict[int, str]:
        if self.gives_chances:
            return {}
        spread = torch.full_like(log, torch.inf)
        with unchecked(), suppress(NotImplementedError):
            spread = self.outcome.distribution(theta)[0].stddev.expand(log.numel()).view_as(log)
        own, scale = self.counts.adjoint(posterior), self._sizes
        scale = scale.minimum(self.values.std(correction=0)).maximum(1e-6 * scale)
        spiked = ((own > 0.5) & (spread < _SPIKE * scale)).any(1)
        heights = (own * log).sum(1) / own.sum(1).clamp_min(1e-300)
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
        if not all(holds(torch.isclose(first, other, equal_nan=True)) for other in rest):
            name = self.outcome.name
            raise ModelError(
                f"Outcome {name!r} depends on the player. Give each player's column its number, "
                f"as in {name + '_1'!r}, or use a.of_player and x.of_player."
            )

    def _best(self, log: Tensor) -> Tensor:
        """Each item's highest over the types and the hidden values."""
        copies = self.panel.n_copies
        return log.reshape(len(log) * copies, -1).amax(0).repeat(copies)

    def _place(self, marks: Tensor) -> str:
        bad = torch.zeros_like(self.panel.state, dtype=torch.bool)
        bad[self.rows] = underlying(marks).cpu().reshape(-1, len(self.rows)).any(0)
        return self.panel.locate(bad)[1]


def _in_support(distribution: Distribution, values: Tensor) -> Tensor:
    with suppress(NotImplementedError):
        support = distribution.support
        if support is not None and not constraints.is_dependent(support):
            inside: Tensor = support.check(values)
            return inside
    return torch.ones_like(values, dtype=torch.bool)


class _Observed(Density):
    """Each row has its own copy of θ, so that one backward pass gives every row's score."""

    def __init__(self, source: Outcomes, theta: Tensor) -> None:
        self._source, self._theta, self.log = source, theta, source.logs(theta)[0]

    def slopes(self) -> Tensor:
        return self._by_type([score.detach() for score in self._derivatives[1]])

    def information(self, counts: Tensor) -> Tensor:
        if self._source.has_kink:
            return (self.slopes() * counts[:, None]) @ self.slopes().mT
        copies, scores = self._derivatives
        found = counts.new_zeros(len(counts), len(copies), len(copies))
        for k, score in enumerate(scores):
            if score.requires_grad:
                rows = torch.autograd.grad(
                    score, copies[k:], -counts.flatten(), True, materialize_grads=True
                )
                found[:, k, k:] = found[:, k:, k] = self._by_type([*rows]).sum(2)
        return found

    def _by_type(self, columns: list[Tensor]) -> Tensor:
        if not columns:
            return self.log[:, None][:, :0]
        table = torch.stack([column.view_as(self.log) for column in columns], 1)
        return table.where(self.log[:, None] > _FAINT, 0.0)

    @cached_property
    def _derivatives(self) -> tuple[list[Tensor], tuple[Tensor, ...]]:
        with torch.enable_grad():
            logs, read = self._source.logs(self._theta.detach().requires_grad_())
            copies = [read[k] for k in self._source.columns]
            if not logs.requires_grad or not copies:
                return copies, tuple(map(torch.zeros_like, copies))
            total = logs.sum()
            return copies, torch.autograd.grad(
                total, copies, create_graph=True, materialize_grads=True
            )
