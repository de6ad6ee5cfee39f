"""`ddc.paths` and the tables of fit, against dense arrays with complex-step derivatives."""

import pickle
import warnings

import dense_paths as dense
import numpy as np
import pandas as pd
import pytest
import torch
from cases import assert_close, drifting, duopoly, machines
from scipy.special import softmax
from torch.distributions import Normal

import ddc_torch as ddc
from ddc_torch.errors import OptionError

S = ddc.states
pytestmark = pytest.mark.filterwarnings("error::ddc_torch.errors.DDCWarning")
CHAIN = [[0.7, 0.2, 0.1], [0.2, 0.6, 0.2], [0.1, 0.3, 0.6]]
ACTIONS, AGES, FIRST_AGE = ["home", "farm", "shop", "retire"], 5, 20
NAMES = ("farm", "shop", "habit", "rest", "pay", "sd")
Z = {"z": lambda x, a: x.z}
WORLD = dense.World(
    NAMES,
    ACTIONS,
    lambda t, x, a: utility(t, x.age, x, a),
    lambda t: CHAIN,
    lambda t: 0.9,
    ages=AGES,
    terminal="retire",
)


def close(frame, other, tol):
    assert_close(np.asarray(frame).astype(float), np.array(other), tol)


def utility(t, years, x, a):
    jobs = a["farm"] * (t.farm + t.habit * (x.lag == 1)) + a["shop"] * t.shop * x.z
    return jobs + a["retire"] * t.rest * (years - 6)


def mean_pay(t, x, a):
    return t.pay * x.z + a["shop"] * (1 + t.shop)


def workers(**options):
    states = [S.Period("age", FIRST_AGE, FIRST_AGE + AGES - 1), S.LaggedAction("lag")]
    return ddc.Model(
        [*states, S.Markov("z", CHAIN, [0.0, 1.0, 2.0])],
        ACTIONS,
        utility=lambda t, x, a: utility(t, x.age - FIRST_AGE, x, a),
        parameters=dict(zip(NAMES, [0.3, 0.5, 1.0, 0.3, 0.4, 0.5], strict=True)),
        outcomes={"pay": lambda t, x, a: Normal(mean_pay(t, x, a), t.sd * (a["farm"] + a["shop"]))},
        terminal=["retire"],
        beta=0.9,
        **options,
    )


@pytest.fixture(scope="module")
def fitted():
    """Two types with a covariate and weights. Units begin at three ages, and leave at any."""
    theta = [[0.3, 0.5, 1.0, 0.3, 0.4, 0.5], [-0.5, 1.5, 1.0, 0.3, 0.4, 0.5]]
    truth, rng, frames = workers(theta=theta, pi=[0.6, 0.4]), np.random.default_rng(0), []
    for k, z in enumerate([0.0, 2.0, 1.0]):
        start = {"age": FIRST_AGE + k, "lag": "home", "z": z}
        frame = ddc.simulate(truth, 300, AGES - k, start=start, seed=k).to_frame(truth)
        frames.append(frame.assign(unit=frame.unit + 300 * k))
    frame = pd.concat(frames, ignore_index=True)
    unit = frame.unit.to_numpy()
    frame = frame.assign(urban=rng.integers(2, size=900)[unit], w=rng.uniform(1, 3, 900)[unit])
    frame.loc[(frame.action == "farm") & (rng.random(len(frame)) < 0.5), "pay"] = np.nan
    frame = frame[frame.time < rng.integers(2, 8, 900)[unit]]
    frame = frame.assign(time=frame.time + frame.unit % 2)
    model = workers(n_types=2, shared=NAMES[2:], type_covariates=["urban"])
    roles = {"unit": "unit", "time": "time", "action": "action", "weight": "w"}
    panel = ddc.Panel.from_frame(frame, **roles, model=model)
    with warnings.catch_warnings(action="ignore"):
        return ddc.estimate(model, panel, init={"theta": theta}, tol=1e-9), frame


def first_places(frame):
    first = frame.groupby("unit").first()
    return first, ((first.age - FIRST_AGE) * 4 * 3 + first.z).to_numpy(int)


def test_the_first_states_are_numbered_as_in_the_twin(fitted):
    result, frame = fitted
    assert result.panel.state[result.panel.first_rows].tolist() == first_places(frame)[1].tolist()


