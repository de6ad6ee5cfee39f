"""Paths from a panel whose first states are not seen in full, against a sum over all paths."""

import itertools
import warnings

import numpy as np
import pytest
import torch
from fine_paths import delta_errors

import ddc_torch as ddc
from ddc_torch.counterfactuals.initial_conditions.start import panel_start
from ddc_torch.counterfactuals.primitives import Baseline
from ddc_torch.errors import OptionError, PanelError

S = ddc.states
CHAIN = np.array([[0.7, 0.3], [0.4, 0.6]])
WRONG = np.array([[0.9, 0.1], [0.2, 0.8]])
LEVELS = torch.arange(3.0, dtype=torch.float64)
MEASURES = {"cans": lambda x, a: x.cans, "sale": lambda x, a: x.sale}
ROLES = {"unit": "unit", "time": "time", "action": "action"}


def tilted(theta, x):
    return ((theta.tilt - x.sale[:, None]) * LEVELS).softmax(-1)


def shoppers(first, n_types=1):
    states = [
        S.Stock("cans", 3, {"buy": 2}, {-1: 0.6, 0: 0.4}, hidden=True, first=first),
        S.Markov("sale", CHAIN),
    ]
    features = {
        "price": lambda x, a: a["buy"] * (x.sale - 2),
        "empty": lambda x, a: -a["wait"] * (x.cans == 0),
    }
    options = {} if first is None else {"parameters": {"tilt": 0.5}}
    model = ddc.Model(states, ["wait", "buy"], features, beta=0.8, **options)
    return model.with_parameters(
        [[1.0, 3.0], [0.3, 1.0]][:n_types], [0.6, 0.4] if n_types > 1 else None
    )


def first_cans(model, frame, seen_choices=True):
    """Return the mean first inventory over the units, by enumerating each one's paths."""
    ccp = ddc.solve(model).ccp.numpy().reshape(model.n_types, 3, 2, 2)
    moves = np.zeros((2, 3, 3))
    for action, cans in np.ndindex(2, 3):
        after = min(cans + 2 * action, 2)
        np.add.at(moves[action, cans], [max(after - 1, 0), after], [0.6, 0.4])
    means = []
    for _, rows in frame.groupby("unit"):
        sale, action = rows.sale.to_numpy(int), (rows.action == "buy").to_numpy(int)
        joint = np.zeros(3)
        for m, share in enumerate(model.pi.tolist()):
            if "tilt" in model.names:
                first = np.exp((model.theta[m, 2].item() - sale[0]) * np.arange(3))
                first /= first.sum()
            else:
                chain = np.einsum("csa,acd,st->csdt", ccp[m], moves, CHAIN).reshape(6, 6)
                first = np.linalg.matrix_power(chain, 500)[0].reshape(3, 2)[:, sale[0]]
            for path in itertools.product(range(3), repeat=len(rows) if seen_choices else 1):
                path, chance = np.array(path), share * first[path[0]]
                if seen_choices:
                    chance *= ccp[m, path, sale, action].prod()
                    chance *= moves[action[:-1], path[:-1], path[1:]].prod()
                joint[path[0]] += chance
        means.append(joint @ np.arange(3) / joint.sum())
    return np.mean(means)


def in_period_0(source, panel, name="cans", measures=MEASURES):
    return ddc.paths(source, start=panel, measures=measures, n_periods=2).path.loc[(name, 0)]


@pytest.mark.parametrize("n_types", [1, 2])
@pytest.mark.parametrize("first", [None, tilted], ids=["stationary", "first"])
def test_a_hidden_stock_begins_with_its_posterior(first, n_types):
    model = shoppers(first, n_types)
    panel = ddc.simulate(model, 25, 4)
    expected = first_cans(model, panel.to_frame(model))
    assert in_period_0(model, panel)["mean"] == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("first", [None, tilted], ids=["stationary", "first"])
def test_the_errors_count_how_the_posterior_moves(first):
    model = shoppers(first)
    panel = ddc.simulate(model, 600, 6)
    with warnings.catch_warnings(action="ignore"):
        result = ddc.estimate(model, panel, init=model)

    def mean_at(theta):
        return np.array([in_period_0(model.with_parameters(theta[None]), panel)["mean"]])

    covariance = np.asarray(result.covariance("sandwich"))
    size = len(model.names)
    expected = delta_errors(mean_at, result.theta[0].numpy(), covariance[:size, :size])
    assert in_period_0(result, panel)["std_error"] == pytest.approx(expected[0], rel=1e-4)


