"""Paths and counterfactuals under each family of shocks, and the mean accepted wage.

Values are held against closed forms and simulations, and errors against finite differences of
whole counterfactuals.
"""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from cases import assert_close
from scipy.stats import norm

import ddc_torch as ddc
from ddc_torch.counterfactuals import experiment
from ddc_torch.errors import OptionError
from ddc_torch.shocks import Logit, NestedLogit, Normal, Wage
from ddc_torch.shocks.normal import family

S, Free = ddc.states, ddc.Free
pytestmark = pytest.mark.filterwarnings("error::ddc_torch.errors.DDCWarning")
CHAIN = np.array([[0.7, 0.2, 0.1], [0.2, 0.6, 0.2], [0.1, 0.3, 0.6]])
Z = {"z": lambda x, a: x.z}


def close(frame, other, tol):
    assert_close(np.array(frame, float), np.array(other, float), tol)


def offer(**options):
    return Wage("pay", lambda t, x: t.level + t.slope * x.z, **options)


def jobs():
    wages = {"farm": offer(error=0.2), "shop": Wage("pay", lambda t, x: 0.3 - t.slope * x.z / 2)}
    return Normal([1.0, Free(0.4), 0.5], wages=wages)


def worker(shocks, *, actions=("home", "farm", "shop"), ages=0, z=None, **options):
    features = {
        "farm": lambda x, a: a["farm"] * (x.z - 2),
        "habit": lambda x, a: a["farm"] * (x.lag == 1),
    }
    theta = {"farm": 0.5, "habit": 0.6}
    if options.get("n_players"):
        features["rival"], theta["rival"] = lambda x, a: -a["farm"] * a.rivals("farm"), 0.7
    theta |= {"level": 0.1, "slope": 0.3} if getattr(shocks, "wages", None) else {}
    states = [S.Period("age", 1, ages)] if ages else []
    states += [S.LaggedAction("lag"), z or S.Markov("z", CHAIN, [0.0, 1.0, 2.0])]
    options |= {"theta": [*theta.values()]} if shocks == Logit() else {"parameters": theta}
    return ddc.Model(states, actions, features, shocks=shocks, beta=0.8, **options)


def two_types(model):
    theta = model.theta.detach()
    return model.with_parameters(torch.cat([theta, 1.3 * theta]), [0.6, 0.4])


def pair(**options):
    shocks = Normal([1.0, Free(0.5)], wages={"farm": offer(error=0.2, worth=Free(1.2), logs=True)})
    return worker(shocks, actions=("home", "farm"), **options)


def test_accepted_wages_and_welfare_have_their_closed_form():
    """With a wage in logs and two actions, selection is Heckman's."""
    z, lag, spread, ages = np.arange(3.0), np.arange(2.0)[:, None], np.hypot(1, 0.6), 4

    def course(subsidy):
        values, leads = np.zeros((2, 3)), []
        for _ in range(ages):
            home, farm = 0.8 * values @ CHAIN.T
            farm = farm + 0.5 * (z - 2) + 0.6 * lag + 1.2 * (0.1 + 0.3 * z) + subsidy
            leads.insert(0, lead := (farm - home) / spread)
            values = home + spread * (lead * norm.cdf(lead) + norm.pdf(lead))
        mass, rows, loading = np.array([[0, 1.0, 0], [0, 0, 0]]), [], 1.2 * 0.25 / spread
        for lead in leads:
            works = mass * norm.cdf(lead)
            logs = works * (0.1 + 0.3 * z) + mass * loading * norm.pdf(lead)
            levels = mass * np.exp(0.1 + 0.3 * z + 0.125) * norm.cdf(lead + loading)
            rows.append([works.sum(), logs.sum() / works.sum(), levels.sum() / works.sum()])
            mass = np.stack([(mass - works).sum(0), works.sum(0)]) @ CHAIN
        return np.array(rows).T.flatten(), values[0, 1]

    start, names = {"age": 1, "lag": "home", "z": 1}, ["farm", "pay", "exp(pay)"]
    found = ddc.counterfactual(
        pair(ages=ages), utility=lambda x, a: 0.4 * a["farm"], start=start, money="worth.farm"
    )
    (before, old), (after, new) = course(0), course(0.4)
    close(found.path.loc[names, ["before", "after"]], np.c_[before, after], 1e-10)
    close(found.welfare.loc["all", "change"], (new - old) / 1.2, 1e-10)
    close(ddc.paths(pair(ages=ages), start=start).path.loc[names, "mean"], before, 1e-10)


