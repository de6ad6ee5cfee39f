"""Predictions, resampling and checks of the data, where wages are seen only if accepted."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.stats import norm

import ddc_torch as ddc
from ddc_torch.errors import ModelError
from ddc_torch.inference.resampling.resimulate import resimulate
from ddc_torch.shocks import Logit, Normal, Wage

ERROR = 0.2
CHAIN = ddc.states.Markov("z", [[0.7, 0.2, 0.1], [0.2, 0.6, 0.2], [0.1, 0.2, 0.7]])


def offers(*states, home=1.0, error=ERROR, logs=True, **options):
    wage = Wage("log_wage", lambda theta, x: theta.level + theta.slope * x.z, error, logs=logs)
    return ddc.Model(
        states or [CHAIN],
        ["home", "work"],
        {"leisure": lambda x, a: a["home"]} | options.pop("features", {}),
        beta=0.8,
        parameters={"level": 0.0, "slope": 0.0},
        shocks=Normal([home, ddc.Free(0.5)], wages={"work": wage}, points=16),
        **options,
    ).with_parameters({"leisure": 1.0, "level": 0.5, "slope": 0.4})


def heckman(theta, panel):
    """Return each row's log-likelihood, its choice's probability, and the mean accepted wage."""
    (leisure, level, slope, sd), works = theta, panel.action[:, 0].numpy() == 1
    mean, seen = level + slope * panel.state.numpy(), panel.outcomes["log_wage"].numpy()
    index, total = (mean - leisure) / np.hypot(1, sd), np.hypot(sd, ERROR)
    chosen, offer = (
        norm.cdf(np.where(works, index, -index)),
        mean + (sd / total) ** 2 * (seen - mean),
    )
    given = norm.logcdf((offer - leisure) / np.hypot(1, sd * ERROR / total))
    loglik = np.where(np.isnan(seen), np.log(chosen), norm.logpdf(seen, mean, total) + given)
    accepted = mean + sd**2 / np.hypot(1, sd) * norm.pdf(index) / norm.cdf(index)
    return loglik, chosen, np.where(works, accepted, np.nan)


def with_wages(panel, change):
    return replace(panel, outcomes={"log_wage": change(panel.outcomes["log_wage"])})


def every(count, value):
    return lambda wage: wage.where(wage.isnan() | (torch.arange(len(wage)) % count > 0), value)


@pytest.fixture(scope="module")
def fit():
    return ddc.estimate(offers(), with_wages(ddc.simulate(offers(), 200, 4), every(5, torch.nan)))


def test_predicted_wages_are_accepted_ones_weighted_by_earlier_rows_and_the_choice():
    model = offers(n_types=2, shared=["leisure", "slope"]).with_parameters({"level": [0.0, 1.2]})
    panel = with_wages(ddc.simulate(model, 100, 4), every(5, torch.nan))
    result = ddc.estimate(model, panel, init=model, n_starts=1, initial_state="conditional")
    by_type = np.array([heckman(theta, panel) for theta in result.theta.numpy()])
    loglik, chosen, accepted = by_type.swapaxes(0, 1).reshape(3, 2, 100, 4)
    earlier = result.pi.numpy()[:, None, None] * np.exp(loglik.cumsum(2) - loglik)
    prediction, weights = result.predict(), earlier * chosen
    expected = (weights * accepted).sum(0) / weights.sum(0)
    np.testing.assert_allclose(prediction.outcomes["log_wage"], expected.ravel(), 1e-9)
    np.testing.assert_allclose(prediction.outcomes_by_type.T, accepted.reshape(2, -1), 1e-9)
    forecast = prediction.choices.to_numpy()[np.arange(400), panel.action[:, 0]]
    np.testing.assert_allclose(forecast, (weights.sum(0) / earlier.sum(0)).ravel(), 1e-9)
    joint = result.pi.numpy()[:, None] * np.exp(loglik.sum(2))
    np.testing.assert_allclose(prediction.types.T, joint / joint.sum(0), 1e-8)
    np.testing.assert_allclose(prediction.unit_loglik, np.log(joint.sum(0)), 1e-9)


def test_the_outer_product_adds_a_wages_score_to_its_choices(fit):
    theta, steps = fit.theta[0].numpy(), 1e-6 * np.eye(4)
    ahead, behind = ([heckman(theta + s * h, fit.panel)[0] for h in steps] for s in (1, -1))
    scores = (np.array(ahead) - behind) / 2e-6
    np.testing.assert_allclose(fit.covariance("bhhh"), np.linalg.inv(scores @ scores.T), 1e-5)
    assert not fit.warnings


def test_a_batch_of_bootstrap_draws_is_as_their_own_panels(fit):
    batch, alone = (ddc.bootstrap(fit, 2, transitions=t) for t in (None, lambda _: offers()))
    torch.testing.assert_close(batch.theta, alone.theta, rtol=0, atol=1e-6)


@pytest.mark.parametrize("off_grid", [False, True])
def test_resimulated_wages_are_selected_and_as_often_missing(off_grid):
    z = ddc.states.AR1("z", 0.5, 0.5, n=3, interpolate=True)
    entry = {"entry": lambda x, a: a["work"] * x.last}
    model = offers(ddc.states.LaggedAction("last"), z, features=entry, n_types=2)
    model = model.with_parameters({"entry": 1.0, "level": [-0.5, 0.5], "sd.work": [0.4, 1.0]})
    panel = with_wages(ddc.simulate(model, 5000, 4), every(4, torch.nan))
    exact = {"z": model.space.value("z", panel.state)} if off_grid else {}
    rng, panel = np.random.default_rng(1), replace(panel, exact=exact)
    drawn = resimulate(ddc.solve(model), panel, "stationary", rng)
    for m in range(2):
        wages = []
        for each in (panel, drawn):
            assert each.outcomes["log_wage"][each.action[:, 0] == 0].isnan().all()
            works = (each.action[:, 0] == 1) & (each.true_types[each.unit] == m)
            wages.append(each.outcomes["log_wage"][works])
        assert wages[1].isnan().double().mean() == pytest.approx(0.25, abs=0.03)
        assert wages[1].nanmean() == pytest.approx(float(wages[0].nanmean()), abs=0.05)
        assert len(wages[1]) == pytest.approx(len(wages[0]), rel=0.1)


def test_choices_along_observed_paths_have_each_types_scale():
    z = ddc.states.AR1("z", 0.5, 0.5, n=3, interpolate=True)
    features, shocks = {"pay": lambda x, a: a["1"]}, Logit(ddc.Free(1.0))
    model = ddc.Model([z], 2, features, beta=0.5, shocks=shocks, theta=[[1, 0.5], [1, 3]])
    panel = ddc.simulate(model, 4000, 3)
    panel = replace(panel, exact={"z": model.space.value("z", panel.state)})
    drawn = resimulate(ddc.solve(model), panel, "conditional", np.random.default_rng(1))
    for m, scale in enumerate([0.5, 3]):
        share = drawn.action[drawn.true_types[drawn.unit] == m].double().mean()
        assert share == pytest.approx(1 / (1 + np.exp(-1 / scale)), abs=0.025)


def test_wages_may_be_missing_in_every_row(fit):
    model = offers(fixed={"leisure": 1.0, "sd.work": 0.5})
    panel = with_wages(fit.panel, lambda wage: wage * torch.nan)
    result = ddc.estimate(model, panel, initial_state="conditional")
    assert result.loglik == pytest.approx(heckman(result.theta[0].numpy(), panel)[0].sum())
    assert result.converged and not result.warnings
    assert result.standard_errors().isfinite().all()
    assert torch.equal(
        torch.tensor(result.predict().outcomes.notna().to_numpy()), panel.action == 1
    )


@pytest.mark.parametrize("logs", [False, True])
@pytest.mark.parametrize("unit", [10, 20_000])
def test_wages_in_levels_are_noticed(fit, logs, unit):
    def codes(change):
        return [f.code for f in with_wages(fit.panel, change).check(offers(logs=logs)).findings]

    assert codes(lambda wage: unit * wage.exp()) == ["wage_in_levels"]
    assert codes(lambda wage: np.log(unit) + wage) == []


@pytest.mark.parametrize(
    ("change", "code"),
    [
        (every(7, 0.0), "coded_outcome"),
        (every(7, -99.0), "stray_wage"),
        (lambda wage: 10 * wage.exp(), "wage_in_levels"),
    ],
)
def test_an_estimate_reports_miscoded_wages(fit, change, code):
    with pytest.warns(ddc.DataWarning):
        result = ddc.estimate(offers(), with_wages(fit.panel, change))
    assert code in [finding.code for finding in result.findings]


def test_a_likelihood_with_a_step_is_refused(fit):
    model = offers(home=0.0, error=0.0)
    panel = ddc.simulate(model, 100, 2)
    assert panel.outcomes["log_wage"].nan_to_num(9).min() > 1
    with pytest.raises(ModelError, match="reservation wage"):
        ddc.estimate(model, panel)
    assert model(with_wages(panel, lambda wage: wage * torch.nan)).isfinite()
