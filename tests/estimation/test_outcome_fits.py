"""Outcomes in the likelihood."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from cases import assert_close, owners
from scipy import stats
from torch import distributions as D

import ddc_torch as ddc
from ddc_torch.errors import FileError, ModelError, PanelError
from ddc_torch.estimation.estimation_problem import Problem
from ddc_torch.estimation.m_step import maximise
from ddc_torch.estimation.starts.pooled import fit_pooled

pytestmark = pytest.mark.filterwarnings("error::ddc_torch.errors.DDCWarning")


def with_outcome(formula, parameters, **options):
    features = {"c": lambda x, a: a["1"]}
    outcomes = {"outcomes": {"y": formula}, "parameters": parameters}
    return ddc.Model([ddc.states.LaggedAction()], 2, features, beta=0.9, **outcomes, **options)


def observing(values, periods=4):
    plain = ddc.Model([ddc.states.LaggedAction()], 2, {"c": lambda x, a: a["1"]}, beta=0.9)
    panel = ddc.simulate(plain, len(values) // periods, periods)
    return replace(panel, outcomes={"y": np.asarray(values, float)})


def normal(**options):
    return with_outcome(lambda t, x, a: D.Normal(t.m, t.s), {"m": 0.0, "s": 1.0}, **options)


@pytest.mark.parametrize("scale", [1e-3, 1.0, 4e4])
def test_a_normal_in_any_units_gets_its_closed_form(scale):
    y = scale * np.random.default_rng(0).normal(3, 1, 400)
    y[::7] = np.nan
    result, count = ddc.estimate(normal(), observing(y), tol=1e-9), np.isfinite(y).sum()
    assert_close(result.theta[0, 1:] / scale, np.array([np.nanmean(y), np.nanstd(y)]) / scale, 1e-8)
    errors = np.nanstd(y) / np.sqrt([count, 2 * count])
    assert_close(result.standard_errors("hessian")[1:] / scale, errors / scale, 1e-8)


def test_a_gamma_is_scipys():
    y = np.random.default_rng(0).gamma(0.3, 20.0, 800)
    model = with_outcome(lambda t, x, a: D.Gamma(t.k, 1 / t.s), {"k": 1.0, "s": 1.0})
    shape, _, scale = stats.gamma.fit(y, floc=0)
    assert_close(ddc.estimate(model, observing(y), tol=1e-9).theta[0, 1:], [shape, scale], 1e-6)


@pytest.mark.parametrize(
    ("formula", "reference", "held"),
    [
        (lambda t, x, a: D.Gamma(t.s, t.s / t.m.exp()), stats.gamma(3, 0, 2e4), {"floc": 0}),
        (lambda t, x, a: D.Gumbel(t.m, t.s), stats.gumbel_r(0, 500), {}),
        (lambda t, x, a: D.Cauchy(t.m, t.s), stats.cauchy(3e4, 5e3), {}),
        (lambda t, x, a: D.Laplace(t.m, t.s), stats.laplace(3e4, 5e3), {}),
    ],
)
def test_first_values_may_be_far_off(formula, reference, held):
    panel = observing(y := reference.rvs(1000, random_state=0))
    result = ddc.estimate(with_outcome(formula, {"m": 0.0, "s": 1.0}), panel)
    choices = ddc.estimate(
        ddc.Model([ddc.states.LaggedAction()], 2, {"c": lambda x, a: a["1"]}, beta=0.9), panel
    )
    best = reference.dist.logpdf(y, *reference.dist.fit(y, **held)).sum()
    assert result.loglik - choices.loglik == pytest.approx(best, abs=1e-3)
    assert result.standard_errors().isfinite().all()


def test_an_event_that_never_follows_one_action_runs_off_alone():
    panel = observing(np.arange(400) % 2)
    panel = replace(panel, outcomes={"y": panel.outcomes["y"] * panel.action[:, 0]})
    model = with_outcome(lambda t, x, a: D.Bernoulli(logits=t.m + t.b * a["1"]), ["m", "b"])
    with pytest.warns(ddc.DegenerateFitWarning, match="no finite estimate of 'm'.*'b'"):
        result = ddc.estimate(model, panel)
    assert result.converged and result.to_frame().std_error["c"] > 0


def test_an_outcome_identifies_a_feature_that_choices_do_not():
    features = {"c": lambda x, a: a["1"], "m": lambda x, a: a["1"]}
    outcomes = {"y": lambda t, x, a: D.Bernoulli(logits=t.m)}
    model = ddc.Model([ddc.states.LaggedAction()], 2, features, beta=0.9, outcomes=outcomes)
    result = ddc.estimate(model, observing([1, 1, 1, 0] * 50))
    assert float(result.theta[0, 1]) == pytest.approx(np.log(3), abs=1e-7)


def test_types_that_differ_only_in_an_outcome_are_found():
    truth = normal(n_types=2, shared=["c", "s"]).with_parameters({"m": [0, 3]}, [0.7, 0.3])
    result = ddc.estimate(truth, ddc.simulate(truth, 500, 3))
    assert_close(result.theta[:, 1], [0, 3], 0.15)
    assert_close(result.pi, [0.7, 0.3], 0.05)


@pytest.mark.thorough
def test_a_spike_is_not_the_best_optimum():
    y = np.random.default_rng(0).normal(size=(150, 2)) + 2 * (np.arange(150) % 2)[:, None]
    y[0] = 6.0
    model, panel = normal(n_types=2, shared=["c"]), observing(y.ravel(), 2)

    class Both(ddc.starts.Start):
        def proposals(self, setting, rng):
            yield ddc.starts.Proposal([[0, 1, 1.4], [0, 6, 0.05]], [0.99, 0.01])
            yield ddc.starts.Proposal([[0, 0, 1], [0, 2, 1]])

    for screen in (True, False):
        Both.screen = screen
        result = ddc.estimate(model, panel, init=Both(), n_starts=2, max_iter=15)
        assert result.converged and result.theta[:, 2].min() > 0.5
    with pytest.warns(ddc.errors.DDCWarning) as caught:
        ddc.estimate(model, panel, init=[[0, 1, 1.4], [0, 6, 0.05]], max_iter=15)
    assert any("variance of 'y' has collapsed" in str(each.message) for each in caught)


def test_draws_and_means_are_missing_where_there_is_no_distribution():
    model = with_outcome(lambda t, x, a: D.Normal(t.m + x.lag, t.s * a["1"]), {"m": 5.0, "s": 2.0})
    before = torch.get_rng_state()
    panel, again = (ddc.simulate(model, 4000, 4, seed=3) for _ in range(2))
    y, works = panel.outcomes["y"], panel.action[:, 0] == 1
    assert torch.equal(before, torch.get_rng_state()) and torch.equal(y.isfinite(), works)
    assert torch.equal(y[works], again.outcomes["y"][works])
    assert stats.kstest((y - panel.state)[works], stats.norm(5, 2).cdf).pvalue > 0.01
    result = ddc.estimate(model, panel)
    means = torch.tensor(result.predict().outcomes["y"].to_numpy())
    assert means[~works].isnan().all()
    assert_close(means[works], result.theta[0, 1] + panel.state[works], 1e-12)


def test_a_forecast_uses_earlier_outcomes_only():
    truth = normal(n_types=2, shared=["c", "s"]).with_parameters({"m": [0, 2]}, [0.7, 0.3])
    result = ddc.estimate(truth, ddc.simulate(truth, 200, 2), n_starts=1)
    _, means, sigmas = result.theta.T.numpy()
    first = result.panel.outcomes["y"][::2, None].numpy()
    joint = result.pi.numpy() * stats.norm.pdf(first, means, sigmas)
    found = result.predict().outcomes["y"].to_numpy(copy=True)
    assert_close(found[::2], [result.pi.numpy() @ means] * 200, 1e-9)
    assert_close(found[1::2], joint @ means / joint.sum(1), 1e-9)


def test_loading_tells_another_outcome(tmp_path):
    ddc.estimate(normal(), observing(np.arange(40.0))).save(tmp_path / "fit")
    other = with_outcome(lambda t, x, a: D.Laplace(t.m, t.s), {"m": 0.0, "s": 1.0})
    with pytest.raises(FileError, match="outcomes or moves"):
        ddc.load(tmp_path / "fit", other)


@pytest.mark.parametrize(
    ("formula", "y", "error", "message"),
    [
        (lambda t, x, a: D.Normal(0.0, t.m), 1.0, ModelError, "scale must be positive"),
        (lambda t, x, a: t.m, 1.0, ModelError, "Return a distribution"),
        (lambda t, x, a: D.Poisson(t.m.exp()), 0.5, PanelError, "cannot give, in row 0"),
        (lambda t, x, a: D.LogNormal(t.m, 1.0), -1.0, PanelError, "cannot give"),
        (lambda t, x, a: D.Beta(t.m.exp(), 1.0), 0.0, PanelError, "on the edge"),
        (lambda t, x, a: D.Gamma(t.m.exp(), 1.0), 0.0, PanelError, "on the edge"),
        (lambda t, x, a: D.Normal(t.m, 1.0), np.nan, PanelError, "missing in every row"),
        (lambda t, x, a: D.Normal(t.m[:, None], 1.0), 1.0, ModelError, "batch shape"),
    ],
)
def test_slips(formula, y, error, message):
    with pytest.raises(error, match=message):
        ddc.estimate(with_outcome(formula, ["m"]), observing([y] * 40))


def test_a_panel_without_the_column_is_refused():
    with pytest.raises(PanelError, match="which the panel lacks"):
        owners()(ddc.simulate(owners(outcomes=False), 5, 3))


def test_a_markets_outcome_must_not_depend_on_the_player():
    model = with_outcome(lambda t, x, a: D.Normal(t.m * a["1"], 1.0), ["m"], n_players=2)
    with pytest.raises(ModelError, match="depends on the player"):
        model(ddc.simulate(model, 10, 3))


@torch.no_grad()
def test_a_climb_can_stop_once_a_variance_has_collapsed():
    y = np.random.default_rng(0).normal(size=300)
    y[:2] = 6.0
    problem = Problem(normal(n_types=2, shared=["c"]), observing(y, 2), "conditional")
    theta = torch.tensor([[0, 0, 1], [0, 6, 0.05]], dtype=torch.float64)
    start = (fit_pooled(problem).moments, problem.model.constraints, theta, theta[:, :1])
    early, late = (maximise(*start, until_collapsed=stop) for stop in (True, False))
    assert early.mixture.collapsed and late.mixture.collapsed
    assert early.theta[1, 2] > 1000 * late.theta[1, 2]