@pytest.mark.parametrize("by", [None, "age"])
def test_paths_of_a_panel_equal_the_twins(fitted, by):
    result, frame = fitted
    (first, places), posterior = first_places(frame), result.predict().types.to_numpy()
    delays = (first.age.to_numpy(int) - FIRST_AGE) * (by is not None)
    totals, begun = np.zeros((2, 5, AGES)), np.zeros((2, 1, AGES))
    for m, theta in enumerate(result.theta.numpy()):
        rules = WORLD.at(theta)
        paths = dense.course(rules, rules, [False], AGES, Z)[2][0, :, :, 0].real
        for place, delay, weight in zip(places, delays, first.w * posterior[:, m], strict=True):
            totals[m, :, delay:] += weight * paths[: AGES - delay, :, place].T
            begun[m, :, delay:] += weight
    found = ddc.paths(result, measures=Z, by=by, kind=None)
    close(found.path["mean"], (totals.sum(0) / begun.sum(0)).flatten(), 1e-9)
    close(found.path_by_type.loc[2, "mean"], (totals[1] / begun[1]).flatten(), 1e-9)
    assert found.path.index[0] == ("home", FIRST_AGE if by else 0)
    assert found.path.index.names == ["measure", by or "period"]


def test_errors_by_age_equal_finite_differences(fitted):
    result, _ = fitted
    model = workers(n_types=2, shared=NAMES[2:])
    with warnings.catch_warnings(action="ignore"):
        result = ddc.estimate(model, result.panel, init={"theta": result.theta}, tol=1e-9)

    def at(point):
        other = result.model.unconstrained().with_parameters(
            point[:-2].view(2, -1), pi=point[-2:] / point[-2:].sum()
        )
        return ddc.paths(other, start=result.panel, measures=Z, by="age").to_frame()["mean"]

    point = torch.cat([result.theta.flatten(), result.pi])
    steps = 1e-5 * torch.eye(len(point), dtype=torch.float64)
    slopes = np.array([(at(point + h) - at(point - h)) / 2e-5 for h in steps])
    covariance = result.delta(lambda theta, pi: pi).parameter_covariance.numpy()
    errors = np.sqrt(np.einsum("ak,ab,bk->k", slopes, covariance, slopes).clip(0))
    close(ddc.paths(result, measures=Z, by="age").to_frame()["std_error"], errors, 1e-6)


@pytest.mark.parametrize(
    ("model", "change", "start"),
    [
        (machines(), {"RC": 2.0}, None),
        (drifting(), {"entry": 1.0}, "panel"),
        (duopoly(), {"EC": 0.1}, {"lag": 0, "size": 3}),
    ],
    ids=["types", "hidden", "game"],
)
def test_paths_are_a_counterfactuals_baseline(model, change, start):
    result = ddc.estimate(model, ddc.simulate(model, 400, 15), init=model)
    options = {"start": result.panel if start == "panel" else start, "n_periods": 6}
    frame = ddc.counterfactual(result, theta=change, **options).to_frame()
    found = ddc.paths(result, **options).to_frame()
    assert found.index.equals(frame.index)
    close(found[["mean", "std_error"]], frame[["before", "before_se"]], 1e-8)


def test_a_large_grid_drops_its_blocks_and_gives_the_same_figures(fitted, monkeypatch):
    kept = ddc.paths(fitted[0], measures=Z).to_frame()
    monkeypatch.setattr("ddc_torch.counterfactuals.paths._KEPT_STATES", 0)
    close(ddc.paths(fitted[0], measures=Z).to_frame(), kept, 1e-12)


def test_paths_keep_an_added_payoff():
    options = {"start": {"age": 0}, "n_periods": 5}
    outcome = ddc.counterfactual(machines(), utility=lambda x, a: a["replace"], **options)
    close(ddc.paths(outcome.after, **options).path["mean"], outcome.path["after"], 1e-10)


