"""A stock that is cut to its range only after the last period, where `final_value` reads it."""

import warnings

import numpy as np
import pytest
import torch
from scipy.special import expit

import ddc_torch as ddc
from ddc_torch.diagnostics.specification.stock_overflow import short_stocks
from ddc_torch.errors import DDCWarning

S = ddc.states
TABLE = torch.arange(4.0, dtype=torch.float64)


def bequest(theta, x):
    return theta.bequest * x.wealth


def saver(stock, final_value=bequest, **options):
    """Four periods, so four levels hold the wealth of every period but the one after."""
    return ddc.Model(
        [S.Period("age", 1, 4), stock, S.Markov("pay", [[0.7, 0.3], [0.4, 0.6]], [0.0, 1.0])],
        ["rest", "work"],
        {"pay": lambda x, a: a["work"] * x.pay},
        parameters={"bequest": 0.0},
        final_value=final_value,
        beta=0.9,
        **options,
    ).with_parameters({"pay": 0.5, "bequest": 0.8})


def wealth(n, **options):
    return S.Stock("wealth", n, {"work": 1}, **options)


def findings(model, first=0):
    panel = ddc.simulate(model, 20, 2, first_states={"wealth": first, "pay": 0.0})
    return [finding.message for finding in short_stocks(model, model.theta, panel.state)]


def test_the_warning_is_kept_and_its_remedy_gives_the_right_choice():
    short, whole = saver(wealth(4)), saver(wealth(5))
    frame = ddc.simulate(whole, 300, 4, first_states={"wealth": 0, "pay": 0.0}).to_frame(whole)
    roles = {"unit": "unit", "time": "time", "action": "action"}
    with pytest.warns(DDCWarning, match="'wealth' can pass 3 after the last period") as caught:
        result = ddc.estimate(short, ddc.Panel.from_frame(frame, **roles, model=short))
    assert [each.category for each in caught] == [DDCWarning]
    assert "too short for final_value" in result.summary()
    with warnings.catch_warnings(action="error"):
        ddc.estimate(whole, ddc.Panel.from_frame(frame, **roles, model=whole))
    works = [ddc.solve(model).to_frame().loc[(4, 3, 0.0), "work"] for model in (short, whole)]
    np.testing.assert_allclose(works, [0.5, expit(0.9 * 0.8)])


@pytest.mark.parametrize(
    "build",
    [
        lambda: saver(wealth(4), reachable_from={"age": 1, "wealth": 0}),
        lambda: saver(S.Stock("wealth", 7, {"work": lambda level: level + 2})),
        lambda: saver(S.Counter("wealth", 4, "rest")),
        lambda: saver(wealth(7, shocks={0: 0.5, 1: 0.5})),
        lambda: saver(S.Counter("wealth", 4, "rest", ddc.Free([0.5, 0.5]))),
        lambda: saver(wealth(4), n_types=2),
        lambda: saver(wealth(4), n_players=2),
    ],
)
def test_every_kind_of_short_stock_is_named_once(build):
    (message,) = findings(build())
    assert "'wealth' can pass" in message


def test_the_first_levels_are_those_of_the_panel():
    assert findings(saver(wealth(6)), first=2)
    assert not findings(saver(wealth(6)), first=1)


@pytest.mark.parametrize(
    "build",
    [
        lambda: saver(wealth(5)),
        lambda: saver(wealth(3)),
        lambda: saver(wealth(4), lambda theta, x: theta.bequest * x.wealth.clamp(max=3)),
        lambda: saver(wealth(4), lambda theta, x: theta.bequest * x.pay),
        lambda: saver(wealth(4), lambda theta, x: theta.bequest * TABLE[x.wealth.long()]),
        lambda: saver(wealth(4), lambda theta, x: theta.bequest * TABLE[x.position_of("wealth")]),
        lambda: saver(wealth(4), available=lambda x, a: (a == "rest") | (x.wealth < 3)),
        lambda: saver(wealth(4, shocks={0: 0.5, -1: 0.5}), terminal="work"),
    ],
    ids=["room", "cap", "clamp", "unread", "table", "position", "unavailable", "terminal"],
)
def test_a_sound_stock_draws_none(build):
    assert not findings(build())
