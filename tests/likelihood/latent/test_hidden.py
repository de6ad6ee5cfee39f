"""States that the agent sees, and the data do not."""

import itertools
from contextlib import nullcontext
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from cases import assert_close, drifting
from torch.distributions import Normal

import ddc_torch as ddc
from ddc_torch.errors import ModelError, OptionError, PanelError
from ddc_torch.estimation.hidden_labels import renamed
from ddc_torch.inference.resampling.label_matching import hidden_paths, match_values

S, Free = ddc.states, ddc.Free
STICKY = np.array([[0.8, 0.2], [0.3, 0.7]])
pytestmark = pytest.mark.filterwarnings("error::ddc_torch.errors.DDCWarning")


class Patients:
    """Health moves with the mood and with care, moves the bill and the job, and limits choices."""

    mood = np.array([[0.6, 0.4], [0.1, 0.9]])
    health = np.array([[STICKY, STICKY[::-1]], [np.eye(2), STICKY @ STICKY]])
    job = np.array([[[0.5, 0.5], [1.0, 0.0]], [[0.2, 0.8], [0.3, 0.7]]])

    def __init__(self, by_care):
        self.health = self.health if by_care else self.health[[0, 0]]
        given = (self.health, ["lag", "mood"]) if by_care else (self.health[0], ["mood"])
        self.model = ddc.Model(
            [
                S.Period("age", 0, 5),
                S.LaggedAction(),
                S.Markov("health", given[0], given=given[1], hidden=True, first=[0.3, 0.7]),
                S.Markov("job", self.job, given=["health"]),
                S.Markov("mood", self.mood, ["low", "high"], hidden=True),
            ],
            ["rest", "care"],
            {"c": lambda x, a: a["care"] * (1 - 2 * x.health + x.mood), "w": lambda x, a: x.job},
            available=lambda x, a: (a["care"] == 0) | (x.health + x.mood + x.job < 3),
            outcomes={"bill": lambda t, x, a: Normal(t.c * x.health, 1.0)},
            beta=0.9,
            theta=[[1.0, 0.5], [-0.7, 1.0]],
            pi=[0.6, 0.4],
        )
        self.ccp = ddc.solve(self.model).to_frame()

    def path_chances(self, rows):
        """The probability of the rows with each type and path, by plain multiplication."""
        for kind, path in itertools.product(range(2), np.ndindex(*[2] * 2 * len(rows))):
            health, mood, chance = path[::2], path[1::2], [0.6, 0.4][kind]
            chance *= [0.3, 0.7][health[0]] * [0.2, 0.8][mood[0]]
            for t, row in enumerate(rows):
                lag = ["rest", "care"].index(row.lag)
                state = (kind + 1, row.age, row.lag, health[t], row.job, ["low", "high"][mood[t]])
                chance *= self.chances[state][row.action]
                chance *= (
                    np.exp(-((row.bill - [1, -0.7][kind] * health[t]) ** 2) / 2)
                    / (2 * np.pi) ** 0.5
                )
                if t + 1 < len(rows):
                    gap = rows[t + 1].age - row.age
                    joint = np.einsum("mhg,mn->hmgn", self.health[lag], self.mood).reshape(4, 4)
                    step = np.linalg.matrix_power(joint, int(gap))
                    chance *= step[2 * health[t] + mood[t], 2 * health[t + 1] + mood[t + 1]]
                    if gap == 1:
                        chance *= self.job[health[t], int(row.job), int(rows[t + 1].job)]
            yield health, chance


@pytest.mark.parametrize("by_care", [False, True])
def test_five_periods_are_the_sum_over_all_paths(by_care):
    case = Patients(by_care)
    model, case.chances = case.model, case.ccp.to_dict("index")
    frame = ddc.simulate(model, 4, 6, 1, first_states={"age": 0, "lag": "rest", "job": 1}).to_frame(
        model
    )
    frame = frame.drop(
        [5, 8, 9, 10, 11, 17, 19, 20, 21, 22, 23] if by_care else [2, 7, 8, 17, 19, 20, 21, 22, 23]
    )
    with nullcontext() if by_care else pytest.warns(ddc.DataWarning, match="gap"):
        panel = ddc.Panel.from_frame(frame, unit="unit", time="time", action="action", model=model)
    panel, logliks, healthy = replace(panel, missing="skip"), [], []
    for _, rows in frame.groupby("unit"):
        paths, chances = map(np.array, zip(*case.path_chances([*rows.itertuples()]), strict=True))
        logliks.append(np.log(chances.sum()))
        healthy += [*(chances @ paths / chances.sum())]
    assert_close(model(panel, by_unit=True), logliks, 1e-11)
    fit = ddc.estimate(drifting(), ddc.simulate(drifting(), 300, 6), n_starts=1)
    held = replace(
        fit, model=model, panel=panel, theta=model.theta.detach(), initial_state="conditional"
    )
    assert_close(held.predict().hidden["health"][1].tolist(), healthy, 1e-11)


