"""The likelihood's term for the observed moves of variables whose transitions are estimated."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ddc_torch.errors import PanelError
from ddc_torch.host import holds
from ddc_torch.likelihood.consecutive import Draws, draws_of, follows
from ddc_torch.likelihood.observations import Observations, Primitives
from ddc_torch.likelihood.row_terms import Density, Source
from ddc_torch.parts.estimated import Estimated
from ddc_torch.parts.formulas import UndefinedUtility
from ddc_torch.parts.laws import column_slopes
from ddc_torch.parts.states import laws_of, name_of

_RAREST = 1e-300


def move_sources(model: Primitives, panel: Observations) -> Iterator[Source]:
    """One for each estimated transition that the panel shows at work. A gap is not a move."""
    for variable in filter(laws_of, model.declaration.states):
        found: dict[Estimated, list[tuple[np.ndarray, np.ndarray]]] = {}
        for draws in draws_of(panel, model, variable, np.flatnonzero(follows(panel))):
            if isinstance(draws.operator, Estimated) and len(draws.rows):
                found.setdefault(draws.operator, []).append(_entries(panel, draws, draws.operator))
        for operator, parts in found.items():
            rows, entries = map(np.concatenate, zip(*parts, strict=True))
            if len(rows):
                yield Moves(model, panel, name_of(variable), operator, rows, entries)


def _entries(
    panel: Observations, draws: Draws, operator: Estimated
) -> tuple[np.ndarray, np.ndarray]:
    """The rows in which the moves began, and the entries of the law that they took."""
    entries, name = operator.numbered()[draws.old, draws.new] - 1, draws.axes[0].name
    if (entries < 0).any() and not panel.allows_jumps(name):
        raise PanelError(_impossible(panel, name, draws.rows[entries < 0]))
    return draws.rows[entries >= 0] - 1, entries[entries >= 0]


def _impossible(panel: Observations, name: str, rows: np.ndarray) -> str:
    bad = torch.zeros_like(panel.state, dtype=torch.bool)
    bad[rows] = True
    return (
        f"{name!r} makes a move of probability zero in {panel.locate(bad)[1]}. Its transition is "
        "estimated, and zeros stay zero. Start that move at a positive probability, or leave such "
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

    def logs(self, own: Tensor) -> Tensor:
        """Of the chances taken, from a batch of the law's parameters."""
        table = self.operator.law(own)
        logs = table[:, self.taken].clamp_min(_RAREST).log()
        if self.operator.law.is_checked:
            return torch.where(self.operator.are_chances(table)[:, None], logs, torch.nan)
        return logs

    def require_defined(self, theta: Tensor, log: Tensor) -> None:
        if not holds(log.isfinite()):
            raise UndefinedUtility(
                f"The transition of {self.variable!r} has rows that are not "
                "probabilities. Bound the parameters to where it is defined."
            )
        if self.operator.law.is_checked and not holds(
            possible := log.amax(0) > np.log(_RAREST) + 1
        ):
            rows = self.rows[~possible.cpu()[self.items]].numpy() + 1
            raise PanelError(_impossible(self.panel, self.variable, rows))


class _Chances(Density):
    """Types and columns are copies in one batch, so that each derivative takes one pass."""

    def __init__(self, moves: Moves, theta: Tensor) -> None:
        self._moves, self._own = moves, theta.cpu()[:, moves.columns]
        self.log = moves.logs(self._own).to(theta.device)

    def slopes(self) -> Tensor:
        return self._derivatives[1].detach().to(self.log.device)

    def information(self, counts: Tensor) -> Tensor:
        copies, slopes = self._derivatives
        if not slopes.requires_grad:
            return counts.new_zeros(*slopes.shape[:2], slopes.shape[1])
        weights = -counts.cpu()[:, None].expand_as(slopes)
        (rows,) = torch.autograd.grad(slopes, copies, weights, True, materialize_grads=True)
        return rows.view(*slopes.shape[:2], -1).to(counts.device)

    @cached_property
    def _derivatives(self) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            copies = self._own.detach().repeat_interleave(self._own.shape[1], 0).requires_grad_()
            return copies, column_slopes(self._moves.logs, copies)