def pretended(model, panel, **options):
    """A result at the model's own parameters, with a covariance that mixes them all."""
    with warnings.catch_warnings(action="ignore"):
        result = ddc.estimate(model, panel, init=model, max_iter=1, **options)
    fields = {name: vars(result)[name] for name in result.__dataclass_fields__}
    fitted = result.model.with_parameters(model.theta.detach(), model.pi.detach())
    return type(result)(
        **fields | {"model": fitted, "theta": model.theta.detach(), "pi": model.pi.detach()}
    )


def slopes_and_differences(model, **options):
    """The derivative of every output along each type's θ, and the same from whole solutions."""
    trial = ddc.counterfactual(model, **options)._experiment
    trial = trial.in_the_end() if options.get("n_periods") == 1 else trial
    theta, base = trial.theta, trial.baseline
    direction = torch.from_numpy(np.random.default_rng(0).uniform(0.5, 1.5, theta.shape))

    def at(step):
        other = ddc.counterfactual(model, **options)._experiment
        other = other.at(theta + step * direction, base.shares, base.logits)
        other = other.in_the_end() if options.get("n_periods") == 1 else other
        return torch.cat([other.outputs, other.population.shares[:, None]], 1)

    with torch.no_grad():
        slopes = torch.tensordot(direction, trial.slopes(torch.ones_like(theta).bool()), 2)
        return slopes, (at(1e-5) - at(-1e-5)) / 2e-5


CORRELATED = [[1, 0, 0], [0, 1, Free(0.4)], [0, 0.4, 1]]
REAL = S.Continuous("z", rho=0.6, sigma=0.4, intercept=0.4, degree=4)
MODELS = {
    "scale": lambda **o: worker(Logit(Free(1.4)), **o),
    "nests": lambda **o: worker(NestedLogit({"work": ["farm", "shop"]}, Free(0.6)), **o),
    "probit": lambda **o: worker(Normal([1.0, 0.8, Free(0.7)], CORRELATED, points=128), **o),
    "jobs": lambda **o: worker(jobs(), **o),
    "pair": pair,
}
SETTINGS = {
    "for ever": ({}, {}),
    "long run": ({}, {"n_periods": 1, "during": None}),
    "life": ({"ages": 3}, {"start": {"age": 1, "lag": "home", "z": 1}}),
    "game": ({"n_players": 2}, {}),
    "real": ({"z": REAL}, {"start": {"lag": "home", "z": 0.77}}),
    "real game": ({"z": REAL, "n_players": 2}, {"start": {"lag": "home", "z": 0.77}}),
}
QUICK = {
    ("jobs", "life"),
    ("nests", "game"),
    ("scale", "real"),
    ("pair", "real game"),
    ("pair", "long run"),
    ("probit", "for ever"),
}


@pytest.mark.parametrize(
    ("name", "setting"),
    [
        pytest.param(name, setting, marks=[] if (name, setting) in QUICK else pytest.mark.thorough)
        for name in MODELS
        for setting in SETTINGS
        # A quadrature at each of a game's points would take minutes.
        if name not in ("probit", "jobs")
        or "real" not in setting
        or (name, setting) == ("jobs", "real")
    ],
)
def test_derivatives_equal_finite_differences(name, setting):
    declared, asked = SETTINGS[setting]
    model = MODELS[name](**declared)
    change = {"theta": {"habit": 0.2}, "during": [1], "n_periods": 3, "measures": Z}
    with warnings.catch_warnings(action="ignore"):
        slopes, differences = slopes_and_differences(model, **change | asked)
    assert differences.abs().max() > 0.05
    assert_close(slopes, differences, 2e-4 if name in ("jobs", "probit") else 1e-6)


@pytest.mark.parametrize("name", ["nests", "pair"])
def test_derivatives_go_through_a_panels_posteriors(name):
    model = two_types(MODELS[name]())
    change = {"theta": {model.names[-1]: 0.9}, "start": ddc.simulate(model, 40, 4), "n_periods": 2}
    assert_close(*slopes_and_differences(model, **change), 1e-6)


