"""Where a counterfactual's units begin: not in an absorbing long run, and between grid points."""

import numpy as np
import pandas as pd
import pytest
from fine_paths import delta_errors
from scipy.special import expit

import ddc_torch as ddc

S = ddc.states
pytestmark = pytest.mark.filterwarnings("error::ddc_torch.errors.DDCWarning")


def exiting():
    return ddc.Model(
        [S.Rule("open", [0, 1], lambda x, a: x.open * a["go on"]), S.AR1("z", 0.5, n=5)],
        ["close", "go on"],
        {"z": lambda x, a: a["go on"] * x.z, "profit": lambda x, a: a["go on"]},
        available=lambda x, a: (x.open > 0) | (a == "close"),
        beta=0.9,
        theta=[0.5, 0.2],
    ), {"open": 1, "z": 0.0}


def learning():
    """Choices remain in its long run, but all units have the same experience there."""
    features = {"skill": lambda x, a: a["work"] * x.skill, "profit": lambda x, a: a["work"]}
    states = [S.Stock("skill", 6, {"work": 1})]
    return ddc.Model(states, ["home", "work"], features, beta=0.8, theta=[0.3, -1.5]), {"skill": 0}


@pytest.mark.parametrize("build", [exiting, learning])
def test_an_absorbing_long_run_gives_way_to_the_panel(build):
    model, first = build()
    panel = ddc.simulate(model, 300, 8, first_states=first)
    result, change = ddc.estimate(model, panel, initial_state="conditional"), {"profit": -0.3}
    with pytest.warns(ddc.errors.DDCWarning, match="absorbing.*panel's first states"):
        default = ddc.counterfactual(result, theta=change)
    chosen = ddc.counterfactual(result, theta=change, start=panel)
    pd.testing.assert_frame_equal(default.path, chosen.path)
    assert "absorbing" in default.summary() and "absorbing" in default.to_latex()
    with pytest.warns(ddc.errors.DDCWarning, match="absorbing.*baseline's long run.*start="):
        ddc.counterfactual(model, theta=change)


def test_a_long_run_that_lacks_only_a_few_states_is_the_start():
    model = ddc.models.BusEngine(0.9, 10, increments=[0.0, 0.7, 0.3], theta=[3.0, 90.0])
    assert "long run" in ddc.counterfactual(model, theta={"RC": 2.0}).summary()


INCOME = np.random.default_rng(0).gamma(2, 1.5, 500).clip(0, 12)


def credit(points, **options):
    grid = np.linspace(0, 12, points)
    model = ddc.Model(
        [S.Period("age", 0, 2), S.Markov("income", np.eye(points), grid, interpolate=True)],
        ["home", "work"],
        {"taste": lambda x, a: a["work"], "income": lambda x, a: a["work"] * x.income},
        theta=[-1.5, 0.4],
        beta=0.9,
    )
    frame = pd.DataFrame(
        {"id": range(500), "age": 0, "income": INCOME, "action": ["home", "work"] * 250}
    )
    panel = ddc.Panel.from_frame(
        frame.assign(t=0), unit="id", time="t", action="action", model=model
    )
    return ddc.counterfactual(
        model, utility=lambda x, a: 0.3 * x.income * a["work"], start=panel, **options
    )


def test_units_between_grid_points_keep_their_values():
    """The choice moves no state, so it is a static logit in each unit's own income."""
    exact = np.mean(expit(-1.5 + 0.7 * INCOME) - expit(-1.5 + 0.4 * INCOME))
    with pytest.warns(ddc.errors.DDCWarning, match=f"own values give -?{exact:.4g}.*more points"):
        coarse = credit(4, measures={"income": lambda x, a: x.income})
    np.testing.assert_allclose(coarse.path.loc["income", "before"], INCOME.mean())
    assert "between grid points" in coarse.summary()
    np.testing.assert_allclose(credit(25).path.loc["work", "change"], exact, rtol=0.01)


def test_a_measure_that_the_grid_cannot_follow_is_named():
    with pytest.warns(
        ddc.errors.DDCWarning, match=f"'poor'.*own values give {np.mean(INCOME < 1.1):.4g}"
    ):
        credit(25, measures={"poor": lambda x, a: x.income < 1.1})


