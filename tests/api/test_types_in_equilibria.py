"""Markets in two equilibria, through the choice and the test of the number of types."""

import time
from functools import cache

import pytest
import torch
from duopolies import THETA, both_leaders, duopoly, equilibrium

import ddc_torch as ddc
from ddc_torch import api
from ddc_torch.api import type_selection as selection
from ddc_torch.inference.resampling.likelihood_ratio import null_draws

pytestmark = pytest.mark.filterwarnings("error::ddc_torch.errors.DDCWarning")
GIVEN = {"initial_state": "conditional", "tol": 1e-4}


@cache
def mixed_markets():
    return ddc.simulate(both_leaders(), 400, 10, seed=1)


@pytest.mark.thorough
def test_the_chosen_fit_is_that_of_estimate():
    two = both_leaders().model
    chosen = ddc.select_types(two, mixed_markets(), 2, init="auto", tol=1e-4)
    plain = ddc.estimate(two, mixed_markets(), tol=1e-4)
    assert chosen.best.loglik == pytest.approx(plain.loglik, abs=0.01)
    assert chosen.table.loc[2, "loglik"] == pytest.approx(chosen.best.loglik, abs=5)
    assert (chosen.best.theta - torch.tensor(THETA)).abs().max() < 0.4
    with pytest.raises(ddc.errors.OptionError, match="its own starts"):
        ddc.select_types(two, mixed_markets(), 2, init=plain)


def test_a_higher_maximum_brings_its_own_fit():
    panel = ddc.simulate(equilibrium("first leads"), 400, 10, seed=1)
    with pytest.warns(ddc.ConvergenceWarning):
        lost = ddc.estimate(duopoly(), panel, n_starts=1, **GIVEN)
    sound = ddc.estimate(duopoly(), panel, **GIVEN)
    assert lost.max_loglik < sound.max_loglik - 10
    mended = selection._reaching_nested(lost, sound, None, 0)
    assert mended.max_loglik == pytest.approx(sound.max_loglik, abs=0.01)
    assert (mended.theta - sound.theta).abs().max() < 0.01


@pytest.mark.thorough
def test_the_ratio_compares_the_equilibria_that_are_played():
    panel = ddc.simulate(equilibrium("first leads"), 400, 10, seed=1)
    with pytest.warns(ddc.errors.DDCWarning):
        one = both_leaders().model.with_parameters(n_types=1)
        lost = ddc.estimate(one, panel, n_starts=1, **GIVEN)
        start = torch.cat([equilibrium("first leads").ccp] * 2)
        twins = ddc.solve(both_leaders().model, start=start).model
        two = ddc.estimate(twins, panel, init=twins, **GIVEN)
    with pytest.warns(ddc.errors.ConvergenceWarning, match="not in the data's equilibrium"):
        statistic, _ = null_draws(lost, two, 0, None)
    assert statistic < 10


def test_the_fall_of_a_worse_run_is_not_held_against_the_estimate():
    job = api.prepare(both_leaders().model, mixed_markets(), tol=1e-3)
    job.finish()
    worse, best = job.runs[0], job.runs[-1]
    end = best.history[-1]["loglik"]
    best.history[0]["loglik"], worse.history[0]["loglik"] = end + 4, end - 1
    assert worse.history[-1]["loglik"] < end - 30
    assert job.lost() == 0
    # A game's early iterate is no equilibrium, and may stand above the maximum itself.
    best.history[0]["loglik"] = end + 40
    job.finish()
    assert job.runs[-1].problem.initial_state == "stationary_ml"
    assert api.conclude(job, time.perf_counter()).initial_state == "stationary"
