"""Where the quadrature over an action's own standardised shock e puts its nodes.

The integrand is a normal density times a cliff for each rival, which is steep where the rival's
shock is narrow. The trapezoid rule under a sinh map resolves both. A fixed number of differentiable
steps places the nodes, so autograd gives the gradient of the computed value. The constants were
tuned on random payoffs, and move only the error. A depth is about −2 log of a density.
"""

import math

import torch
from torch import Tensor

from ddc_torch.shocks.normal.contests import Contest
from ddc_torch.shocks.normal.payoffs import constant

_PILOT = [step / 7 for step in range(8)]
_CLIFF, _PROBES = [-3.0, -2.0], [1.0, -8.0, -25.0]
"""Rivals' standardised shocks: at the foot of a cliff and on its slope, and probes of the mode."""


def place(contest: Contest, uniform: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return e at the equally spaced `uniform`, the log of φ(e) de/du, and the likeliest e."""
    plenty = len(uniform) / 32
    # The range spans `spare` in depth. The map's scale is `widths` of a cliff, `widest` at most.
    # Where rivals are simulated, their noise outweighs the tails, so the nodes crowd the mode.
    if contest.draws:
        spare, widest, widths, log_finest = 16 * plenty**0.3, 0.8, 5.0, -9.0
    else:
        spare, widest, widths, log_finest = 36 * plenty**0.25, 2.5, 3.0, -14.0
    marks = constant(_CLIFF + _PROBES + _PILOT, uniform).view(-1, *[1] * (uniform.ndim - 1))
    feet, slopes, probes = contest.ties(marks[:5]).split([1, 1, 3], 1)
    lowest, pilot = _pilot(contest, probes.amax(0).relu(), spare, marks[5:])
    depths = contest.depth(torch.cat([pilot, feet[:, 0].expand(-1, *pilot.shape[1:])]))
    depths, at_feet = depths.split([len(pilot), len(feet)])
    depth = depths.amin(0, keepdim=True)
    mode = (pilot * (-0.5 * depths).softmax(0)).sum(0, keepdim=True)
    low, high = _bracket(contest, lowest, mode, depth, spare)

    # The map centres on the steepest cliff, unless the integrand is too faint there to matter.
    faint = 0.5 * (at_feet[:, None] - depth) + (log_finest - 3 * math.log(plenty))
    steepness = (widest / (widths * (slopes - feet) + faint.clamp(-14, 12).exp())).square()
    total = 1 + steepness.sum(0)
    centre = (mode + (steepness * feet.clamp(low, high)).sum(0)) / total
    scale = widest * total.rsqrt()
    start = ((low - centre) / scale).asinh()
    span = ((high - centre) / scale).asinh() - start
    angle = start + span * uniform
    e = centre + scale * angle.sinh()
    slope = angle.cosh() * (scale * span / math.sqrt(2 * math.pi))
    return e, slope.log().sub(e * e, alpha=0.5), mode


def _pilot(contest: Contest, probes: Tensor, spare: float, steps: Tensor) -> tuple[Tensor, Tensor]:
    """Return an e below which the action cannot win, and a few nodes that cover the mode."""
    past_cliffs = probes[:1]
    depths = contest.depth(torch.cat([probes, torch.zeros_like(past_cliffs)]), is_rough=True)
    radius = (depths.amin(0, keepdim=True) + spare).sqrt()
    lowest = contest.ties(-radius).amax(0).maximum(-radius)
    if contest.is_correlated:
        return lowest, lowest.lerp(radius, steps)
    return lowest, lowest.relu().lerp(past_cliffs.minimum(radius), steps)


def _bracket(
    contest: Contest, lowest: Tensor, mode: Tensor, depth: Tensor, spare: float
) -> tuple[Tensor, Tensor]:
    """Return the range of e outside which the depth exceeds that of the mode by `spare`."""
    # A wage can win by a modest shock or by a huge one, so its integrand may be flat for long.
    reach = 1 + math.sqrt(spare) * (2 if contest.is_wage else 1)
    radius = (depth + spare).sqrt()
    low = lowest.maximum(mode - reach).maximum(-radius)
    left_to_rivals = ((depth - low.relu().square()).relu() + spare).sqrt()
    low = low.maximum(contest.ties(-left_to_rivals).amax(0))
    # Weighting by the wage, as the surplus does, moves the density up by its sd.
    high = (mode + reach).minimum(radius + contest.sd if contest.is_wage else radius)
    return low, high.maximum(low + 1e-3 / radius + 1e-12 * low.abs())