def test_with_the_identity_it_is_the_mixture_of_permanent_types():
    types = drifting(
        chain=None,
        n_types=2,
        shared=["profit", "entry"],
        theta=[[1, 1, 1], [1, -1, 1]],
        pi=[0.6, 0.4],
    )
    chain = S.Markov("high", np.eye(2), hidden=True, first=Free([0.5, 0.5]))
    panel = ddc.simulate(types, 400, 12, first_states=0)
    expected = ddc.estimate(types, panel, initial_state="conditional", tol=1e-9)
    model = drifting(chain, outcomes=False)
    roles = {"unit": "unit", "time": "time", "action": "action", "model": model}
    found = ddc.estimate(model, ddc.Panel.from_frame(panel.to_frame(types), **roles), tol=1e-9)
    assert found.loglik == pytest.approx(expected.loglik, abs=1e-7)
    alike = expected.delta(lambda t, pi: torch.stack([*t[0], t[0, 1] - t[1, 1], pi[0]]), "hessian")
    assert_close(found.theta[0, :5], alike.value, 1e-7)
    assert_close(found.standard_errors("hessian"), alike.standard_errors, 1e-6)
    assert_close(found.predict().hidden["high"].to_numpy(copy=True)[::12], expected.posterior, 1e-7)
    pd.testing.assert_frame_equal(found.predict().choices, expected.predict().choices, atol=1e-7)


@pytest.fixture(scope="module")
def result():
    return ddc.estimate(drifting(), ddc.simulate(drifting(), 300, 10), tol=1e-9)


@pytest.mark.thorough
def test_the_commonest_value_comes_first_from_any_start(result):
    profit, fixed, entry, high, low, rise, stay, leave, back, remain = result.theta[0].tolist()
    mirrored = [[profit, fixed - high, entry, -high, low + rise, -rise, remain, back, leave, stay]]
    assert result.predict().hidden["high"].mean().is_monotonic_decreasing
    for init in (mirrored, "perturbed", "kmeans", "random"):
        found = ddc.estimate(
            drifting(), result.panel, init=init, n_starts=None if init == mirrored else 3, tol=1e-9
        )
        assert_close(found.theta, result.theta, 1e-6)
    bounded = drifting().constrain(bounds={"rise": (None, -0.1)})
    assert_close(ddc.estimate(bounded, result.panel, tol=1e-9).theta, mirrored, 1e-6)
    swapped = renamed(result.fit, torch.tensor([[1, 0]]))
    assert_close(swapped.state.theta, mirrored, 1e-6)
    assert_close(
        match_values(swapped, hidden_paths(result.fit.mixture)).state.theta, result.theta, 1e-6
    )


@pytest.mark.parametrize("options", [{}, {"n_players": 2}], ids=["held first state", "NPL"])
@pytest.mark.thorough
def test_the_sandwich_is_how_the_estimate_moves_with_the_weights(options):
    """Neither estimator maximises the likelihood, so the errors need the correction S."""
    model, groups = drifting(**options), torch.arange(240) % 10
    panel = replace(ddc.simulate(model, 240, 5), cluster=groups)
    result, moves = ddc.estimate(model, panel, init=model, tol=1e-11), []
    for group in range(10):
        heavier = replace(panel, weight=1 + 1e-5 * (groups == group).double())
        moves.append(
            (ddc.estimate(model, heavier, init=result, tol=1e-11).theta - result.theta)[0] / 1e-5
        )
    expected = torch.stack(moves).norm(dim=0)
    with pytest.warns(ddc.DataWarning, match="only 10 clusters"):
        errors = torch.tensor(result.to_frame().std_error.tolist())
    assert_close(errors / expected, [1] * 10, 2e-4)


@pytest.mark.thorough
def test_a_first_state_that_tells_of_the_hidden_value_is_named(result):
    with pytest.warns(ddc.DataWarning, match="predict the hidden state"):
        ddc.estimate(drifting(), ddc.simulate(drifting(), 2000, 4), initial_state="conditional")
    fresh = ddc.simulate(drifting(), 1000, 4, first_states=0)
    with pytest.warns(ddc.DataWarning, match="do not look like draws"):
        ddc.estimate(drifting(), fresh, n_starts=1)
    assert result.first_state_test.p_value > 0.05


@pytest.mark.thorough
def test_a_hidden_state_that_is_not_there_is_named():
    panel = ddc.simulate(drifting().with_parameters({"high": 0, "rise": 0}), 200, 6)
    with pytest.warns(ddc.errors.DDCWarning) as caught:
        ddc.estimate(drifting(), panel, n_starts=1, tol=1e-3)
    assert any("explains too little" in str(each.message) for each in caught)


