"""Simulated panels with continuous variables, against the fine grid and the laws' own moments."""

import numpy as np
import pytest
import torch
from fine_grid import FineGrid, entry_model, entry_utility

import ddc_torch as ddc
from ddc_torch.errors import ModelError, OptionError

S = ddc.states
THETA = [[-0.3, 1.0, 2.0]]


def line(mean, sigma, low=-7, high=7, **options):
    return FineGrid([np.linspace(low, high, 141)], mean, sigma, entry_utility, 0.95, **options)


def largest_score(frame, chances):
    """The largest t statistic of the choices' residuals, against a few functions of the state."""
    x = (frame.x0 - frame.x0.mean()) / frame.x0.std()
    tools = np.stack([1 + 0 * x, x, x**2, frame.lag.astype(int)])
    residuals = frame.action.astype(int).to_numpy() - chances
    return abs(tools @ residuals / np.sqrt(tools**2 @ (chances * (1 - chances)))).max()


def chances_of(twin, theta, frame, values=None):
    ccp = twin.ccp(np.array(theta), frame[["x0"]].to_numpy(), values)
    return ccp[frame.lag.astype(int), np.arange(len(frame)), 1]


@pytest.mark.parametrize("form", ["given", "shift", "step"])
def test_the_first_state_is_from_the_joint_long_run(form):
    shift = 0.5 * (form != "given")
    law = S.Continuous("x0", 0.6, 0.8, shift={"1": shift} if shift else None)
    if form == "step":
        law = S.Continuous("x0", step=lambda x, a, noise: 0.6 * x + a["1"] / 2 + 0.8 * noise)
    model, twin = entry_model(law, theta=THETA), line(lambda x, a: 0.6 * x + shift * a, 0.8)
    frame = ddc.simulate(model, 8000, 2).to_frame(model)
    first, later = frame[frame.time == 0], frame[frame.time == 1]
    mass, grid = twin.ergodic(np.array(THETA[0])), twin.points[:, 0]
    for power in range(3):
        for lag in (0, 1):
            drawn = (first.lag.astype(int) == lag) * first.x0**power
            assert abs(drawn.mean() - mass[lag] @ grid**power) < 3.5 * drawn.sem()
    noise = later.x0.to_numpy() - 0.6 * first.x0 - shift * first.action.astype(int)
    assert (noise.mean(), noise.std()) == pytest.approx((0, 0.8), abs=0.03)
    assert largest_score(frame, chances_of(twin, THETA[0], frame)) < 3.5


@pytest.mark.parametrize("solved", [False, True])
@pytest.mark.parametrize("rho", [0.9, ddc.Free(0.1)])
def test_a_start_far_from_the_long_run(rho, solved):
    theta = {"constant": -6.0, "slope": 1.0, "entry": 2.0}
    theta |= {} if rho == 0.9 else {"x0.rho": 0.9}
    model = entry_model(S.Continuous("x0", rho, 0.4)).with_parameters(theta)
    panel = ddc.simulate(ddc.solve(model) if solved else model, 2000, 6, start={"x0": 9, "lag": 0})
    frame, twin = panel.to_frame(model), line(lambda x, a: 0.9 * x, 0.4, -5, 13)
    assert (frame.x0[frame.time == 0] == 9).all()
    assert largest_score(frame, chances_of(twin, [-6, 1, 2], frame)) < 3.5


def test_a_trait_is_given_and_the_rest_is_from_the_long_run_of_each_value():
    model = entry_model(S.Trait("x0", continuous=True), theta=[[-3.0, 0.06, 2.0]])
    scores = np.repeat([30.0, 50.0, 65.0], 3000)
    frame = ddc.simulate(model, len(scores), 2, start={"x0": scores}).to_frame(model)
    assert (frame.x0 == scores.repeat(2)).all()
    for score, rows in frame[frame.time == 0].groupby("x0"):
        share = float(
            ddc.solve(entry_model(S.Trait("x0", [score]), theta=model.theta)).shares[0, 1]
        )
        assert abs(rows.lag.astype(int).mean() - share) < 3.5 * (share * (1 - share) / 3000) ** 0.5
    with pytest.raises(OptionError, match="no distribution for the trait 'x0'"):
        ddc.simulate(model, 10, 2)