def twin_of_fit(result, frame, by):
    """Each row's expected choices, pay and pair of choices, from its unit's first state."""
    first, places = first_places(frame)
    logits = result.model.type_logits().detach().numpy()
    prior = softmax(np.c_[np.ones(len(first)), first.urban] @ logits.T, 1)
    choices, pay, pairs = (np.zeros((len(first), AGES, *s)) for s in ([4], [4], [4, 4]))
    for m, theta in enumerate(result.theta.numpy()):
        rules = WORLD.at(theta)
        ccp, mass = dense.solve(rules)[0][0].real, np.eye(len(WORLD.states))[places] * prior[:, [m]]
        for t in range(AGES):
            choices[:, t] += mass @ ccp
            pay[:, t] += mass @ (ccp * WORLD.table(mean_pay, rules.theta)[0])
            ahead = np.einsum("ux,xa,axy->uay", mass, ccp, rules.moves)
            if t + 1 < AGES:
                pairs[:, t + 1] += ahead @ ccp
            mass = ahead.sum(1)
    # Those who have retired count on, while the panel lasts.
    last = frame.groupby("unit").last()
    periods = np.arange(AGES)
    retired = (last.action == "retire").to_numpy()[:, None]
    there = periods <= (last.time - first.time).to_numpy()[:, None]
    there |= retired & (periods + first.time.to_numpy()[:, None] <= frame.time.max())
    steps = periods + (first[by].to_numpy(int) if by else np.zeros(len(first), int))[:, None]
    weights = there * first.w.to_numpy()[:, None]
    return [
        {k: np.tensordot(weights * (steps == k), table, 2) for k in np.unique(steps)}
        for table in (choices, pay, pairs)
    ]


def weighted_mean(rows, values):
    """The mean, and its error as that of a ratio."""
    mean, n = np.average(values, weights=rows.w), len(rows)
    return mean, np.sqrt(((rows.w * (values - mean)) ** 2).sum() * n / (n - 1)) / rows.w.sum(), n


@pytest.mark.parametrize("by", [None, "age", "time"])
def test_tables_of_fit_equal_the_twins(fitted, by):
    result, frame = fitted
    choices, pay, pairs = twin_of_fit(result, frame, by)
    frame = frame.assign(
        step=frame[by] if by else frame.groupby("unit").cumcount(),
        previous=frame.groupby("unit").action.shift(),
    )
    columns = ["predicted", "observed", "std_error", "units"]
    for (action, step), row in result.fit_paths(by=by).iterrows():
        rows, share = frame[frame.step == step], choices[step] / choices[step].sum()
        wanted = [share[ACTIONS.index(action)], *weighted_mean(rows, rows.action == action)]
        close(row[columns], wanted, 1e-9)
    outcomes = result.fit_outcomes(by=by)
    assert outcomes.index.unique("action").tolist() == ["farm", "shop", "all"]
    for (_, action, step), row in outcomes.iterrows():
        rows = frame[(frame.step == step) & ((frame.action == action) | (action == "all"))]
        seen = rows.dropna(subset="pay")
        rates = (seen.groupby("action").w.sum() / rows.groupby("action").w.sum()).reindex(ACTIONS)
        rates = rates.fillna(0).to_numpy()
        wanted = [rates @ pay[step] / (rates @ choices[step]), *weighted_mean(seen, seen.pay)]
        close(row[columns], wanted, 1e-9)
    transitions = result.fit_transitions(by=by)
    assert len(transitions) == 3 * 4 * frame.dropna(subset="previous").step.nunique()
    for (previous, action, step), row in transitions.iterrows():
        rows = frame[(frame.step == step) & (frame.previous == previous)]
        pair = pairs[step][ACTIONS.index(previous)]
        wanted = [
            pair[ACTIONS.index(action)] / pair.sum(),
            *weighted_mean(rows, rows.action == action),
        ]
        close(row[columns], wanted, 1e-9)


def at_truth(model, panel):
    with warnings.catch_warnings(action="ignore"):
        result = ddc.estimate(
            model, panel.select(np.arange(panel.n_units) < 200), init=model, max_iter=1
        )
    fields = {name: vars(result)[name] for name in result.__dataclass_fields__}
    truth = {"model": model, "theta": model.theta.detach(), "pi": model.pi.detach()}
    return type(result)(**fields | truth)


