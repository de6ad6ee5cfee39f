"""One action against its rivals, given the action's own standardised shock e.

The action pays most if each rival's standardised shock lies below a limit. Tensors are
(rivals, nodes, chosen actions, ...), so that the long dimension of items is the contiguous one.
Those that do not differ by rival lack the first dimension.
"""

import math
from collections.abc import Sequence
from itertools import accumulate, groupby, pairwise

import torch
from torch import Tensor
from torch.nn.functional import hardtanh, threshold

from ddc_torch.shocks.normal.orthants import Orthant, log_cdf


class Contest:
    """The first action against the others, which come block by block, and then one by one."""

    def __init__(
        self,
        lead: Tensor,
        worth: Tensor,
        sd: Tensor,
        corr: Tensor | None,
        in_levels: tuple[bool, ...],
        blocks: tuple[int, ...],
        is_known: bool = False,
    ) -> None:
        """Take the first action's `lead` in base over each rival, and the rest for all actions.

        `is_known` says that its own shock has been seen.
        """
        wages = _WagesBesideKnown if is_known else _Wages
        self.is_wage, self.sd = in_levels[0], sd[0]
        self.scale = worth[0] if self.is_wage else worth[0] * self.sd
        kinds = [(is_wage, len(list(run))) for is_wage, run in groupby(in_levels[1:])]
        runs = (x.split([count for _, count in kinds]) for x in (lead, worth[1:], sd[1:]))
        self.rivals = [
            (wages if is_wage else _Plain)(self.scale, *run)
            for (is_wage, _), *run in zip(kinds, *runs, strict=True)
        ]

        sizes = [len(list(run)) for _, run in groupby(blocks[1:])]
        self.sizes, self.alone = [size for size in sizes if size > 1], sizes.count(1)
        self.draws = sum(sizes) - len(sizes)
        self.is_correlated = blocks[0] in blocks[1:]
        self.orthants: list[Orthant] = []
        if corr is None:
            return
        with_own, corr = corr[0, 1:], corr[1:, 1:]
        if self.is_correlated:
            self.stretch = (1 - with_own.square()).clamp(min=1e-8).rsqrt()
            self.drift = -with_own * self.stretch
            corr = corr * self.stretch[:, None] * self.stretch - self.drift[:, None] * self.drift
        for start, end in pairwise(accumulate(self.sizes, initial=0)):
            self.orthants.append(Orthant(corr[start:end, start:end]))

    def gain(self, e: Tensor) -> Tensor:
        """Return what the action pays beyond its base."""
        return self.scale * self._boost(e)

    def log_wins(self, e: Tensor, mode: Tensor, uniforms: Tensor) -> Tensor:
        """Return log P(the action pays most | e), with draws that are tilted for e at its mode."""
        limits = self._limits(e)
        total = log_cdf(limits[-1]).sum(0)
        if self.orthants:
            usual = limits if mode is e else self._limits(mode)
            shares = uniforms.split([size - 1 for size in self.sizes])
            for i, orthant in enumerate(self.orthants):
                total = total + orthant.log_probability(limits[i], usual[i], shares[i])
        return total

    def depth(self, e: Tensor, is_rough: bool = False) -> Tensor:
        """Return the squared distance to the likeliest shocks with which the action wins at e.

        A rough one takes the rivals as independent.
        """
        depth = e.square()
        for limits, orthant in zip(self._limits(e), [*self.orthants, None], strict=True):
            if orthant is None or is_rough:
                depth = depth + (-limits).relu().square().sum(0)
            else:
                depth = depth + orthant.depth(limits)
        return depth

    def ties(self, z: Tensor) -> Tensor:
        """Return the e at which the action ties with each rival whose standardised shock is z."""
        boost = _joined([rivals.ties(z) for rivals in self.rivals])
        return boost.clamp(min=1e-30).log() / self.sd if self.is_wage else boost

    def _boost(self, e: Tensor) -> Tensor:
        """Return the gain in units of `scale`."""
        return hardtanh(self.sd * e, -40.0, 40.0).exp() if self.is_wage else e

    def _limits(self, e: Tensor) -> Sequence[Tensor]:
        """Return the limits, standardised given e, of each block and then of the other rivals."""
        boost = self._boost(e)
        limits = _joined([rivals.limits(boost) for rivals in self.rivals])
        if self.is_correlated:
            limits = limits * self.stretch + self.drift * e
        return limits.split([*self.sizes, self.alone]) if self.sizes else [limits]


class _Plain:
    """Rivals whose shocks add to their payoffs, against an action that gains `scale` · `boost`."""

    def __init__(self, scale: Tensor, lead: Tensor, worth: Tensor, sd: Tensor) -> None:
        unit = worth * sd
        self.lead, self.slope = lead / unit, scale / unit

    def limits(self, boost: Tensor) -> Tensor:
        return self.lead + self.slope * boost

    def ties(self, z: Tensor) -> Tensor:
        return (z - self.lead) / self.slope


class _Wages:
    """Rivals that pay a wage in levels, and so more than their base.

    Below a knee, far out in the tail, the log of the wage goes on as its tangent. So a choice that
    is impossible has a very low log probability, whose gradient leads back to the possible.
    """

    def __init__(self, scale: Tensor, lead: Tensor, worth: Tensor, sd: Tensor) -> None:
        self.sd, self.log_knee = sd, -8 * sd.clamp(max=2) - 5
        knee = worth * self.log_knee.exp()
        self.lead, self.slope = lead / knee, scale / knee

    def limits(self, boost: Tensor) -> Tensor:
        knees = self.lead + self.slope * boost
        log_knees = threshold(knees, 1.0, 1.0).log() + hardtanh(knees, -math.inf, 1.0)
        return (log_knees + (self.log_knee - 1)) * self.sd.reciprocal()

    def ties(self, z: Tensor) -> Tensor:
        log_knees = self.sd * z - self.log_knee
        knees = hardtanh(log_knees, 0.0, 60.0).exp() - (-log_knees).relu()
        return (knees - self.lead) / self.slope


class _WagesBesideKnown(_Wages):
    """The same rivals, against an action whose shock cannot rise to meet them.

    A poor start makes many such choices impossible. Each then loses only as the log of its distance
    from the possible, or they would swamp all other rows.
    """

    def limits(self, boost: Tensor) -> Tensor:
        knees = self.lead + self.slope * boost
        above, below = (threshold(side, 1.0, 1.0).log() for side in (knees, 2 - knees))
        return (above - below + self.log_knee) * self.sd.reciprocal()


def _joined(parts: list[Tensor]) -> Tensor:
    return torch.cat(parts) if len(parts) > 1 else parts[0]
