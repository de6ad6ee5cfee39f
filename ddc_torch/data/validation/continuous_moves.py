"""Three ways in which the moves of continuous variables contradict their law.

Units may begin anywhere, and real shocks are never quite normal: prices stick, heap at round
numbers and go on sale. Each test leaves room for that.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.special import ndtri

from ddc_torch.data.reading.columns import Floats, Mask
from ddc_torch.errors import ModelError
from ddc_torch.likelihood import Observations
from ddc_torch.parts.continuous.cloud import Cloud
from ddc_torch.parts.continuous.laws import VAR, Choices, Law
from ddc_torch.parts.continuous.placement import has_long_run, long_run_region

_MOVES, _DRAWS = 2000, 16
_IMPOSSIBLE, _MANY, _FAR = 6.0, 0.25, 4.0
"""A move of so many deviations is impossible, so many of them are gross, and so many are far."""
_BIAS = 0.5
"""The moves may err to one side by so many of the law's deviations, besides chance."""
_EXTREME, _TRIES = 20.0, 120
"""A law's reach is sought with shocks of up to so many deviations, in so many tries."""
_FILLED, _TOWERING = 0.05, 4
"""A filler has this share of the rows, and is so many times as frequent as any other value."""

Faults = Iterator[tuple[int, Mask, str]]
"""A variable's number in its law, its most telling moves, and the rest of the message."""


@dataclass(frozen=True)
class Moves:
    """The values of one law's variables `before` and `after` some moves, (moves, variables)."""

    law: Law
    profiles: Choices
    before: Floats
    after: Floats
    actions: np.ndarray

    @classmethod
    def of(cls, law: Law, cloud: Cloud, panel: Observations, rows: np.ndarray) -> "Moves":
        """Collect the moves into these rows."""
        values = np.stack([panel.exact[name].numpy() for name in law.names], 1)
        actions = panel.action.numpy()[rows - 1]
        return cls(law, cloud.profiles, values[rows - 1], values[rows], actions)

    def taking(self, some: np.ndarray) -> "Moves":
        return replace(
            self, before=self.before[some], after=self.after[some], actions=self.actions[some]
        )

    def sample(self) -> "Moves":
        """Return evenly spread moves, enough to judge a share by."""
        count = len(self.after)
        return self.taking(np.linspace(0, count - 1, min(count, _MOVES)).astype(np.int64))

    def by_law(self, shocks: Floats) -> Floats:
        """Return where the law leads with these shocks."""
        before = torch.from_numpy(self.before)
        choices = Choices(self.profiles.names, torch.from_numpy(self.actions.T))
        noise = torch.from_numpy(shocks).expand_as(before)
        return self.law.next_values(self.law.start, before, choices, noise).numpy()


def law_faults(moves: Moves) -> dict[str, tuple[Mask, str]]:
    """Return each faulty variable's most telling moves, and the rest of the message."""
    law, faults = moves.law, [*_filled_in(moves)]
    if not law.table.reads:
        faults += _surprising(moves)
        faults += () if law.is_normal else _out_of_reach(moves)
    return {law.names[k]: (bad, rest) for k, bad, rest in reversed(faults)}


def _filled_in(moves: Moves) -> Faults:
    """Find a zero, or the column's mean, that is far more frequent than the law allows."""
    for k, values in enumerate(moves.after.T):
        distinct, counts = np.unique(values, return_counts=True)
        value, count = distinct[top := counts.argmax()], counts.max()
        if len(distinct) <= 10 or count < max(20, _FILLED * len(values)):
            continue
        # A round price may lie near the mean too.
        is_mean = float(f"{value:.6g}") != value and abs(value - values.mean()) < 0.1 * values.std()
        if (value == 0 or is_mean) and count > _TOWERING * np.delete(counts, top).max():
            some, rounding = moves.sample(), abs(np.delete(distinct, top) - value).min() / 2
            drawn = some.by_law(np.random.default_rng(0).standard_normal(some.before.shape))
            if count > _TOWERING * len(values) * (abs(drawn[:, k] - value) < rounding).mean():
                rest = (
                    f". It is exactly {value:g} after {count / len(values):.0%} of the moves, "
                    "which its law cannot bring about. If that stands for a missing value, the "
                    "estimate is wrong: the variable must be known in every row."
                )
                yield k, values == value, rest


