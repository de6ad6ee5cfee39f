"""The smoothed maximum of `draws.py`, compiled for the CPU. Importing this file imports numba.

Each inner loop runs over the draws of one action, so that it is vectorised and one compilation
serves any number of actions. An action that comes near the best on no draw is skipped.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numba
import numpy as np
import torch
from torch import Tensor

_PAYOFFS_PER_TASK = 2**22
"""About half a millisecond of work, which repays handing it to another thread."""


def _compiled(signature: str) -> Callable[[Callable[..., None]], Any]:
    """Compile without the GIL. Sums may be reordered, but NaN and infinity keep their meaning."""
    options = {"nogil": True, "fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy"}

    def compile_(function: Callable[..., None]) -> Any:
        try:
            return numba.njit(signature, cache=True, **options)(function)  # type: ignore[call-overload]
        except (RuntimeError, OSError):  # No folder for the cache can be written.
            return numba.njit(signature, **options)(function)  # type: ignore[call-overload]

    return compile_


@_compiled(
    "void(f8[:, :], f8[:, :], f8[::1], f8[:, ::1], f8[::1], UniTuple(f8, 4), f8[:, ::1], i8[::1],"
    " f8[:, :], f8[:, ::1])"
)
def _integrate(
    base: np.ndarray,
    worth: np.ndarray,
    sd: np.ndarray,
    table: np.ndarray,
    weights: np.ndarray,
    smoothing: tuple[float, float, float, float],
    features: np.ndarray,
    starts: np.ndarray,
    out: np.ndarray,
    work: np.ndarray,
) -> None:
    own, earlier, floor, unavailable = smoothing
    n_actions, n_draws = table.shape
    best, by_scale, moments = n_actions, 1 + n_actions, 1 + 2 * n_actions
    lowest, highest, width = np.empty(n_actions), np.empty(n_actions), np.empty(n_actions)
    rivals = np.empty(n_actions, np.int64)
    for a in range(n_actions):
        lowest[a], highest[a] = table[a].min(), table[a].max()
    for s in range(base.shape[1]):
        level, variance, reach, is_valid = -np.inf, 0.0, 0.0, True
        for a in range(n_actions):
            square = (worth[a, s] * sd[a]) ** 2 if base[a, s] > unavailable else 0.0
            width[a] = np.sqrt(own * square + earlier * variance + floor)
            variance += square
            reach += width[a]
            least = base[a, s] + worth[a, s] * lowest[a]
            level, is_valid = max(level, least), is_valid and least < np.inf
        if not (is_valid and reach < np.inf and level > -np.inf):
            for row in range(len(out)):
                out[row, s] = np.nan
            continue
        n_rivals = 0
        for a in range(n_actions):
            rivals[n_rivals] = a
            n_rivals += not base[a, s] + worth[a, s] * highest[a] + reach < level

        # The running maximum. An action's row of `work` keeps its lead over it, in widths.
        a = rivals[0]
        start, slope = base[a, s] - level, worth[a, s]
        for i in range(n_draws):
            work[best, i] = start + slope * table[a, i]
        for k in range(1, n_rivals):
            a = rivals[k]
            start, slope, inverse, bump = (
                base[a, s] - level,
                worth[a, s],
                1 / width[a],
                width[a] / 6,
            )
            for i in range(n_draws):
                pay, rest = start + slope * table[a, i], work[best, i]
                work[a, i] = lead = (pay - rest) * inverse
                near = max(1 - abs(lead), 0.0)
                work[best, i] = max(pay, rest) + bump * near * near * near
        total = 0.0
        for i in range(n_draws):
            total += weights[i] * work[best, i]
        out[0, s] = level + total
        if len(out) == 1:
            continue

        # Backwards, each action takes its share of the weight that the later ones have left.
        for row in range(1, len(out)):
            out[row, s] = 0.0
        for i in range(n_draws):
            work[best, i] = weights[i]
        for k in range(n_rivals - 1, -1, -1):
            a, chance, by_width = rivals[k], 0.0, 0.0
            if k == 0:
                for i in range(n_draws):
                    work[a, i] = work[best, i]
                    chance += work[best, i]
            else:
                for i in range(n_draws):
                    near, left = max(1 - abs(work[a, i]), 0.0), work[best, i]
                    upset = 0.5 * near * near * left
                    work[a, i] = taken = left - upset if work[a, i] > 0 else upset
                    work[best, i] = left - taken
                    chance += taken
                    by_width += upset * (1 - 2 / 3 * near)
            out[1 + a, s], out[by_scale + a, s] = chance, by_width / width[a]
            for row in range(starts[a], starts[a + 1]):
                total = 0.0
                for i in range(n_draws):
                    total += work[a, i] * features[row, i]
                out[moments + row, s] = total
        later = 0.0
        for a in range(n_actions - 1, -1, -1):
            here, scale = out[by_scale + a, s], worth[a, s] * sd[a]
            out[by_scale + a, s] = (
                scale * (own * here + earlier * later) * (base[a, s] > unavailable)
            )
            later += here


def integrate(
    base: Tensor,
    worth: Tensor,
    sd: Tensor,
    table: Tensor,
    weights: Tensor,
    smoothing: tuple[float, float, float, float],
    features: list[Tensor] | None,
) -> Tensor:
    """Return what `draws._integrate_in_torch` does, on as many threads as torch uses."""
    (n_actions, n_states), n_draws = base.shape, len(weights)
    starts = np.cumsum([0, *map(len, features or [])], dtype=np.int64)
    out = table.new_empty(1 if features is None else 1 + 2 * n_actions + starts[-1], n_states)
    shared = [x.detach().contiguous().numpy() for x in (sd, table, weights)]
    stacked = torch.cat(features or [table[:0]]).detach().numpy()
    bases, worths, results = base.detach().numpy(), worth.detach().numpy(), out.numpy()

    def run(states: slice) -> None:
        # Torch aligns its memory to the widest vectors, and NumPy does not.
        work = table.new_empty(n_actions + 1, n_draws).numpy()
        inputs = (bases[:, states], worths[:, states], *shared, tuple(smoothing), stacked, starts)
        _integrate(*inputs, results[:, states], work)

    n_tasks = n_states * table.numel() // _PAYOFFS_PER_TASK
    n_threads = min(torch.get_num_threads(), n_tasks)
    if n_threads <= 1:
        run(slice(None))
        return out
    # States differ in their work, so a thread takes several runs. No thread outlives the call,
    # which keeps a later fork safe.
    size = -(-n_states // min(n_tasks, 8 * n_threads))
    with ThreadPoolExecutor(n_threads) as pool:
        list(pool.map(run, [slice(at, at + size) for at in range(0, n_states, size)]))
    return out
