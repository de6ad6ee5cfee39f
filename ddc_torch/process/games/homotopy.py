"""An equilibrium v(s) = Φ_s(v(s)), followed while s goes from 0 to 1 and one game becomes another.

Newton's method from the last equilibrium can leap to another. So a move counts only if Newton's
steps shrink the gap at once and change no probability by much. Otherwise it is made in parts.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ddc_torch.process.games.best_response import Game
from ddc_torch.process.games.equilibrium import newton_steps

TOL = 1e-11
_LARGEST_CHANGE = 0.15
"""The most by which one move may change a choice probability."""
_ON_THE_WAY = 1e-4
_SHORTEST, _MOST_MOVES = 2.0**-16, 400


def follow_path(
    path: Callable[[float], tuple[Game, Tensor | None]], level: Tensor, ccp: Tensor, longest: float
) -> tuple[Tensor, float, float]:
    """Follow the equilibrium with the choice values `level` and the probabilities `ccp`.

    `path(s)` is the game at s, with any penalty by which it fades an action in or out. No move is
    longer than `longest`. The result holds the last choice values, the s that they belong to, and
    their residual at s = 1, which is infinite if the equilibrium ends on the way.
    """
    done, stride, slope = 0.0, longest, torch.zeros_like(level)
    for _ in range(_MOST_MOVES + math.ceil(1 / longest)):
        last = done + stride > 1 - 1e-9
        ahead = 1.0 if last else done + stride
        game, penalty = path(ahead)
        start = level.add(slope, alpha=ahead - done)
        start = start if penalty is None else (start.view_as(ccp) + penalty).view_as(level)
        solution = newton_steps(game, start, TOL if last else _ON_THE_WAY, strict=True)
        values, reached = solution.value, game(solution.value).policy.ccp
        near = float((reached - ccp).abs().max()) <= _LARGEST_CHANGE
        if near and solution.last_residual <= (1e-10 if last else _ON_THE_WAY):
            if last:
                return values, 1.0, solution.last_residual
            values = values if penalty is None else (values.view_as(ccp) - penalty).view_as(level)
            slope, level = (values - level) / (ahead - done), values
            done, stride, ccp = ahead, min(1.5 * stride, longest), reached
        elif (stride := (ahead - done) / 2) < _SHORTEST:
            break
    return level, done, math.inf
