"""What a normal family's numbers mean in one model, and what choices can reveal of them.

The numbers are each action's sd, each wage's error, each wage's worth, and then the correlation of
each pair of actions.
"""

import math
from collections.abc import Mapping
from itertools import combinations
from typing import NamedTuple

import numpy as np
import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from ddc_torch.shocks.family import Inputs, Setting, Shown
from ddc_torch.shocks.normal.payoffs import Payoffs
from ddc_torch.shocks.wage import Wage
from ddc_torch.support.device_transfers import constant_on


class Numbers(NamedTuple):
    """The numbers by their meaning. The last dimension is the actions' or the wages'."""

    sd: Tensor
    error: Tensor
    worth: Tensor
    corr: Tensor
    """The whole matrix."""


class Layout:
    """The order of the numbers, which actions pay wages, and which shocks may be correlated."""

    def __init__(self, setting: Setting, wages: Mapping[str, Wage]) -> None:
        self.size, self.zeros = len(setting.actions), setting.zeros
        self.paid = [*map(setting.actions.index, wages)]
        """The action of each wage."""
        self.in_levels = tuple(name in wages and not wages[name].logs for name in setting.actions)
        self.first_pair = self.size + 2 * len(wages)
        """The place of the first correlation among the numbers."""
        self.pairs = [*combinations(range(self.size), 2)]
        places = np.full((self.size, self.size), len(self.pairs))
        linked = np.zeros_like(places, bool)
        for k, (a, b) in enumerate(self.pairs):
            places[a, b] = places[b, a] = k
            linked[a, b] = not self.zeros[self.first_pair + k]
        self._places = torch.from_numpy(places.ravel())
        self.blocks = tuple(connected_components(linked, directed=False)[1].tolist())
        self.is_independent = len(set(self.blocks)) == self.size

    def split(self, numbers: Tensor) -> Numbers:
        """Take apart numbers whose entries are last."""
        sizes = [self.size, len(self.paid), len(self.paid), math.comb(self.size, 2)]
        sd, error, worth, pairs = numbers.split(sizes, -1)
        with_diagonal = torch.nn.functional.pad(pairs, (0, 1), value=1.0)
        corr = with_diagonal.index_select(-1, constant_on(self._places, numbers.device))
        return Numbers(sd, error, worth, corr.unflatten(-1, (self.size, self.size)))

    def payoffs(self, inputs: Inputs) -> Payoffs:
        """Return what each action pays with these inputs."""
        sd, _, worths, corr = self.split(inputs.numbers)
        base, scale = inputs.values, torch.ones_like(sd)
        if self.paid:
            bases, scales = [*base.unbind(-1)], [sd.new_ones(())] * self.size
            for k, action in enumerate(self.paid):
                mean, worth = inputs.means[..., k], worths[..., k]
                if self.in_levels[action]:
                    scales[action] = worth * mean.clamp(-300, 300).exp()
                else:
                    bases[action], scales[action] = bases[action] + worth * mean, worth
            base, scale = _by_action(bases), _by_action(scales)
        return Payoffs(base, scale, sd, corr, self.in_levels, self.blocks)

    def revealed(self, numbers: Tensor, shown: Shown) -> tuple[list[Tensor], list[Tensor]]:
        """Return what `Family.revealed` describes."""
        sd, errors, worths, corr = (part.movedim(0, -1) for part in self.split(numbers))
        paid, in_levels = self.paid, self.in_levels
        scale = [each * worths[paid.index(a)] if a in paid else each for a, each in enumerate(sd)]
        pure, in_units = [], []
        for k, a in enumerate(paid):
            pure += [sd[a].square() + errors[k].square()] * shown.has_wage[a]
            if in_levels[a]:
                # A wage in levels is skewed, which sets its shock apart from all others.
                pure.append(sd[a])
                in_units += [worths[k]] * shown.has_wage[a]
        for a, b in np.argwhere(shown.together & ~np.eye(len(sd), dtype=bool)).tolist():
            if in_levels[a]:
                pure += [corr[a, b]] * (not self.zeros[b])
                pure += [sd[b]] * shown.has_wage[b]
                in_units += [scale[b]] * (not in_levels[b])
            elif not in_levels[b]:
                excess = scale[a] - corr[a, b] * scale[b]
                rest = scale[b].square() * (1 - corr[a, b].square())
                in_units += [sd[a] * excess] * shown.has_wage[a]
                in_units += [(excess.square() + rest).sqrt()] * (a < b)
        return pure, in_units


def _by_action(columns: list[Tensor]) -> Tensor:
    """Put the actions last, with each one's states side by side in memory."""
    return torch.stack(torch.broadcast_tensors(*columns)).movedim(0, -1)
