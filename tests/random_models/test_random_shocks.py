"""A random family of shocks in a random model, from the usual starts, against the dense twin.

To see what a range of seeds meets: python tests/random_models/test_random_shocks.py FIRST LAST
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pytest

sys.path.append(str(Path(__file__).parents[1]))

from shock_cases import FAMILIES, Case, Comparison

import ddc_torch as ddc


def random_case(seed):
    rng = np.random.default_rng(seed)

    def pick(*options):
        return options[rng.integers(len(options))]

    name = pick(*FAMILIES)
    family, has = FAMILIES[name], {"seed": seed, "players": pick(1, 1, 1, 2)}
    has["z"] = pick("seen", "seen", "hidden", "continuous")
    # These would be slow, or leave a parameter of the shocks unidentified.
    if (family.n_actions > 2 and not family.is_exact) or has["z"] == "continuous":
        has["players"] = 1
    if has["z"] == "hidden" and not (family.is_exact or family.n_actions == 2):
        has["z"] = "seen"
    has |= {option: pick(False, False, True) for option in ("horizon", "free_beta", "weights")}
    if has["players"] == 1:
        has |= {"terminal": pick(False, False, True), "limited": pick(False, True)}
        has["absent"] = pick(0, 0, 0.2)
    lasts = not (has["horizon"] or has.get("terminal") or has["z"] == "continuous")
    has["stationary"] = lasts and pick(False, True)
    has["by_type"] = pick((), (), ("b",), ("b", pick("b_own", *sorted(set(family.truth) - {"b"}))))
    has["by_type"] = () if has.get("terminal") and family.n_actions == 2 else has["by_type"]
    has["by_type"] = () if has["z"] == "continuous" and not family.is_exact else has["by_type"]
    equations = ["epl"] * 2 if has["players"] > 1 else ["auto", "bellman", "epl"]
    equations += ["policy_valuation"] * (not has["stationary"])
    return name, has, pick(*equations)


def outcome(seed):
    name, has, equation = random_case(seed)
    case = Case(name, **has)
    with warnings.catch_warnings(action="ignore", category=ddc.errors.DDCWarning):
        result = case.estimate(equation=equation, init="auto", n_starts=None, max_iter=60)
        if not result.converged:
            return "not converged"
        at_truth = case.unit_logliks(case.types, case.shares).sum()
        assert result.loglik > at_truth or (case.players > 1 and equation != "epl"), "search"
        if any(
            note and note != "fixed" and note != "shared" for note in result.to_frame(None).note
        ):
            return "at a bound"
        Comparison(case, result).check()
    return "right"


@pytest.mark.parametrize("seed", [5, 23])
@pytest.mark.thorough
def test_a_quick_slice(seed):
    assert outcome(seed) == "right"


@pytest.mark.slow
@pytest.mark.parametrize("first", [0, 10, 20, 30])
def test_the_long_slice(first):
    assert [outcome(seed) for seed in range(first, first + 10)].count("right") >= 6


if __name__ == "__main__":
    for seed in range(int(sys.argv[1]), int(sys.argv[2])):
        name, has, equation = random_case(seed)
        print(seed, name, {k: v for k, v in has.items() if v and k != "seed"}, equation, end=": ")
        try:
            print(outcome(seed), flush=True)
        except Exception as error:
            print("WRONG", type(error).__name__, " ".join(str(error).split())[:260], flush=True)