def test_derivatives_hold_on_a_grid_that_draws_integrate(monkeypatch):
    start = {"age": 1, "lag": "home", "z": 1}
    exact = ddc.paths(worker(jobs(), ages=3), start=start).path["mean"]
    monkeypatch.setattr(family, "_SMALL_GRID", 0)
    monkeypatch.setattr(family, "_SMOOTH_STATES", 0)
    model = worker(jobs(), ages=3)
    assert model.shocks.has_draws
    close(ddc.paths(model, start=start).path["mean"], exact, 0.02)
    assert_close(*slopes_and_differences(model, theta={"habit": 0.2}, start=start), 1e-4)


def test_the_adjoint_gives_the_same_slopes(monkeypatch):
    trial = ddc.counterfactual(pair(z=REAL), theta={"level": 0.3}, start={"lag": 0, "z": 0.7})
    trial = trial._experiment.without_paths()
    free = torch.ones_like(trial.theta).bool()
    with torch.no_grad():
        by_columns = trial.slopes(free)
        monkeypatch.setattr(experiment, "prefers_adjoint", lambda *_: True)
        assert_close(trial.slopes(free), by_columns, 1e-8)


@pytest.fixture(scope="module")
def fitted():
    model = worker(jobs(), ages=4)
    panel = ddc.simulate(model, 300, 4, start={"age": 1, "lag": "home", "z": 1})
    with warnings.catch_warnings(action="ignore"):
        return ddc.estimate(model, panel, init=model)


@pytest.mark.thorough
def test_the_error_of_a_mean_wage_is_that_of_the_ratio(fitted):
    def at(theta):
        model = fitted.model.with_parameters(theta)
        found = ddc.counterfactual(model, theta={"sd.farm": 0.6}, start=fitted.panel, money="farm")
        return np.append(found.path["change"], found.welfare.loc["all", "change"])

    steps = 1e-5 * torch.eye(fitted.theta.shape[1], dtype=torch.float64)
    slopes = np.array([(at(fitted.theta + h) - at(fitted.theta - h)) / 2e-5 for h in steps])
    errors = np.sqrt(np.einsum("ak,ab,bk->k", slopes, fitted.covariance().numpy(), slopes))
    found = ddc.counterfactual(fitted, theta={"sd.farm": 0.6}, start=fitted.panel, money="farm")
    close(np.append(found.path["se"], found.welfare.loc["all", "se"]), errors, 1e-5)
    names = ["pay", "pay.farm", "pay.shop", "exp(pay)", "exp(pay.farm)", "exp(pay.shop)"]
    assert found.path.index.unique("measure").tolist()[3:] == names


@pytest.mark.parametrize(
    "model",
    [two_types(worker(jobs(), ages=4)), pair(n_players=2), pair(ages=4, z=REAL)],
    ids=["types", "game", "real"],
)
def test_a_true_model_predicts_accepted_wages_and_transitions(model):
    start = {"lag": "home", "z": 1} | ({"age": 1} if model.has_horizon else {})
    panel = ddc.simulate(model, 10_000, 4, start=start)
    result = pretended(model, panel.select(np.arange(10_000) < 100), initial_state="conditional")
    wages = result.fit_outcomes(panel)
    for table in (wages, result.fit_transitions(panel)):
        assert ((table.observed - table.predicted).abs() <= 4 * table.std_error).all()
    assert wages.std_error.max() < 0.05 and len(wages) == (
        24 if model.n_types > 1 else 8 * model.n_players
    )
    if model.n_types > 1:
        means = ddc.paths(model, start=start, by="age").path["mean"]
        close(means["pay"], wages.loc[("pay", "all"), "predicted"], 1e-9)
        seen = wages.loc[("exp(pay)", "farm"), "predicted"]
        close(means["exp(pay.farm)"] * np.exp(0.02), seen, 1e-9)


def test_a_wage_that_nobody_accepts_has_no_mean(fitted):
    ban = {"available": lambda x, a: (a != "shop") | (x.age > 1), "start": fitted.panel}
    found = ddc.counterfactual(fitted, **ban)
    path = found.path
    assert path.loc[("pay.shop", 0)].isna().tolist() == [False, True, True, True]
    assert path.isna().any(axis=1).sum() == 2
    close(path.loc[("pay", 0), "after"], path.loc[("pay.farm", 0), "after"], 1e-12)
    assert "pay.shop" in repr(found) and found.to_latex() and found.plot().axes


