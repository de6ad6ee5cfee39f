"""The coefficients of a VAR as a user gives them: known, `ddc.Free`, or functions of theta."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ddc_torch.errors import ModelError
from ddc_torch.parts.argument_checks import as_float64
from ddc_torch.parts.parameters.free import Free
from ddc_torch.parts.parameters.parametric_tables import (
    Columns,
    Composed,
    Formula,
    Gathered,
    Known,
    ParametricTable,
)
from ddc_torch.parts.states.estimated_transitions import Piece, number_law, value_at_start

_LEAST_SIGMA = 1e-12


class Numbers(ParametricTable):
    """A table whose entries are parameters. Those that are `positive` stay so."""

    def __init__(self, starts: dict[str, float], positive: Sequence[str]) -> None:
        domain = dict.fromkeys(positive, (_LEAST_SIGMA, math.inf))
        self.reads, self.columns = tuple(starts), Columns(starts, domain)

    def __call__(self, theta: Tensor) -> Tensor:
        return theta


class SideBySide(Composed):
    """A table of its parts' entries, one part after the other."""

    def __call__(self, theta: Tensor) -> Tensor:
        return torch.cat([part.expand(len(theta), -1) for part in self.of_parts(theta)], 1)


class VARCoefficients(SideBySide):
    """The entries of rho, of sigma, of the intercept and of each shift, in that order."""

    def __init__(
        self, names: Sequence[str], rho: Any, sigma: Any, intercept: Any, shift: Any
    ) -> None:
        shifts = _by_action(shift)
        parts = [
            _table(rho, "rho", names, square=True),
            _table(sigma, "sigma", names, square=True),
            _table(intercept, "intercept", names, square=False),
            *(_table(each, f"shift_{key}", names, square=False) for key, each in shifts.items()),
        ]
        super().__init__(*(table for table, _ in parts))
        self.start = torch.from_numpy(np.concatenate([first.ravel() for _, first in parts]))[None]
        """The entries at the first values of the parameters, as a batch of one."""
        self.shifted = [*shifts]
        """The name or the number of each action that has a shift."""


def _by_action(shift: Any) -> dict[Any, Any]:
    """Return each shift under its action's name or number."""
    if isinstance(shift, Free):
        return {key: Free(start) for key, start in _by_action(shift.start).items()}
    if isinstance(shift, Formula):
        starts, first, pieces = _by_action(shift.start), 0, {}
        for key, start in starts.items():
            pieces[key], first = Piece(shift, start, first, start.numel()), first + start.numel()
        return pieces
    if isinstance(shift, Mapping):
        return {str(key): each for key, each in shift.items()}
    if shift is not None and not (isinstance(shift, list | tuple) or np.ndim(shift)):
        raise ModelError(
            f"shift is {shift!r:.60}. Give a mapping such as {{action: shift}}, or a list with one "
            "shift for each action."
        )
    return {} if shift is None else dict(enumerate(shift))


def _table(
    declared: Any, role: str, names: Sequence[str], square: bool
) -> tuple[ParametricTable, np.ndarray]:
    """Return the table of a vector or a `square` matrix over the variables, and its first values.

    One number holds for every variable, and a vector is the diagonal of a matrix. A free entry is
    named after its variable and its `role`, as in "price.rho", or "price.rho_cost" in a matrix.
    """
    count, is_list = len(names), isinstance(declared, list | tuple)
    first = [*map(value_at_start, declared)] if is_list else value_at_start(declared)
    start = as_float64(first, f"The {role} of {list(names)}").detach().numpy()
    if start.shape not in [(), (count,), *[(count, count)] * square]:
        forms = f"one number, {count} of them" + f", or a {count} × {count} matrix" * square
        raise ModelError(f"The {role} of {list(names)} has shape {start.shape}. Give {forms}.")
    if role == "sigma" and start.ndim < 2 and (start < 0).any():
        raise ModelError(f"The sigma of {list(names)} is a standard deviation. Give 0 or more.")
    table: ParametricTable = declared if isinstance(declared, ParametricTable) else Known(start)
    if isinstance(declared, Free):
        table = _free(start, role, names)
    elif is_list and any(isinstance(item, Free | Formula) for item in declared):
        low = _LEAST_SIGMA if role == "sigma" else -math.inf
        items = zip(declared, names, strict=True)
        table = SideBySide(*(number_law(item, f"{name}.{role}", low) for item, name in items))
    if start.ndim == 2:
        return table, start
    sources, step = np.arange(count) * start.ndim, count + 1 if square else 1
    table = Gathered(table, sources, np.arange(count) * step, count ** (1 + square))
    return table, start * (np.eye(count) if square else np.ones(count))


def _free(start: np.ndarray, role: str, names: Sequence[str]) -> ParametricTable:
    """Return the table of free entries. A matrix sigma shows only in its lower triangle."""
    is_sigma, labels = role == "sigma", [f"{name}.{role}" for name in names][: start.size]
    if start.ndim < 2:
        return Numbers(dict(zip(labels, start.ravel().tolist(), strict=True)), labels * is_sigma)
    if is_sigma and (np.triu(start, 1).any() or (start.diagonal() <= 0).any()):
        raise ModelError(
            f"The data show only sigma·sigmaᵀ of {list(names)}, so a free matrix is lower "
            "triangular, with a positive diagonal. Start it at numpy.linalg.cholesky(covariance)."
        )
    places = np.flatnonzero(np.tri(len(names)) if is_sigma else np.ones(start.shape))
    entries = [f"{label}_{column}" for label in labels for column in names]
    starts = {entries[k]: float(start.flat[k]) for k in places}
    numbers = Numbers(starts, entries[:: len(names) + 1] * is_sigma)
    return Gathered(numbers, np.arange(len(places)), places, start.size)