def _out_of_reach(moves: Moves) -> Faults:
    """Find the moves that no shock can bring about, as when a mileage falls with no reset."""
    after, rng = moves.after, np.random.default_rng(0)
    # A file's rounding is no contradiction.
    steps = [np.diff(np.unique(column)) for column in after.T]
    slack = 0.01 * after.std(0) + 1e-6 * abs(after).max(0)
    slack += [step.min() if len(step) > 10 else 0 for step in steps]
    low = moves.by_law(np.zeros(count := after.shape[1])).copy()
    high, left = low.copy(), np.arange(len(after))
    scales = np.resize([1, 3, _EXTREME / 2], (_TRIES, 1))
    even = np.outer([3, -3, _EXTREME, -_EXTREME], np.ones(count))
    for shocks in (*even, *scales * rng.standard_normal((_TRIES, count))):
        outside = (after[left] < low[left] - slack) | (after[left] > high[left] + slack)
        if not len(left := left[outside.any(1)]):
            return
        # A step need not be finite for shocks that never happen.
        with suppress(ModelError):
            moved = moves.taking(left).by_law(shocks)
            low[left], high[left] = np.minimum(low[left], moved), np.maximum(high[left], moved)
    for k, bad in enumerate(((after < low - slack) | (after > high + slack)).T):
        if bad.any():
            least, most, value = (each[bad.argmax(), k] for each in (low, high, after))
            bound = f"at least {least:.4g}" if value < least else f"at most {most:.4g}"
            yield k, bad, f", where its law gives {bound}.{_advice(moves.law)}"


def _surprising(moves: Moves) -> Faults:
    """Find variables whose moves are grossly wrong or err to one side, as in other units."""
    law, profiles = moves.law, moves.profiles
    scores, _, noiseless = _surprises(moves.sample())
    chance, medians = _IMPOSSIBLE / len(scores) ** 0.5, np.median(scores, 0)
    gross, biased = (abs(scores) > _IMPOSSIBLE).mean(0) > _MANY, abs(medians) > _BIAS + chance
    # Skewed shocks move the median alone, and outliers the mean alone.
    drifting = (abs(means := scores.mean(0)) > _BIAS + chance * scores.std(0)) & ~noiseless
    drifting &= (medians * np.sign(means) > _BIAS / 2) & (not law.is_normal)
    if not (gross | biased | drifting).any():
        return
    faulty, about = gross, [""] * len(law.names)
    if has_long_run(law, profiles):
        region = long_run_region([law], profiles)
        reach = np.linalg.norm(region.root, axis=1) * np.where(region.bounded, 1, _FAR)
        far = (abs(moves.after - region.centre) > reach).mean(0) > 0.5
        faulty = (gross | biased) & far | gross & noiseless
        about = [
            f" The law keeps it between {low:.3g} and {high:.3g}, and its median is {median:.3g}."
            for low, high, median in zip(
                region.centre - reach, region.centre + reach, np.median(moves.after, 0), strict=True
            )
        ]
    if (faulty | drifting).any():
        scores, expected, _ = _surprises(moves)
    for k in np.flatnonzero(faulty | drifting).tolist():
        size = abs(scores[:, k])
        bad = size >= min(_IMPOSSIBLE, np.median(size) if biased[k] or drifting[k] else np.inf)
        drift = (
            f" On average it ends {abs(means[k]):.2g} of the law's standard deviations too "
            f"{'high' if means[k] > 0 else 'low'}."
        )
        more = about[k] * (not noiseless[k]) if faulty[k] else drift
        rest = f", where its law expects about {expected[bad.argmax(), k]:.3g}.{more}"
        yield k, bad, rest + _advice(law)


def _surprises(moves: Moves) -> tuple[Floats, Floats, Mask]:
    """Return the moves' errors in the law's deviations, their means, and which have no shock."""
    rng, quantiles = np.random.default_rng(0), ndtri((np.arange(_DRAWS) + 0.5) / _DRAWS)
    noise = np.stack([rng.permutation(quantiles) for _ in moves.law.names], 1)
    total, squares = np.zeros((2, *moves.before.shape))
    centre = moves.by_law(0 * noise[0])
    for shocks in noise:
        change = moves.by_law(shocks) - centre
        total, squares = total + change, squares + change**2
    expected = centre + total / _DRAWS
    deviation = np.sqrt((squares / _DRAWS - (total / _DRAWS) ** 2).clip(0))
    # A file's rounding is no contradiction of a move that is certain.
    least = 0.01 * moves.before.std(0) + 1e-6 * abs(expected).max(0) + 1e-300
    scores = (moves.after - expected) / np.where(deviation > 0, deviation, least)
    return scores, expected, ~deviation.any(0)


def _advice(law: Law) -> str:
    mending = "the step function"
    if isinstance(law, VAR):
        mending = "the law's intercept" + ", or estimate the law with ddc.Free" * law.is_normal
    return (
        " The agent is taken to believe that law, so the estimate is wrong unless that is meant. "
        "Check the column's units, its timing (a row has the value before its choice) and "
        f"{mending}."
    )
