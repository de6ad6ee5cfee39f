"""The anonymous equilibrium against one with labelled slots, and against one with binomials."""

import dense_firms as dense
import numpy as np
import pytest
import torch
from cases import assert_close
from dense_shocks import Extreme, Gauss
from industries import (
    COSTS,
    ENTRY,
    LADDER,
    assert_same_play,
    chain,
    counter,
    declare,
    entry,
    ladder,
    lag,
    markets_of,
    quality,
    read,
    rule,
    stock,
)

import ddc_torch as ddc
from ddc_torch.parts.utility import flow_utility

pytestmark = pytest.mark.filterwarnings("error::ddc_torch.errors.DDCWarning")
PAIR = (2, 1)


def with_feature(feature, value, **options):
    return ladder(features=LADDER | {"more": feature}, theta=[2, 1.4, 1.5, 0.6, value], **options)


def curved(theta, x, a):
    share = x.q**theta.power / (1 + x.q**theta.power + x.rivals(lambda r: r.q**theta.power))
    race = theta.cost * a["invest"] * (1 + a.rivals("invest")) ** theta.race
    return (1 - a["leave"]) * (2 * x.size * share - 1.5 - x.entrant) - race


def endless():
    features = {
        "profit": lambda x, a: a["in"] * x.size / (1 + a.rivals("in")),
        "entry": lambda x, a: -a["in"] * (1 - x.lag) * (1 + x.rivals(lambda r: r.lag)),
    }
    return declare((3, 0), ["out", "in"], features, [1.0, 0.7], [lag(("out", "in"))], terminal=[])


def two_exits():
    features = COSTS | {"sale": lambda x, a: a["sell"] * x.size * (2 - a.rivals("sell"))}
    actions = ["sell", "stay", "leave"]
    return declare((3, 2), actions, features, [0.2, 1.0, 0.3], terminal=["leave", "sell"])


def costs(x, a):
    return -a["invest"] * x.cost * (1 + x.rivals(lambda r: r.cost * r.q) / 4)


CASES = {
    "ladder": ladder,
    "rivals' actions": lambda: with_feature(
        lambda x, a: a["invest"] * (1 + a.rivals("invest")) ** 0.5 + a.rivals("leave") * x.q, -0.3
    ),
    "two rival actions at once": lambda: with_feature(
        lambda x, a: a["wait"] * a.rivals("invest") * (1 + a.rivals("wait")) / (1 + x.rivals()), 0.4
    ),
    "sums over rivals": lambda: with_feature(
        lambda x, a: a["wait"] * x.rivals(lambda r: r.q**2) ** 0.5 * x.rivals(lambda r: r.q - 2),
        0.1,
    ),
    "the market's numbers": lambda: with_feature(
        lambda x, a: (
            a["invest"] * x.rivals(lambda r: r.q > x.q) / (1 + x.firms) + a["wait"] * x.entrants
        ),
        0.4,
    ),
    "available": lambda: ladder(
        available=lambda x, a: (a["invest"] * (x.q + x.rivals()) < 4) & (a["leave"] * x.q < 3)
    ),
    "nonlinear": lambda: ladder(
        features=None, utility=curved, parameters=["power", "cost", "race"], theta=[1.4, 0.5, 0.6]
    ),
    "stock": lambda: ladder((3, 1), own=[stock()]),
    "counter": lambda: ladder((3, 3, {"q": 1}), own=[counter()]),
    "rule": lambda: ladder(own=[rule()]),
    "lag": lambda: with_feature(
        lambda x, a: a["invest"] * x.lag * (1 + x.rivals(lambda r: r.lag)),
        0.1,
        firms=PAIR,
        own=[lag(), quality(2)],
    ),
    "lag at entry": lambda: with_feature(
        lambda x, a: a["invest"] * x.lag,
        0.3,
        firms=(2, 2, {"lag": "invest"}),
        own=[lag(), quality(2)],
    ),
    "own chain": lambda: ladder(own=[chain()]),
    "own chain given the market": lambda: ladder(own=[chain("size")]),
    "own chain given entry": lambda: ladder(own=[chain("entrant")]),
    "own chain given another": lambda: with_feature(
        costs, 0.2, firms=(2, 2, {"cost": 2}), own=[quality(), chain("q", "cost", 2)]
    ),
    "no entrants": lambda: ladder((3, 0)),
    "more entrants than room": lambda: ladder((2, 2, {"q": 3})),
    "no terminal action": endless,
    "two terminal actions": two_exits,
    "monopoly": lambda: ladder((1, 1)),
    "myopic": lambda: ladder(beta=0.0),
    "nested logit": lambda: ladder(
        shocks=ddc.shocks.NestedLogit({"on": ["wait", "invest"]}, 0.5, scale=1.3),
        twin={"shocks": lambda t: Extreme(1.3, [([1, 2], 0.5)])},
    ),
    "normal": lambda: entry(
        (3, 2),
        shocks=ddc.shocks.Normal([0.8, 1.2], {("leave", "stay"): 0.3}),
        twin={"shocks": lambda t: Gauss([0.8, 1.2], {(0, 1): 0.3})},
    ),
}
CROWDED = ENTRY | {
    "crowd": lambda x, a: -a["stay"] * (a.rivals("stay") ** 0.5 - 0.2 * a.rivals("leave"))
}