def test_a_symmetric_chain_has_a_positive_first_loading():
    chain = S.AR1("k", rho=0.8, n=3, method="rouwenhorst", hidden=True)
    model = ddc.Model(
        [S.LaggedAction(), chain],
        2,
        {"entry": lambda x, a: -a["1"] * (1 - x.lag), "c": lambda x, a: a["1"] * x.k},
        beta=0.9,
        parameters={"m": 1.0},
        outcomes={"y": lambda t, x, a: Normal(t.m * x.k, 1.0)},
        theta=[1.0, 0.5, -1.0],
    )
    panel = ddc.simulate(model, 200, 10, seed=0)
    for start in ([1.0, 0.5, -1.0], [1.0, -0.5, 1.0]):
        assert_close(ddc.estimate(model, panel, init=start).theta, model.theta, 0.2)


@pytest.mark.parametrize("n_types", [1, 2])
def test_a_gap_before_a_telling_state_is_summed_over(n_types):
    chain = S.Markov("h", STICKY, hidden=n_types == 1)
    for variable, words in [
        (S.LaggedAction("z"), "sums over"),
        (S.Markov("z", STICKY), "both sides"),
    ]:
        model = ddc.Model(
            [variable, chain], 2, {"c": lambda x, a: a["1"] * x.h}, beta=0.9, n_types=n_types
        )
        frame = ddc.simulate(model, 5, 4).to_frame(model).drop(1)
        with pytest.warns(ddc.DataWarning, match=words):
            ddc.Panel.from_frame(frame, unit="unit", time="time", action="action", model=model)


@pytest.mark.thorough
def test_a_fixed_probability_may_belong_to_either_value():
    free = drifting(outcomes=False, chain=S.Markov("high", Free(STICKY), hidden=True))
    truth = free.with_parameters([[1.0, 1.2, 1.0, 3.0, 0.93, 0.07, 0.12, 0.88]])
    panel = ddc.simulate(truth, 500, 15)
    best = ddc.estimate(free, panel, init=truth)
    fixed = {"high.p0_0": float(best.theta[0, -1])}
    held = drifting(outcomes=False, chain=S.Markov("high", Free(STICKY), hidden=True), fixed=fixed)
    assert_close(ddc.estimate(held, panel).loglik, best.loglik, 0.1)


def test_one_start_from_a_chain_that_does_not_persist():
    model = drifting(outcomes=False, chain=S.Markov("high", Free([[0.5, 0.5]] * 2), hidden=True))
    truth = model.with_parameters([[1.0, 1.2, 1.0, 3.0, 0.93, 0.07, 0.12, 0.88]])
    panel = ddc.simulate(truth, 500, 15)
    best = ddc.estimate(model, panel, init=truth)
    assert_close(ddc.estimate(model, panel, n_starts=1).loglik, best.loglik, 1e-3)


def test_a_fit_to_guessed_paths_stays_off_the_bounds():
    # The utility gains much in the first step, and that must not pay for a move of chance zero.
    plain = ddc.models.EntryExit(n_types=1, n_grid=3).declaration
    chain = S.Markov("high", Free([[0.7, 0.3], [0.3, 0.7]]), hidden=True)
    features = {**plain.features, "high": lambda x, a: a["active"] * x.high}
    theta = [0.8, 0.8, -1.0, -3.0, -0.8, -1.5, -1.0, 3.0, 0.93, 0.07, 0.14, 0.86]
    model = ddc.Model([*plain.states, chain], plain.actions, features, beta=0.95, theta=theta)
    assert len(ddc.estimate(model, ddc.simulate(model, 1000, 20), n_starts=1, tol=1e-3).history) < 6


@pytest.mark.thorough
def test_thousands_of_periods():
    model = drifting()
    panel = ddc.simulate(model, 2, 2000)
    result = ddc.estimate(model, panel, n_starts=1, tol=1e-3)
    errors = torch.tensor(result.to_frame("hessian").std_error.tolist())
    assert ((result.theta - model.theta)[0].abs() < 3.5 * errors).all()
    guessed = result.predict().hidden["high"][1].to_numpy() > 0.5
    assert (guessed == panel.true_hidden["high"].numpy()).mean() > 0.85


@pytest.mark.thorough
def test_all_that_follows_from_a_result(result, tmp_path):
    result.save(tmp_path / "fit")
    loaded = ddc.load(tmp_path / "fit", drifting())
    assert loaded.summary() == result.summary() and "hidden 'high'" in result.summary()
    pd.testing.assert_frame_equal(
        loaded.predict().hidden["high"], result.predict().hidden["high"], atol=1e-7
    )
    assert float(result.model(result.panel).detach()) == pytest.approx(result.loglik, abs=1e-6)
    ratios = ddc.bootstrap(result, 10).standard_errors() / result.standard_errors()
    assert ratios.min() > 0.4 and ratios.max() < 1.8
    assert len(result.plot_hidden(3).axes[0].lines) == 2
    assert "high" not in result.panel.to_frame(result.model)
    assert result.profile("high.p1_1", [0.75]).frame.statistic.iloc[0] > 0


