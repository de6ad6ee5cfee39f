"""The check that an operator is a transition."""

import math
from typing import NamedTuple

import torch

from ddc_torch.errors import ModelError
from ddc_torch.operators.base import Operator
from ddc_torch.operators.composite import Composite
from ddc_torch.operators.dense import Dense
from ddc_torch.operators.kronecker import Kronecker
from ddc_torch.operators.sparse import Sparse
from ddc_torch.operators.stack import Stack

_TOLERANCE = 1e-6
"""Wide enough for a matrix that was normalised in float32."""


class _Flaw(NamedTuple):
    row: int
    entry: float
    factor: str = ""
    """The factor that the row is counted in, if not the whole operator."""


@torch.no_grad()
def check_stochastic(operator: Operator, name: str, tol: float = _TOLERANCE) -> None:
    """Raise unless every row holds probabilities that sum to 1."""
    flaw = _first_flaw(operator)
    if flaw is not None:
        fault = "a negative entry" if flaw.entry < 0 else f"the entry {flaw.entry}"
        raise ModelError(
            f"{name}{flaw.factor}: row {flaw.row} has {fault}. Probabilities are numbers from 0 "
            "to 1: correct the matrix."
        )
    sums = operator(torch.ones(operator.shape[1], dtype=torch.float64, device=operator.device))
    bad = ~((sums - 1).abs() <= tol)
    if bool(bad.any()):
        row = int(bad.nonzero()[0])
        raise ModelError(
            f"{name}: row {row} sums to {float(sums[row]):.9g}, not 1 ({int(bad.sum()):,} such "
            "rows). A row holds the probabilities of the next state: divide each by its sum, or "
            "transpose the matrix if its columns sum to 1."
        )


def _first_flaw(operator: Operator) -> _Flaw | None:
    """Find the first bad stored entry. A product would spread a NaN to innocent rows."""
    if isinstance(operator, Dense | Sparse):
        entries = operator.matrix.flatten() if isinstance(operator, Dense) else operator.values
        bad = (~entries.isfinite() | (entries < 0)).nonzero()
        if not len(bad):
            return None
        at = int(bad[0])
        row = at // operator.shape[1] if isinstance(operator, Dense) else operator.rows()[at]
        return _Flaw(int(row), float(entries[at]))
    parts = operator.parts if isinstance(operator, Composite) else []
    heights, flaws = [part.shape[0] for part in parts], []
    for k, flaw in enumerate(map(_first_flaw, parts)):
        if flaw is None:
            continue
        if isinstance(operator, Kronecker) and not flaw.factor:
            flaws.append(flaw._replace(row=flaw.row * math.prod(heights[k + 1 :])))
        elif isinstance(operator, Stack) and not flaw.factor:
            flaws.append(flaw._replace(row=flaw.row + sum(heights[:k])))
        else:
            flaws.append(flaw._replace(factor=f", part {k}{flaw.factor}"))
    return min(flaws, key=lambda flaw: flaw.row, default=None)
