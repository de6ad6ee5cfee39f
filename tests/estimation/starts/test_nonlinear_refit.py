"""The search for a life cycle's types under a nonlinear utility."""

import pytest
import torch

import ddc_torch as ddc
from ddc_torch.api import prepare
from ddc_torch.estimation.estimation_problem import Problem
from ddc_torch.estimation.starts.nonlinear_refit import refitted
from ddc_torch.estimation.starts.pooled import fit_pooled


def utility(theta, x, a):
    return -a["keep"] * (0.2 * (x.age + 1)) ** theta.power - a["replace"] * theta.RC


MODEL = ddc.Model(
    [ddc.states.Period("t", 1, 12), ddc.states.Counter("age", 12, "replace")],
    ["keep", "replace"],
    utility=utility,
    parameters={"power": 1.0, "RC": 1.0},
    theta=[[0.3, 3.0], [2.0, 1.0]],
    beta=0.9,
)


@pytest.fixture(scope="module")
def panel():
    return ddc.simulate(MODEL, 400, 12, start={"t": 1, "age": 0})


@pytest.fixture(scope="module")
def best(panel):
    return ddc.estimate(MODEL, panel, init=MODEL)


def test_the_search_finds_the_optimum_near_the_truth(panel, best):
    assert ddc.estimate(MODEL, panel).loglik == pytest.approx(best.loglik, abs=1e-4)


@torch.no_grad()
def test_a_refit_has_the_likelihood_of_the_solved_model(panel):
    pooled = fit_pooled(Problem(MODEL, panel, "conditional"))
    theta = MODEL.theta.detach()
    screened = pooled.design.mixture(pooled.problem.sample, theta, theta.new_zeros(2, 1))
    refit = refitted(pooled, theta, screened)
    job = prepare(MODEL, panel, init={"theta": refit.guess.theta, "pi": [0.5, 0.5]})
    torch.testing.assert_close(job.runs[0].state.normalised, refit.guess.normalised)
    solved = MODEL.with_parameters(refit.guess.theta, [0.5, 0.5])
    assert refit.loglik == pytest.approx(float(solved(panel).sum()))


def test_a_lower_run_waits_and_is_dropped_though_it_comes_first(panel, best):
    class AlikeFirst(ddc.starts.Start):
        screen = False

        def proposals(self, setting, rng):
            yield ddc.starts.Proposal(setting.pooled.theta.repeat(2, 1))
            yield ddc.starts.Proposal(MODEL.theta.detach())

    result = ddc.estimate(MODEL, panel, init=AlikeFirst(), n_starts=2, tol=1e-9)
    assert result.loglik == pytest.approx(best.loglik)
    assert result.optima.status.tolist() == ["converged", "dropped"]
