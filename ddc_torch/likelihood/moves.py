"""The likelihood's term for the observed moves of variables whose transitions are estimated."""

import copy
from collections.abc import Iterator
from functools import cached_property
from itertools import groupby
from operator import attrgetter

import numpy as np
import torch
from torch import Tensor

from ddc_torch.errors import PanelError
from ddc_torch.host import holds
from ddc_torch.likelihood.consecutive import Draws, draws_of, follows
from ddc_torch.likelihood.observations import Observations, Primitives
from ddc_torch.likelihood.row_terms import Density, Source
from ddc_torch.parts.chances import chances
from ddc_torch.parts.derivatives import Derivatives
from ddc_torch.parts.estimated import Estimated
from ddc_torch.parts.formulas import UndefinedUtility
from ddc_torch.parts.states import laws_of, name_of

_RAREST = 1e-290


def move_sources(model: Primitives, panel: Observations) -> Iterator[Source]:
    """One for each estimated transition that the panel shows at work. A gap is not a move."""
    for variable in filter(laws_of, model.declaration.states):
        draws, name = (
            draws_of(panel, model, variable, np.flatnonzero(follows(panel))),
            name_of(variable),
        )
        # The players of a game draw from one operator.
        for operator, group in groupby((d for d in draws if len(d.rows)), attrgetter("operator")):
            rows, items = map(np.concatenate, zip(*(_taken(panel, d) for d in group), strict=True))
            if len(rows) and isinstance(operator, Estimated):
                yield Moves(model, panel, name, operator, rows, items)
            elif len(rows):
                yield _KnownMoves(model, panel, rows, items)


def _taken(panel: Observations, draws: Draws) -> tuple[np.ndarray, np.ndarray]:
    """The rows in which the moves began; and the law's entries, or else the known chances."""
    operator, name = draws.operator, draws.axes[0].name
    estimated = isinstance(operator, Estimated)
    if isinstance(operator, Estimated):
        found = operator.numbered()[draws.old, draws.new]
    else:
        found = chances(operator, draws.old, draws.new)
    if not found.all() and not panel.allows_jumps(name):
        raise PanelError(_impossible(panel, name, draws.rows[found == 0]))
    return draws.rows[found > 0] - 1, found[found > 0] - estimated


def _impossible(panel: Observations, name: str, rows: np.ndarray) -> str:
    bad = torch.zeros_like(panel.state, dtype=torch.bool)
    bad[rows] = True
    return (
        f"{name!r} makes a move of probability zero in {panel.locate(bad)[1]}. Its transition is "
        "estimated, and zeros stay zero. Let that move have a positive probability, or leave such "
        f"moves out: give Panel.from_frame model= and jumps=[{name!r}]."
    )


class Moves(Source):
    """Its items are the distinct entries of one law that were taken."""

    def __init__(
        self,
        model: Primitives,
        panel: Observations,
        variable: str,
        operator: Estimated,
        rows: np.ndarray,
        entries: np.ndarray,
    ) -> None:
        taken, items = np.unique(entries, return_inverse=True)
        super().__init__(panel, rows, items, model.origin.device)
        self.operator, self.taken = operator, torch.from_numpy(taken)
        self.variable = variable
        self.columns = [model.names.index(name) for name in operator.law.reads]

    def density(self, theta: Tensor) -> Density:
        return _Chances(self, theta)

    def require_defined(self, theta: Tensor, log: Tensor) -> None:
        if not holds(log.isfinite()):
            raise UndefinedUtility(
                f"The transition of {self.variable!r} has rows that are not "
                "probabilities. Bound the parameters to where it is defined."
            )
        law = self.operator.law
        # The tails of a normal may underflow at its first values, and still be found.
        if (law.is_checked or law.columns.simplexes) and not holds(
            possible := log.amax(0) > np.log(_RAREST) + 1
        ):
            rows = self.rows[~possible.cpu()[self.items]].numpy() + 1
            raise PanelError(_impossible(self.panel, self.variable, rows))


class _KnownMoves(Source, Density):
    """Those of an estimated variable after an action whose own transition is known."""

    def __init__(
        self, model: Primitives, panel: Observations, rows: np.ndarray, known: np.ndarray
    ) -> None:
        distinct, items = np.unique(known, return_inverse=True)
        super().__init__(panel, rows, items, model.origin.device)
        self.columns, self.log = (
            [],
            torch.from_numpy(np.log(distinct))[None].to(model.origin.device),
        )

    def density(self, theta: Tensor) -> Density:
        other = copy.copy(self)
        other.log = self.log.expand(len(theta), -1)
        return other

    def require_defined(self, theta: Tensor, log: Tensor) -> None:
        """They always are."""

    def slopes(self) -> Tensor:
        return self.log[:, None][:, :0]

    def information(self, counts: Tensor) -> Tensor:
        return counts.new_zeros(len(counts), 0, 0)


class _Chances(Density):
    def __init__(self, moves: Moves, theta: Tensor) -> None:
        self._law, self._taken, self._own = (
            moves.operator.law,
            moves.taken,
            theta.cpu()[:, moves.columns],
        )
        self._table = self._law(self._own)
        self._chances = self._table[:, self._taken].clamp_min(_RAREST)
        log = self._chances.log()
        if self._law.is_checked:
            log = torch.where(moves.operator.are_chances(self._table)[:, None], log, torch.nan)
        self.log = log.to(theta.device)

    def slopes(self) -> Tensor:
        return self._scores.to(self.log.device)

    def information(self, counts: Tensor) -> Tensor:
        own = counts.cpu()
        weights = torch.zeros_like(self._table).index_copy_(1, self._taken, own * self._inverse)
        bending = self._derivatives.hessian(weights)
        return ((self._scores * own[:, None]) @ self._scores.mT - bending).to(counts.device)

    @cached_property
    def _inverse(self) -> Tensor:
        chances = self._chances.detach()
        return torch.where(chances > _RAREST, chances.reciprocal(), 0.0)

    @cached_property
    def _scores(self) -> Tensor:
        return self._derivatives.slopes()[..., self._taken] * self._inverse[:, None]

    @cached_property
    def _derivatives(self) -> Derivatives:
        return self._law.derivatives(self._own.detach())