@pytest.mark.parametrize("setting", ["for ever", "game", "real"])
def test_other_shocks_are_those_of_a_model_that_has_them(setting):
    declared, asked = SETTINGS[setting]
    asked = {"start": {"lag": "home", "z": 1}, "n_periods": 3} | asked
    families = [Logit(), NestedLogit({"work": ["farm", "shop"]}, 0.6), Logit(Free(1.4))]
    for old, new in ((0, 1), (2, 0)):
        before, after = (worker(families[k], **declared) for k in (old, new))
        with warnings.catch_warnings(action="ignore"):
            found = ddc.counterfactual(before, shocks=families[new], **asked)
            close(
                found.path["after"],
                ddc.paths(after, **asked).path["mean"],
                1e-3 if "z" in declared else 1e-8,
            )
        if setting == "for ever":
            gain = (ddc.solve(after).values - ddc.solve(before).values)[0, 1].item()
            close(found.welfare.loc["all", "change"], gain, 1e-8)


def test_other_shocks_follow_the_estimate(fitted):
    """A tax of a fifth on a wage is a fall of its mean log, but for the wage that is reported."""
    taxed = {"farm": offer(error=0.2, worth=0.8), "shop": jobs().wages["shop"]}
    lower = taxed | {"farm": Wage("pay", lambda t, x: t.level + t.slope * x.z + np.log(0.8))}
    first, second = (
        ddc.counterfactual(fitted, shocks=Normal([1.0, sd, 0.5], wages=wages), start=fitted.panel)
        for sd, wages in ((Free(3.0), taxed), (lambda t: t["sd.farm"], lower))
    )
    close(first.path.loc["farm"], second.path.loc["farm"], 1e-7)
    close(first.welfare, second.welfare, 1e-7)
    close(
        0.8 * first.path.loc["exp(pay.farm)", "after"],
        second.path.loc["exp(pay.farm)", "after"],
        1e-7,
    )
    assert isinstance(
        ddc.simulate(second.after, 5, 2, start={"age": 1, "lag": 0, "z": 1}).to_frame(),
        pd.DataFrame,
    )


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"shocks": Logit()}, "Keep the same ones"),
        ({"shocks": "probit"}, "Give a family"),
        ({"shocks": Normal(Free(1.0), wages=jobs().wages)}, "no estimate"),
        ({"beta": 0.5, "measures": {"pay": Z["z"]}}, "another name"),
        ({"theta": {"sd.farm": -1.0}}, "Give one from"),
    ],
)
def test_senseless_changes_are_refused(fitted, options, words):
    with pytest.raises(OptionError if "theta" not in options else ddc.DDCError, match=words):
        ddc.counterfactual(fitted, start=fitted.panel, **options)


def test_demand_under_a_nested_logit_is_that_of_its_solutions():
    prices = {"mean": [1.0, 1.2, 0.9], "persistence": 0.5, "shock_covariance": 0.01}
    shocks = NestedLogit({"top": ["a", "b"]}, Free(0.6))
    model = ddc.models.BrandChoice(["a", "b", "c"], prices, 0.9, n_grid=2, shocks=shocks)
    model = model.with_parameters({"price": -2.0, "repeat": 1.0, "brand_a": 0.3})
    result = ddc.estimate(model, ddc.simulate(model, 400, 15), init=model)

    def taxed(theta):
        other = result.model.with_parameters(theta)
        shift = other.with_parameters(
            {"brand_a": theta[0, 0] + 0.1 * theta[0, model.names.index("price")]}
        )
        return (ddc.solve(shift).shares - ddc.solve(other).shares)[0].numpy()

    steps = 1e-5 * torch.eye(result.theta.shape[1], dtype=torch.float64)
    slopes = np.array([(taxed(result.theta + h) - taxed(result.theta - h)) / 2e-5 for h in steps])
    errors = np.sqrt(np.einsum("ak,ab,bk->k", slopes, result.covariance().numpy(), slopes))
    shares = ddc.demand.price_change(result, add={"a": 0.1}).shares.loc["all"]
    close(shares[["change", "change_std_error"]], np.c_[taxed(result.theta), errors], 1e-7)
