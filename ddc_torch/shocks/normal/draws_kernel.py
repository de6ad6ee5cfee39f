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

_PAYOFFS_PER_TASK = 2**23
"""About half a millisecond of work, which repays handing it to another thread."""


def _compiled(function: Callable[..., None]) -> Any:
    """Compile without the GIL. Sums may be reordered, but NaN and infinity keep their meaning."""
    strided, dense, vector = numba.f8[:, :], numba.f8[:, ::1], numba.f8[::1]
    shared = (vector, dense, vector, vector, dense, numba.i8[::1])
    signature = numba.void(strided, strided, *shared, dense, *[strided] * 4)
    jit: Any = numba.njit
    options = {"nogil": True, "fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy"}
    try:
        return jit(signature, cache=True, **options)(function)
    except (RuntimeError, OSError):  # No folder for the cache can be written.
        return jit(signature, **options)(function)


@_compiled
def _integrate(
    base: np.ndarray,
    worth: np.ndarray,
    sd: np.ndarray,
    table: np.ndarray,
    weights: np.ndarray,
    smoothing: np.ndarray,
    features: np.ndarray,
    starts: np.ndarray,
    work: np.ndarray,
    surplus: np.ndarray,
    ccp: np.ndarray,
    by_scale: np.ndarray,
    moments: np.ndarray,
) -> None:
    own_weight, earlier_weight, floor, unavailable = smoothing
    n_actions, n_draws = table.shape
    lowest, highest, most, inverse, bump = np.empty((5, n_actions))
    best, rivals = work[n_actions], np.empty(n_actions, np.int64)
    for a in range(n_actions):
        lowest[a], highest[a] = table[a].min(), table[a].max()
    for s in range(base.shape[1]):
        level, variance, reach, is_valid = -np.inf, 0.0, 0.0, True
        for a in range(n_actions):
            square = (worth[a, s] * sd[a]) ** 2 if base[a, s] > unavailable else 0.0
            width = np.sqrt(own_weight * square + earlier_weight * variance + floor)
            # Stored, or the compiler would move these divisions into the loop over the draws.
            inverse[a], bump[a] = 1 / width, width * (1 / 6)
            ends = worth[a, s] * lowest[a], worth[a, s] * highest[a]
            least, most[a] = base[a, s] + min(ends), base[a, s] + max(ends)
            level, is_valid = max(level, least), is_valid and least < np.inf
            variance, reach = variance + square, reach + width
        if not (is_valid and np.isfinite(level) and np.isfinite(reach)):
            surplus[:, s] = ccp[:, s] = by_scale[:, s] = moments[:, s] = np.nan
            continue
        # The best payoff is at least `level`, and the smoothing carries no further than `reach`.
        n_rivals = 0
        for a in range(n_actions):
            rivals[n_rivals] = a
            n_rivals += not most[a] + reach < level

        # The running maximum. An action's row of `work` keeps its lead over it, in widths.
        a = rivals[0]
        start, slope = base[a, s] - level, worth[a, s]
        for i in range(n_draws):
            best[i] = start + slope * table[a, i]
        for k in range(1, n_rivals):
            a = rivals[k]
            start, slope, per_width, height = base[a, s] - level, worth[a, s], inverse[a], bump[a]
            for i in range(n_draws):
                pay = start + slope * table[a, i]
                lead = (pay - best[i]) * per_width
                near = max(1 - abs(lead), 0.0)
                work[a, i], best[i] = lead, max(pay, best[i]) + height * near * near * near
        total = 0.0
        for i in range(n_draws):
            total += weights[i] * best[i]
            best[i] = weights[i]
        surplus[0, s] = level + total
        if not len(ccp):
            continue

        # Backwards, each action takes its share of the weight that the later ones have left.
        left = best
        ccp[:, s] = by_scale[:, s] = moments[:, s] = 0.0
        for k in range(n_rivals - 1, -1, -1):
            a, chance, by_width = rivals[k], 0.0, 0.0
            if k == 0:
                for i in range(n_draws):
                    chance += left[i]
                    work[a, i] = left[i]
            else:
                for i in range(n_draws):
                    near = max(1 - abs(work[a, i]), 0.0)
                    upset = 0.5 * near * near * left[i]
                    taken = left[i] - upset if work[a, i] > 0 else upset
                    work[a, i], left[i] = taken, left[i] - taken
                    chance += taken
                    by_width += upset * (1 - 2 / 3 * near)
            ccp[a, s], by_scale[a, s] = chance, by_width * inverse[a]
            for row in range(starts[a], starts[a + 1]):
                total = 0.0
                for i in range(n_draws):
                    total += work[a, i] * features[row, i]
                moments[row, s] = total
        later = 0.0
        for a in range(n_actions - 1, -1, -1):
            scale = worth[a, s] * sd[a] if base[a, s] > unavailable else 0.0
            here = by_scale[a, s]
            by_scale[a, s], later = (
                scale * (own_weight * here + earlier_weight * later),
                later + here,
            )


def integrate(
    base: Tensor,
    worth: Tensor,
    sd: Tensor,
    table: Tensor,
    weights: Tensor,
    smoothing: tuple[float, ...],
    features: list[Tensor],
) -> list[Tensor]:
    """Return what `draws._integrate_in_torch` does, on as many threads as torch uses."""
    (n_actions, n_draws), n_states = table.shape, base.shape[1]
    starts = np.cumsum([0, *map(len, features)], dtype=np.int64)
    sizes = (1, len(features), len(features), starts[-1])
    results = [table.new_empty(size, n_states) for size in sizes]
    bases, worths, *outputs = (x.detach().numpy() for x in (base, worth, *results))
    dense = (sd, table, weights, table.new_tensor(smoothing), torch.cat([table[:0], *features]))
    shared = [x.detach().contiguous().numpy() for x in dense]

    def run(states: slice) -> None:
        # Torch aligns its memory to the widest vectors, and NumPy does not.
        work = torch.empty(n_actions + 1, n_draws, dtype=torch.float64, device="cpu").numpy()
        parts = (output[:, states] for output in outputs)
        _integrate(bases[:, states], worths[:, states], *shared, starts, work, *parts)

    n_tasks = n_states * table.numel() // _PAYOFFS_PER_TASK
    if (n_threads := min(torch.get_num_threads(), n_tasks)) <= 1:
        run(slice(None))
        return results
    # States differ in their work, so a thread takes several runs. No thread outlives the call,
    # which keeps a later fork safe.
    size = -(-n_states // min(n_tasks, 8 * n_threads))
    with ThreadPoolExecutor(n_threads) as pool:
        list(pool.map(run, [slice(at, at + size) for at in range(0, n_states, size)]))
    return results