def test_a_model_with_a_known_chain_loads_by_itself(tmp_path):
    model = drifting(
        S.AR1("high", 0.8, n=3, method="rouwenhorst", hidden=True),
        outcomes=False,
        theta=[1, 0, 1, 1],
    )
    result = ddc.estimate(model, ddc.simulate(model, 300, 10), n_starts=1)
    result.save(tmp_path / "fit")
    assert ddc.load(tmp_path / "fit").predict().loglik == pytest.approx(result.loglik, abs=1e-5)


def test_a_simulation_begins_at_first():
    model = drifting(S.Markov("high", STICKY, hidden=True, first=[0.1, 0.9]))
    panel = ddc.simulate(model, 4000, 2)
    assert_close(panel.true_hidden["high"].view(-1, 2).double().mean(0), [0.9, 0.65], 0.02)
    assert (
        not ddc.simulate(model, 50, 1, first_states={"lag": "out", "z": 0.0, "high": 0})
        .true_hidden["high"]
        .any()
    )


def test_slips(result):
    roles = {"unit": "unit", "time": "time", "action": "action"}
    frame = result.panel.to_frame(result.model)

    def fit(chain, data=frame, missing=None, **options):
        model = drifting(chain)
        panel = ddc.Panel.from_frame(data, **roles, model=model, missing=missing)
        return ddc.estimate(model, panel, **options)

    with pytest.raises(ModelError, match="several long runs"):
        fit(S.Markov("high", np.eye(2), hidden=True), initial_state="conditional")
    with pytest.raises(OptionError, match="cannot be estimated"):
        fit(
            S.Markov("high", STICKY, hidden=True, first=Free([0.5, 0.5])),
            initial_state="stationary",
        )
    with pytest.raises(PanelError, match="not known within it"), pytest.warns(ddc.DataWarning):
        fit(
            S.Markov("high", [STICKY, STICKY[::-1]], given=["lag"], hidden=True, first=[0.5, 0.5]),
            frame.drop(3),
            "skip",
        )
    with pytest.raises(OptionError, match="state by state"):
        ddc.estimate(drifting(), result.panel, steps=1)
    with pytest.raises(OptionError, match="has no column"):
        ddc.Panel.from_frame(frame, **roles, state={"high": "z"}, model=drifting())
    with pytest.raises(PanelError, match="holds the hidden"):
        drifting()(replace(result.panel, state=result.panel.state + 1))
    with pytest.raises(ModelError, match=r"sum to 1\.1, not 1"):
        S.Markov("high", STICKY, hidden=True, first=[0.5, 0.6])
    with pytest.raises(ModelError, match="Only a hidden variable"):
        S.Markov("z", STICKY, first=[0.5, 0.5])
    with pytest.raises(ModelError, match=r"Use ddc\.Free"):
        drifting(S.Markov("high", torch.tensor(STICKY, requires_grad=True), hidden=True))


def test_data_that_no_path_can_give_are_refused():
    states = [S.Markov("h", np.eye(2), hidden=True, first=[0.5, 0.5])]
    states += [S.Markov("z", [[[1, 0], [1, 0]], [[0, 1], [0, 1]]], given=["h"])]
    model = ddc.Model(states, 2, {"c": lambda x, a: a["1"]}, beta=0.9)
    frame = pd.DataFrame({"unit": 0, "time": range(3), "z": [0, 0, 1], "action": [0, 1, 0]})
    with pytest.raises(PanelError, match="no path of the hidden states"):
        model(ddc.Panel.from_frame(frame, unit="unit", time="time", action="action", model=model))


def test_a_variable_with_many_values_is_plotted_as_its_mean():
    model = drifting(S.AR1("high", 0.8, 0.5, n=7, hidden=True))
    model = model.with_parameters([[1.0, 1.0, 1.0, 1.5, 0.0, 2.0]])
    result = ddc.estimate(model, ddc.simulate(model, 100, 8), init=model.theta)
    axes, table = result.plot_hidden(3).axes[0], result.predict().hidden["high"].loc[3]
    (line,), (band,) = axes.lines, axes.collections
    np.testing.assert_allclose(line.get_ydata(), table @ table.columns.to_numpy())
    below = table.iloc[0].cumsum()
    ends = {y for x, y in band.get_paths()[0].vertices if x == 0}
    assert ends == {below.index[below >= share][0] for share in (0.05, 0.95)}