@pytest.mark.parametrize("first", [None, tilted], ids=["stationary", "first"])
def test_the_prior_is_before_any_choice(first):
    model = shoppers(first, 2)
    panel = ddc.simulate(model, 25, 4)
    at, _ = panel_start(panel, model, None)
    population = at(Baseline.of(ddc.solve(model), model.pi.detach()))
    mass = population.placed(population.prior()).sum((0, 2))
    expected = first_cans(model, panel.to_frame(model), seen_choices=False)
    assert float(mass @ LEVELS) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("first", [None, tilted], ids=["stationary", "first"])
def test_units_begin_in_a_state_that_is_known(first):
    model = shoppers(first)
    frame = ddc.simulate(model, 25, 4).to_frame(model)
    lacking = (frame.unit == 0) | ((frame.unit < 8) & (frame.time == 0))
    holed = frame.assign(sale=frame.sale.mask(lacking))
    panel = ddc.Panel.from_frame(holed, **ROLES, model=model, missing="integrate")
    # `first` is not the law of a later period.
    kept = frame[~lacking] if first is None else frame[frame.unit >= 8]
    assert in_period_0(model, panel)["mean"] == pytest.approx(first_cans(model, kept), abs=1e-8)


def test_the_lag_of_misreported_choices_has_its_posterior():
    features = {"stay": lambda x, a: a["in"] * (2 * x.lag - 1.2)}
    model = ddc.Model(
        [S.LaggedAction()], ["out", "in"], features, beta=0.8, theta=[1.0], misreport=WRONG
    )
    frame = ddc.simulate(model, 30, 4).to_frame(model)[[*ROLES]]
    panel = ddc.Panel.from_frame(frame, **ROLES, model=model)
    ccp, means = ddc.solve(model).ccp[0].numpy(), []
    for reports in panel.action.view(30, -1).numpy():
        later = np.ones(2)
        for report in reports[::-1]:
            later = ccp @ (WRONG[:, report] * later)
        joint = np.linalg.matrix_power(ccp, 500)[0] * later
        means.append(joint[1] / joint.sum())
    found = in_period_0(model, panel, "lag", {"lag": lambda x, a: x.lag})
    assert found["mean"] == pytest.approx(np.mean(means), abs=1e-8)


def test_a_panel_without_a_known_state_is_no_start():
    states = [S.Markov("a", CHAIN), S.Markov("b", CHAIN)]
    model = ddc.Model(states, 2, {"c": lambda x, a: a["1"] * (x.a + x.b)}, beta=0.8)
    frame = ddc.simulate(model, 5, 2).to_frame(model)
    frame = frame.assign(a=frame.a.mask(frame.time == 0), b=frame.b.mask(frame.time == 1))
    panel = ddc.Panel.from_frame(frame, **ROLES, model=model, missing="integrate")
    with pytest.raises(PanelError, match="no row shows the whole state"):
        ddc.paths(model, start=panel)


def test_a_stationary_first_state_is_refused_beside_continuous_variables():
    def model_with(first):
        stock = S.Stock("cans", 3, {"1": 1}, {-1: 0.5, 0: 0.5}, hidden=True, first=first)
        features = {"c": lambda x, a: a["1"] * (x.cans - 1 + x.sale)}
        return ddc.Model([stock, S.Continuous("sale", 0.5)], 2, features, beta=0.8)

    panel = ddc.simulate(model_with(None), 20, 3)
    with pytest.raises(OptionError, match='Use initial_state="conditional"'):
        ddc.estimate(model_with(None), panel)
    # At θ = 0 the choices say nothing of the stock.
    assert in_period_0(model_with([0.2, 0.3, 0.5]), panel)["mean"] == pytest.approx(1.3)


def test_a_hidden_trait_may_begin_by_the_seen_state():
    states = [S.Markov("sale", CHAIN), S.Trait("cans", range(3), hidden=True, first=tilted)]
    features = {"c": lambda x, a: a["1"] * x.cans}
    model = ddc.Model(states, 2, features, beta=0.8, parameters={"c": 1.0, "tilt": 0.5})
    panel = ddc.simulate(model, 30, 4, start={"sale": np.arange(30) % 2})
    chosen, levels = panel.action.view(30, 4).sum(1, keepdim=True).numpy(), np.arange(3)
    joint = np.exp((0.5 - np.arange(30)[:, None] % 2 + chosen) * levels) / (1 + np.exp(levels)) ** 4
    expected = np.mean(joint @ levels / joint.sum(1))
    assert in_period_0(model, panel)["mean"] == pytest.approx(expected)
