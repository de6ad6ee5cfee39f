"""Every number of a random model on a panel with random holes is its dense twin's.

To see what a range of seeds meets: python tests/random_models/test_random_holes.py FIRST LAST
"""

import sys
from pathlib import Path

import numpy as np
import pytest

sys.path += [str(Path(__file__).parents[1])] * (__name__ == "__main__")
from hole_cases import Case, check_call, check_estimate, check_prediction, point_of
from whole import directions


def drawn(seed):
    rng = np.random.default_rng(seed)

    def pick(*options):
        return options[rng.integers(len(options))]

    players, third = pick(1, 1, 2), pick(None, None, "study", "quit")
    own = pick("lag", "stock", "wear", "skill", "lag stock", "wear skill").split()
    shared = pick("z", "z", "z w", "z mood", "z health").split()
    if players > 1:
        own, shared = own[:1], ["z"] if third or "health" in shared else shared
        own = ["skill"] if third == "quit" else own
    names = own + shared
    can_hide = {"mood", "stock", "wear"} | ({"skill", "health"} if players == 1 else set())
    hidden = [name for name in names if name in can_hide and rng.random() < 0.3][:1]
    free = [n for n in names if n in ("wear", "skill", "mood", "z") and rng.random() < 0.25][:1]
    horizon = pick(False, False, True)
    stationary = not horizon and third != "quit" and pick(False, True)
    shocks = pick("logit", "logit", "nested" if third else "normal")
    shocks = pick(shocks, shocks, "wage") if players == 1 and not third else shocks
    types, can_misreport = pick(1, 1, 2), shocks != "wage" and (players, third) != (2, "quit")
    return Case(
        variables=" ".join(names),
        types=types,
        players=players,
        horizon=horizon,
        third=third,
        free=" ".join(free),
        hidden=" ".join(hidden),
        first=pick("known", "free", "function") if hidden and not stationary else None,
        misreport=pick(None, None, None, "known", "function") if can_misreport else None,
        shocks=shocks,
        outcome=shocks != "wage" and (bool(hidden) or types > 1 or pick(False, True)),
        limited=pick(False, True),
        stationary=stationary,
        absent=pick(0.0, 0.0, 0.2),
        weights=pick(None, None, "weight", "frequency"),
        holes={
            "rows": pick(0.0, 0.1, 0.5),
            "every": pick(1, 1, 1, 2, 3),
            "cells": pick(0.0, 0.1, 0.4),
            "actions": pick(0.05, 0.3),
            "first": stationary and pick(False, True),
        },
        n_units=300,
        n_periods=7,
        seed=seed,
    )


def check_bounds(case, result):
    """No step that keeps the probabilities in their range raises the twin's likelihood."""
    point, counts = point_of(result), case.counts.to_numpy()
    for step in directions(result).T.numpy():
        for moved in (point + 1e-5 * step, point - 1e-5 * step):
            if ((moved >= 0) | (point < 0)).all():
                assert counts @ (case.logliks(moved) - case.logliks(point)) < 1e-6, "bound"


def outcome(seed):
    case = drawn(seed)
    check_call(case)
    result = case.estimate(equation="epl" if case.players > 1 or seed % 3 == 0 else "auto")
    if not result.converged:
        return "not converged"
    check_prediction(case, result)
    if any(note for note in result.to_frame(None).note):
        check_bounds(case, result)
        return "at a bound"
    check_estimate(case, result, 1e-5)
    return "right"


@pytest.mark.thorough
@pytest.mark.parametrize("seed", [0, 1, 2])
def test_a_quick_slice(seed):
    assert outcome(seed) == "right"


@pytest.mark.thorough
@pytest.mark.parametrize("seed", [55, 59])
def test_a_probability_that_met_its_bound_on_the_way_leaves_it(seed):
    case = drawn(seed)
    check_bounds(case, result := case.estimate())
    assert not result.to_frame(None).note.str.contains("bound").any()


@pytest.mark.slow
@pytest.mark.parametrize("first", range(0, 100, 10))
def test_the_long_slice(first):
    assert [outcome(seed) for seed in range(first, first + 10)].count("right") >= 6


if __name__ == "__main__":
    for seed in range(int(sys.argv[1]), int(sys.argv[2])):
        try:
            print(seed, outcome(seed), flush=True)
        except Exception as error:
            text = " ".join(str(error).split())[:300]
            print(seed, "WRONG", type(error).__name__, text, drawn(seed), flush=True)