@pytest.mark.parametrize("name", CASES)
def test_the_equilibrium_is_that_of_labelled_slots(name):
    case = CASES[name]()
    twin = dense.Slots(case.rules)
    assert_same_play(twin, twin.solve(*case.thetas()), ddc.solve(case.model).to_frame())


@pytest.mark.parametrize("firms", [(1, 1), (4, 2), (12, 4), (6, 6), (5, 0)])
def test_the_equilibrium_is_that_of_binomials(firms):
    case = entry(firms, CROWDED, [1.5, 0.5, 1.2, 0.3])
    twin = dense.Counts(case.rules)
    assert_same_play(twin, twin.solve(*case.thetas()), ddc.solve(case.model).to_frame())


def test_each_type_plays_its_own_equilibrium():
    case = ladder(PAIR, theta=[[2.0, 1.4, 1.5, 0.6], [1.0, 0.5, 2.5, 0.2]], pi=[0.3, 0.7])
    twin, frame = dense.Slots(case.rules), ddc.solve(case.model).to_frame()
    for number, theta in enumerate(case.thetas(), 1):
        assert_same_play(twin, twin.solve(theta), frame.loc[number])


def test_a_solution_is_read_at_a_firms_state():
    case = ladder()
    twin = dense.Slots(case.rules)
    states = twin.choosers.drop(columns=["market", "number"]).iloc[::7]
    found = ddc.solve(case.model).at(states)[case.rules.actions].to_numpy(copy=True)
    assert_close(found, twin.solve(*case.thetas()).ccp[::7], 1e-9)


@pytest.mark.parametrize("name", ["ladder", "own chain given entry", "two terminal actions"])
def test_the_long_run_of_the_market(name):
    case = CASES[name]()
    twin, solution = dense.Slots(case.rules), ddc.solve(case.model)
    found = markets_of(twin, case.model, torch.arange(case.model.n_states))
    expected = np.bincount(twin.structure, twin.ergodic(twin.solve(*case.thetas())))
    assert_close(np.bincount(found, solution.ergodic[0].numpy()), expected, 1e-10)


def test_a_large_feature_for_one_number_of_active_rivals(monkeypatch):
    """Its table has one row that is not zero, which must not be taken for an own action's."""
    monkeypatch.setattr(flow_utility, "_LARGE", 0)
    duopoly = {
        "duopoly": lambda x, a: a["stay"] * x.size * (1 + x.rivals()) * (a.rivals("stay") == 1)
    }
    case = entry(features=ENTRY | duopoly, theta=[1.0, 0.9, 1.2, 0.1])
    twin = dense.Counts(case.rules)
    assert_same_play(twin, twin.solve(*case.thetas()), ddc.solve(case.model).to_frame())
    assert ddc.estimate(case.model, read(case, case.simulate(twin, 200, 5))).converged
