"""One action against its rivals: where its own standardised shock e must lie for it to pay most.

Given e, each rival's shock must lie below a limit. The integrand over e is a normal density times
cliffs, one for each rival, which are steep where the rival's shock is narrow. The nodes follow the
cliffs by differentiable formulas, so the gradient of a sum over them is that of the computed value.
Tensors are (rivals, nodes, chosen actions, ...), and may lack the first dimension.
"""

import math
from collections.abc import Callable
from itertools import groupby

import torch
from torch import Tensor

from ddc_torch.shocks.normal.orthants import cholesky, log_cdf, log_orthant, pulls

_PILOT = 8


class Contest:
    """The first action against the others, among which those of a block are neighbours."""

    def __init__(
        self,
        lead: Tensor,
        worth: Tensor,
        sd: Tensor,
        corr: Tensor | None,
        in_levels: tuple[bool, ...],
        blocks: tuple[int, ...],
    ) -> None:
        """Take the first action's `lead` in base over each rival, and the rest for all actions."""
        self.lead, self.own_in_levels = lead, in_levels[0]
        self.own_worth, self.worth, self.own_sd, self.sd = worth[0], worth[1:], sd[0], sd[1:]
        self.kinds = [(kind, len(list(run))) for kind, run in groupby(in_levels[1:])]
        self.sizes = [len(list(run)) for _, run in groupby(blocks[1:])]
        self.dimensions = 1 + sum(self.sizes) - len(self.sizes)
        self.is_tied = blocks[0] in blocks[1:]
        self.is_independent = corr is None
        if any(in_levels[1:]):
            self.knee = (-8 * self.sd.clamp(max=2) - 5).exp()
        self.joint = []
        if corr is not None:
            self.with_own, corr = corr[0, 1:], corr[1:, 1:]
            if self.is_tied:
                self.left = (1 - self.with_own.square()).clamp(min=1e-8).sqrt()
                corr = corr - self.with_own[:, None] * self.with_own
                corr = corr / (self.left[:, None] * self.left)
            start = 0
            for size in self.sizes:
                if size > 1:
                    block = corr[start : start + size, start : start + size]
                    self.joint.append(([row.unbind() for row in block.unbind()], cholesky(block)))
                    start += size

    def gain(self, e: Tensor) -> Tensor:
        """Return what the action pays beyond its base."""
        if self.own_in_levels:
            return self.own_worth * (self.own_sd * e).clamp(max=40).exp()
        return self.own_worth * self.own_sd * e

    def limits(self, e: Tensor) -> Tensor:
        """Return the limits of the rivals' shocks, standardised given e."""
        limits = self._by_kind(_log, (self.lead + self.gain(e)) / self.worth) / self.sd
        return (limits - self.with_own * e) / self.left if self.is_tied else limits

    def ties(self, z: Tensor) -> Tensor:
        """Return the own shock that ties with each rival's standardised shock z."""
        needed = (self._by_kind(_exp, self.sd * z) * self.worth - self.lead) / self.own_worth
        return (needed.clamp(min=1e-30).log() if self.own_in_levels else needed) / self.own_sd

    def _by_kind(self, in_levels: Callable[[Tensor, Tensor], Tensor], x: Tensor) -> Tensor:
        if len(self.kinds) == 1:
            return in_levels(x, self.knee) if self.kinds[0][0] else x
        sizes = [size for _, size in self.kinds]
        runs = zip(self.kinds, x.split(sizes), self.knee.split(sizes), strict=True)
        return torch.cat([in_levels(x, knee) if kind else x for (kind, _), x, knee in runs])

    def _split(self, limits: Tensor) -> tuple[list[Tensor], Tensor]:
        if not self.joint:
            return [], limits
        sizes = [size for size in self.sizes if size > 1]
        *joint, alone = limits.split([*sizes, self.sizes.count(1)])
        return joint, alone

    def log_wins(self, e: Tensor, uniforms: Tensor, at: Tensor) -> Tensor:
        """Return log P(the action pays most | e), with draws that are tilted for e = `at`."""
        joint, alone = self._split(self.limits(e))
        total = log_cdf(alone).sum(0)
        if joint:
            typical, _ = self._split(self.limits(at))
            shares = uniforms.split([len(limits) - 1 for limits in joint])
            for limits, usual, (corr, factor), share in zip(
                joint, typical, self.joint, shares, strict=True
            ):
                total = total + log_orthant(
                    limits.unbind(), factor, pulls(usual.unbind(), corr), share
                )
        return total

    def _depth(self, e: Tensor) -> Tensor:
        """Return the squared distance to the likeliest shocks with which the action wins at e."""
        joint, alone = self._split(self.limits(e))
        depth = e.square() + (-alone).relu().square().sum(0)
        for limits, (corr, _) in zip(joint, self.joint, strict=True):
            pull = torch.stack(pulls(limits.unbind(), corr))
            depth = depth + (-(pull * limits).sum(0)).relu()
        return depth

    def nodes(self, uniform: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return e at equally spaced `uniform`, the log of φ(e) de/du, and the likeliest e."""
        points = len(uniform)
        spare = (30.0 if self.dimensions == 1 else 18.0) * (points / 32) ** (
            0.4 if self.dimensions == 1 else 0.2
        )
        ramp = torch.arange(_PILOT, dtype=uniform.dtype, device=uniform.device) / (_PILOT - 1)
        ramp = ramp.view(-1, *[1] * (self.lead.ndim - 2))
        steep, middle, gentle = self.ties(ramp[:3] * (_PILOT - 1) + (-1.0 - 1)).split(1, 1)
        even = gentle.amax(0).relu()
        radius = (self._depth(even * ramp[:: _PILOT - 1]).amin(0, keepdim=True) + 1).sqrt()
        low = self.ties(-radius).amax(0)
        if self.is_tied:
            low, high = low.maximum(-radius), radius
        else:
            low, high = low.relu(), even.minimum(radius)
        pilot = low.lerp(high, ramp)
        depths = self._depth(pilot)
        depth = depths.amin(0, keepdim=True).minimum(radius.square())
        mode = (pilot * (depths / (-2 - 0.01 * depth)).softmax(0)).sum(0, keepdim=True)

        depth = depth + spare
        radius, reach = (
            depth.sqrt(),
            1.0 + math.sqrt(spare) * (1.6 if self.own_in_levels else 1),
        )
        low = self.ties(-radius).amax(0).maximum((mode - reach).maximum(-radius))
        low = low.maximum(self.ties(-(depth - low.relu().square()).clamp(min=spare).sqrt()).amax(0))
        high = (mode + reach).minimum(radius + self.own_sd if self.own_in_levels else radius)
        high = high.maximum(low + 1e-3 / radius + 1e-12 * radius)

        cliffs = middle.maximum(low).minimum(high)
        scales = 3.0 / 2 * (gentle - steep) + 1.0 * (cliffs - middle).abs() + 1e-6
        free = 4.0 if self.dimensions == 1 else 1.5
        shares = (scales / free) ** -4.0
        total = 1 + shares.sum(0)
        centre, scale = (mode + (shares * cliffs).sum(0)) / total, free * total ** (-1 / 4.0)
        start, end = ((low - centre) / scale).asinh(), ((high - centre) / scale).asinh()
        angle = start.lerp(end, uniform)
        e = centre + scale * angle.sinh()
        stretch = (scale * (end - start) / math.sqrt(2 * math.pi)).log()
        return e, angle.cosh().log() - 0.5 * e.square() + stretch, mode


def _log(x: Tensor, knee: Tensor) -> Tensor:
    """Return log x, continued by its tangent below the knee, so that no choice is impossible."""
    below = (knee - x).relu()
    return ((x - knee).relu() + knee).log() - below / knee


def _exp(y: Tensor, knee: Tensor) -> Tensor:
    bend = knee.log()
    return y.maximum(bend).clamp(max=40).exp() - knee * (bend - y).relu()
