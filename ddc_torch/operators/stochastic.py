"""The check that an operator is a transition."""

import torch

from ddc_torch.errors import ModelError
from ddc_torch.operators.base import Operator
from ddc_torch.operators.composite import Composite
from ddc_torch.operators.dense import Dense
from ddc_torch.operators.sparse import Sparse

_TOLERANCE = 1e-6
"""Wide enough for a matrix that was normalised in float32."""


@torch.no_grad()
def check_stochastic(operator: Operator, name: str) -> None:
    """Raise unless every row holds probabilities that sum to 1."""
    _check_entries(operator, name)
    sums = operator(torch.ones(operator.shape[1], dtype=torch.float64, device=operator.device))
    bad = ~((sums - 1).abs() <= _TOLERANCE)
    if bool(bad.any()):
        row = int(bad.nonzero()[0])
        raise ModelError(
            f"{name}: row {row} sums to {float(sums[row]):.8g}, not 1 ({int(bad.sum()):,} such "
            "rows). A row holds the probabilities of the next state: divide each by its sum, or "
            "transpose the matrix if its columns sum to 1."
        )


def _check_entries(operator: Operator, name: str) -> None:
    if isinstance(operator, Composite):
        for number, part in enumerate(operator.parts):
            _check_entries(part, f"{name}, part {number}")
    if isinstance(operator, Dense | Sparse):
        entries = operator.matrix.flatten() if isinstance(operator, Dense) else operator.values
        negative = (entries < 0).nonzero()
        if len(negative):
            at = int(negative[0])
            row = at // operator.shape[1] if isinstance(operator, Dense) else operator.rows()[at]
            raise ModelError(
                f"{name}: row {int(row)} has the entry {float(entries[at]):g}. Probabilities "
                "cannot be negative: correct the matrix."
            )