def test_rounding_does_not_fill_a_plot():
    outcome = credit(25, measures={"income": lambda x, a: x.income / 7, "none": lambda x, a: 0.0})
    for name in ("income", "none"):
        assert all(np.ptp(axes.get_ylim()) > 0.01 for axes in outcome.plot(name).axes)
    low, high = outcome.plot("work").axes[1].get_ylim()
    assert low <= 0 < outcome.path.loc[("work", 0), "change"] < high < 0.3


def steep(points):
    """A coarse AR(1) whose effect is far from linear between its points."""
    features = {
        "taste": lambda x, a: a["1"],
        "boom": lambda x, a: a["1"] * (4 * x.z).tanh(),
        "entry": lambda x, a: -a["1"] * (1 - x.lag),
    }
    states = [S.LaggedAction("lag"), S.AR1("z", 0.5, n=points, interpolate=True)]
    return ddc.Model(states, 2, features, beta=0.8, theta=[0.2, 2.0, 1.5])


def by_hand(model, theta, bonus, lag, z, weights):
    """The mean V, and the share that is active in periods 0 and 1, in NumPy."""
    grid, moves = model.space.axis("z").values.numpy(), model.declaration.states[1].operator
    moves, lags = moves.to_dense().numpy(), np.arange(2)[:, None]

    def active(lag, z):
        return theta[0] + theta[1] * np.tanh(4 * z) - theta[2] * (1 - lag) + bonus(z)

    values = np.zeros((2, len(grid)))
    for _ in range(200):
        out, staying = 0.8 * values @ moves.T
        values = np.logaddexp(out, active(lags, grid) + staying)
    ahead = np.stack([np.interp(z, grid, column) for column in moves.T], 1)
    later, on_grid = 0.8 * values @ ahead.T, expit(active(lags, grid) + staying - out)
    now = expit(active(lag, z) + later[1] - later[0])
    following = (1 - now) * (ahead @ on_grid[0]) + now * (ahead @ on_grid[1])
    return np.stack([np.logaddexp(later[0], active(lag, z) + later[1]), now, following]) @ weights


@pytest.mark.parametrize("from_panel", [False, True])
def test_period_0_is_at_the_units_own_values(from_panel):
    model = steep(5)
    frame = ddc.simulate(model, 300, 4).to_frame(model)
    frame["z"] *= np.random.default_rng(0).uniform(0.3, 1, len(frame))
    panel = ddc.Panel.from_frame(frame, unit="unit", time="time", action="action", model=model)
    result, first = ddc.estimate(model, panel), frame[frame.time == 0]
    units = (first.lag.astype(int).to_numpy(), first.z.to_numpy(), np.full(300, 1 / 300))
    start = panel if from_panel else {"lag": "0", "z": 0.4}

    def bonus(theta, x, a):
        return a["1"] * theta.entry * (abs(x.z - 0.5) < 0.3)

    def change(theta):
        given = units if from_panel else (np.zeros(1), np.array([0.4]), np.ones(1))
        after = by_hand(model, theta, lambda z: theta[2] * (abs(z - 0.5) < 0.3), *given)
        return after - by_hand(model, theta, lambda z: 0, *given)

    with pytest.warns(ddc.errors.DDCWarning, match="later ones are on the grid, which is coarse"):
        outcome = ddc.counterfactual(result, utility=bonus, start=start, n_periods=2)
    table, theta = pd.concat([outcome.welfare[-1:], outcome.path.loc["1"]]), result.theta[0].numpy()
    np.testing.assert_allclose(table["change"], change(theta), atol=1e-8)
    errors = delta_errors(change, theta, result.covariance().numpy())
    np.testing.assert_allclose(table["se"], errors, rtol=1e-4)
    predicted = result.fit_paths().loc["1", "predicted"][:2]
    np.testing.assert_allclose(predicted, by_hand(model, theta, lambda z: 0, *units)[1:], atol=1e-8)


def test_a_start_far_beyond_the_grid_is_refused():
    with pytest.raises(ddc.errors.OptionError, match="its grid runs from"):
        ddc.counterfactual(steep(5), beta=0.5, start={"lag": "0", "z": 40})
