"""Outcomes that exist under some hidden values only, such as a bonus that needs an offer.

An outcome does not exist where its scale is exactly zero, and `simulate` leaves it missing there.
The likelihood is that of the same process: a value rules out the hidden values that have no
outcome, and an empty cell rules out those that have one.
"""

import numpy as np
import torch

from ddc_torch.likelihood.observed.observations import LikelihoodModel, Observations
from ddc_torch.likelihood.terms.direct import KnownDensity
from ddc_torch.parts.utility.outcome_formulas import Rows, is_proper, unchecked
from ddc_torch.shocks.base import UNAVAILABLE


@torch.no_grad()
def without_outcome(model: LikelihoodModel, rows: Rows) -> np.ndarray:
    """Mark the rows in which the outcome does not exist, whatever θ is."""
    # Beside the first values, no parameter is zero by chance.
    steps = 1e-3 * model.origin.new_tensor(range(2, 2 + len(model.names))).sqrt()
    theta, size = model.constraints.apply((model.origin + steps)[None]), len(rows.state)
    with unchecked():
        distribution = rows.distribution(theta)[0]
    only_zeros = is_proper(distribution, size, theta, or_zero=True)
    return (only_zeros & ~is_proper(distribution, size, theta)).cpu().numpy()


def decided_by_hidden(
    model: LikelihoodModel, copies: Observations, absent: np.ndarray
) -> np.ndarray:
    """Mark the rows of `copies` in which the hidden value decides whether the outcome exists.

    Only the hidden values that allow the row's choice count.
    """
    possible = np.ones_like(absent)
    if absent.any() and (allowed := model.allowed_at(copies.state, copies.exact)) is not None:
        possible = allowed.cpu().gather(1, copies.action.T[:, None]).all(0)[0].numpy()
    lacks, has = (copies.in_some_alternative(possible & side) for side in (absent, ~absent))
    return np.asarray(lacks & has)


class EmptyCells(KnownDensity):
    """A source that rules out the hidden values under which an empty cell would hold a number."""

    def __init__(self, model: LikelihoodModel, copies: Observations, name: str, rows: np.ndarray):
        super().__init__(copies, rows, np.full(len(rows), UNAVAILABLE), model.origin.device)
        self.name = name