@pytest.mark.parametrize(
    "model", [machines(), drifting(), duopoly()], ids=["no lag", "hidden", "game"]
)
def test_a_true_model_predicts_transitions_across_gaps(model):
    frame = ddc.simulate(model, 30_000, 5).to_frame(model)
    frame = frame[(frame.time != 2) | (frame.unit % 2 == 0)]
    action = [name for name in frame if name.startswith("action")]
    with warnings.catch_warnings(action="ignore"):
        panel = ddc.Panel.from_frame(frame, unit="unit", time="time", action=action, model=model)
        table = at_truth(model, panel).fit_transitions(panel)
    assert ((table.observed - table.predicted).abs() <= 4 * table.std_error + 2e-3).all()
    assert table.std_error.median() < 0.006
    if model.n_players == 1:
        counts = table.xs(model.actions[0], level="action").groupby("period").units.sum()
        assert counts.tolist() == [30_000, 15_000, 15_000, 30_000]


def test_continuous_states_have_paths_and_tables_by_age():
    model = ddc.Model(
        [S.Period("age", 1, 4), S.LaggedAction("lag"), S.Continuous("z", rho=0.7, sigma=0.5)],
        ["home", "work"],
        utility=lambda t, x, a: a["work"] * (t.gain * x.z + t.habit * (x.lag - 0.5)),
        parameters={"gain": 1.0, "habit": 1.0, "sd": 0.3},
        outcomes={"pay": lambda t, x, a: Normal(t.gain * x.z, t.sd * a["work"])},
        beta=0.9,
    )
    frames = [
        ddc.simulate(model, 8000, 5 - age, start={"age": age, "lag": 0, "z": z}, seed=age).to_frame(
            model
        )
        for age, z in ((1, 0.8), (2, -0.5))
    ]
    frame = pd.concat([frames[0], frames[1].assign(unit=frames[1].unit + 8000)])
    panel = ddc.Panel.from_frame(frame, unit="unit", time="time", action="action", model=model)
    result = ddc.estimate(model, panel, init=model)
    for table in (result.fit_outcomes(by="age"), result.fit_transitions(by="age")):
        assert ((table.observed - table.predicted).abs() <= 4 * table.std_error).all()
    found = ddc.paths(result, measures=Z, by="age").path
    close(found["mean"], result.fit_paths(Z, by="age").predicted, 1e-3)
    close(found.loc["z", "mean"], [0.8, *(0.06 / 2 * 0.7 ** np.arange(3))], 1e-3)
    assert (found.loc["work", "std_error"] > 1e-4).all()


def test_reports_show_the_figures(fitted):
    result, _ = fitted
    found = pickle.loads(pickle.dumps(ddc.paths(result, measures={"z_$": Z["z"]}, by="age")))
    mean, error = found.path.loc[("shop", 22)]
    assert f"{mean:.4f}" in repr(found) and f"({error:.4f})" in repr(found)
    latex = found.to_latex([22], labels={"shop": "Retail"})
    assert f"${mean:.3f}$" in latex and f"(${error:.3f}$)" in latex and "& Retail &" in latex
    assert r"z\_\$" in latex and {line.count("&") for line in latex.splitlines()} == {0, 5}
    close(found.plot().axes[2].lines[0].get_xydata()[2], [22, mean], 0)
    close(
        found.plot("shop", by="type").axes[0].lines[1].get_ydata(),
        found.path_by_type.loc[(2, "shop"), "mean"],
        0,
    )
    with pytest.raises(OptionError, match="from 20 to 24"):
        found.summary([0])
    panels = result.plot_transitions(by="age").axes
    assert len(panels) == 12 and panels[6].get_title() == "farm → shop"
    close(
        panels[6].lines[-1].get_ydata(),
        result.fit_transitions(by="age").loc[("farm", "shop"), "predicted"],
        0,
    )
    assert [a.get_title() for a in result.plot_outcomes().axes] == [
        "pay: farm",
        "pay: shop",
        "pay: all",
    ]
    assert result.plot_paths(by="age").axes[0].get_xlabel() == "age"


def test_what_cannot_be_shown_is_refused(fitted):
    with pytest.raises(OptionError, match="no Period"):
        ddc.paths(machines(), by="age")
    with pytest.raises(OptionError, match="'age'"):
        ddc.paths(fitted[0], by="type")
    with pytest.raises(OptionError, match="Expected a result"):
        ddc.paths(fitted[0].panel)
    once = ddc.simulate(machines(), 300, 1)
    result = at_truth(machines(), once)
    with pytest.raises(OptionError, match="two consecutive"):
        result.fit_transitions()
    with pytest.raises(OptionError, match="no outcome"):
        result.fit_outcomes()
    with pytest.raises(OptionError, match='by="time"'):
        result.fit_paths(by="age")
