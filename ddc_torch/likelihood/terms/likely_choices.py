"""The logit's derivatives, summed over only those units that may be of each type.

A long history leaves little doubt of a unit's type. Its weight in the other types is then lost in
the rounding of any sum, so most pairs of a type and a choice can be left out with no error.

    score = −Σ_a P_a D_a      information = Σ_a P_a D_a D_aᵀ − score · scoreᵀ

Here D_a is the slope of action a's value less that of the chosen action.
"""

import numpy as np
import torch
from torch import Tensor

from ddc_torch.likelihood.observed.sites import picked
from ddc_torch.likelihood.terms.choices import PIECE, ChoiceTerm
from ddc_torch.shocks import Logit
from ddc_torch.support.workspace import into, room

_NEGLIGIBLE = 1e-16
"""A share of the largest weight that any unit has in the type."""
_LARGE = 2**17
"""With fewer slopes for each type, a pass over all of them costs less than the further calls."""
_MOST_KEPT = 0.4
"""With more pairs than this share of the types × sites, whole products are as quick."""


class LikelyChoices(ChoiceTerm):
    """The choices with their derivatives in θ, given the units' `mass` in each type.

    Its entries are the units, and a unit's score is zero in the types that are left out for it.
    """

    def __init__(self, choices: ChoiceTerm, slope: Tensor, mass: Tensor, kept: np.ndarray) -> None:
        super().__init__(choices.values, choices.shocks, choices.counts)
        vars(self)["log_density"] = choices.log_density
        (n_types, n_units), (d, n_actions, width) = mass.shape, slope.shape[1:]
        self._means = mass.new_zeros(n_types, d, n_units)
        self._information = mass.new_zeros(n_types, d, d)
        cells, units = self.counts.cell.numpy().ravel(), self.counts.unit_of_choice
        slope, size = slope.expand(n_types, -1, -1, -1), max(PIECE // (d * n_actions), 1)
        for m in range(n_types):
            (places,) = kept[m].take(units).nonzero()
            for first in range(0, len(places), size):
                piece = places[first : first + size]
                indices = map(torch.from_numpy, (units[piece], *np.divmod(cells[piece], width)))
                self._add(m, slope[m], mass[m], *indices)

    @staticmethod
    def if_quicker(choices: ChoiceTerm, slope: Tensor, mass: Tensor) -> "LikelyChoices | None":
        """Return the term for a large logit on the CPU in which most pairs can be left out."""
        counts, n_sites = choices.counts, slope.shape[-1]
        is_plain = type(choices.shocks) is Logit and counts.has_matrices and mass.is_cpu
        if not is_plain or slope.shape[1:].numel() < _LARGE:
            return None
        # A weight that is not a number stays, so that the derivatives show it.
        weights = mass.numpy()
        kept = ~(weights <= _NEGLIGIBLE * weights.max(1, keepdims=True))
        if kept.sum(0).take(counts.unit_of_choice).sum() > _MOST_KEPT * len(mass) * n_sites:
            return None
        return LikelyChoices(choices, slope, mass, kept)

    def entry_weights(self, weights: Tensor) -> Tensor:
        return weights

    def scores(self) -> Tensor:
        return -self._means

    def information(self, weights: Tensor) -> Tensor:
        return self._information

    def _add(
        self, m: int, slope: Tensor, mass: Tensor, unit: Tensor, action: Tensor, site: Tensor
    ) -> None:
        """Add to the sums of type m some choices, each of an `action` by a `unit` at a `site`."""
        ccp, sites = picked(self.log_density[m], site).exp_(), site.expand(*slope.shape[:2], -1)
        gaps = torch.gather(slope, 2, sites, out=room(sites.shape, slope))
        gaps -= gaps.gather(1, action.expand(len(gaps), 1, -1))
        weighted = into(torch.mul, gaps, ccp)
        mean, weight = weighted.sum(1), mass[unit]
        self._means[m].scatter_add_(1, unit.expand_as(mean), mean)
        self._information[m].addmm_(weighted.mul_(weight).flatten(1), gaps.flatten(1).T)
        self._information[m].addmm_(mean * weight, mean.T, alpha=-1)