def test_each_type_has_its_own_law_and_choices():
    model = entry_model(S.Continuous("x0", ddc.Free(0.5), 0.8), n_types=2).unconstrained()
    model = model.with_parameters([[0.3, 1, 1, 0.3], [-1, 0.5, 3, 0.8]])
    frame = (panel := ddc.simulate(model, 4000, 2)).to_frame(model)
    for k, (*theta, rho) in enumerate(model.theta.tolist()):
        rows = frame[panel.true_types[panel.unit].numpy() == k]
        assert rows.x0.std() == pytest.approx(0.8 / (1 - rho**2) ** 0.5, rel=0.05)
        twin = line(lambda x, a, rho=rho: rho * x, 0.8)
        assert largest_score(rows, chances_of(twin, theta, rows)) < 3.5


def test_a_life_cycle_begins_in_the_long_run_of_a_variable_that_is_not_named():
    states = S.Period("age", 0, 4), S.Continuous("x0", 0.6, 0.8, intercept=0.2)
    model = entry_model(*states, theta=THETA, reachable_from={"lag": 0, "age": 0})
    frame = ddc.simulate(model, 4000, 9).to_frame(model)
    twin = line(lambda x, a: 0.2 + 0.6 * x, 0.8, n_periods=5)
    assert len(frame) == 20000 and (frame.lag[frame.age == 0] == "0").all()
    assert frame.x0[frame.age == 0].agg(["mean", "std"]).tolist() == pytest.approx(
        [0.5, 1], abs=0.05
    )
    by_age, chances = twin.values(np.array(THETA[0])), np.empty(len(frame))
    for age, rows in frame.groupby("age"):
        chances[rows.index] = chances_of(twin, THETA[0], rows, by_age[age])
    assert largest_score(frame, chances) < 3.5
    named = ddc.simulate(model, 5, 2, start={"x0": 1.5})
    assert named.exact["x0"][::2].tolist() == [1.5] * 5
    with pytest.raises(ModelError, match="reachable_from names the continuous 'x0'"):
        entry_model(*states, reachable_from={"x0": 0})


@pytest.mark.parametrize(
    "start, message",
    [
        ({"lag": 0, "x0": 1}, r"start lacks \['x1'\]"),
        ({"lag": 0, "x0": [1, 2], "x1": 0}, "must give 'x0' one value, or 3 of them"),
        ({"lag": 0, "x0": np.nan, "x1": 0}, "'x0' must be finite"),
        ({"x0": 1, "x1": 0}, "Give each of"),
    ],
)
def test_a_start_that_is_incomplete_is_refused(start, message):
    with pytest.raises(OptionError, match=message):
        ddc.simulate(entry_model(S.Continuous(["x0", "x1"], 0.5, degree=2)), 3, 2, start=start)


def test_a_random_walk_needs_a_start_and_the_points_follow_it():
    model = entry_model(S.Continuous("x0", 1.0, 0.1), theta=THETA, beta=0.5)
    with pytest.raises(ModelError, match="no long run to draw from"):
        ddc.simulate(model, 3, 2)
    one, two = (ddc.simulate(model, 50, 20, 1, start={"x0": 0, "lag": 0}) for _ in range(2))
    assert torch.equal(one.action, two.action) and torch.equal(one.exact["x0"], two.exact["x0"])


@pytest.mark.parametrize(
    "model",
    [
        entry_model(S.Continuous("x0", 0.6, 0.8)),
        entry_model(S.AR1("x0", 0.6, 0.8, n=5)),
        ddc.models.EntryGame(n_firms=2),
        ddc.models.BusEngine(),
    ],
)
def test_a_panel_gives_its_first_states(model):
    panel = ddc.simulate(model, 30, 3)
    again = ddc.simulate(model, 30, 2, seed=1, start=panel)
    names = [*model.space.names]
    first, second = (p.to_frame(model).query("time == 0")[names] for p in (panel, again))
    assert (first.to_numpy() == second.to_numpy()).all()
    with pytest.raises(OptionError, match="a panel of 30 units, but n_units is 31"):
        ddc.simulate(model, 31, 2, start=panel)
