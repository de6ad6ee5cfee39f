"""The anonymous equilibrium against one with labelled slots, and against one with binomials."""

import dense_firms as dense
import numpy as np
import pandas as pd
import pytest
import torch
from cases import assert_close
from dense_shocks import Extreme, Gauss
from industries import (
    COSTS,
    ENTRY,
    LADDER,
    assert_same_play,
    declare,
    entry,
    ladder,
    quality,
    rungs,
)

import ddc_torch as ddc

S = ddc.states
pytestmark = pytest.mark.filterwarnings("error::ddc_torch.errors.DDCWarning")
PAIR = (2, 1)


def with_feature(feature, value, **options):
    return ladder(features=LADDER | {"more": feature}, theta=[2, 1.4, 1.5, 0.6, value], **options)


def curved(theta, x, a):
    share = x.q**theta.power / (1 + x.q**theta.power + x.rivals(lambda r: r.q**theta.power))
    race = theta.cost * a["invest"] * (1 + a.rivals("invest")) ** theta.race
    return (1 - a["leave"]) * (2 * x.size * share - 1.5 - x.entrant) - race


def moved(position, chances, n):
    """The distribution of the position after each change, cut to the range."""
    return np.bincount(np.clip(position + np.array([*chances]), 0, n - 1), [*chances.values()], n)


def stock():
    wear = {-1: 0.3, 0: 0.7}

    def move(x, action):
        return moved(min(x.q + 2 * (action == "invest"), 2), wear, 3)

    return S.Stock("q", 3, {"invest": 2}, shocks=wear), {"q": dense.Own([0, 1, 2], move)}


def counter():
    def move(x, action):
        return moved(x.q * (action != "invest"), {0: 0.4, 1: 0.5, 2: 0.1}, 3)

    return S.Counter("q", 3, "invest", [0.4, 0.5, 0.1]), {"q": dense.Own([0, 1, 2], move)}


def rule():
    def following(x, a):
        return torch.where(a["invest"] * (x.size - x.entrant) > 1, x.q + 1, x.q - 1).clamp(1, 3)

    def move(x, action):
        return moved(x.q - 1, {1 if action == "invest" and x.size - x.entrant > 1 else -1: 1}, 3)

    return S.Rule("q", [1, 2, 3], following), {"q": dense.Own([1, 2, 3], move)}


def lag(actions=("leave", "wait", "invest")):
    def move(x, action):
        return np.eye(len(actions))[actions.index(action)]

    return S.LaggedAction("lag"), {"lag": dense.Own(list(actions), move)}


def chain(given=None, name="q", n=3):
    """A firm's own chain, whose matrix may depend on one variable."""
    ups = {None: [0.4], "size": [0.1, 0.4, 0.8], "entrant": [0.2, 0.9], "q": [0.1, 0.5, 0.7]}[given]
    matrices, values = np.array([rungs(n, up) for up in ups]), list(range(1, n + 1))

    def move(x, action):
        which = 0 if given is None else getattr(x, given) - (given != "entrant")
        return matrices[which, getattr(x, name) - 1]

    declared = {"matrix": matrices, "given": [given]} if given else {"matrix": matrices[0]}
    variable = S.Markov(name, values=values, each_player=True, **declared)
    return variable, {name: dense.Own(values, move)}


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
    keys = list(twin.markets)
    expected = twin.markets.assign(mass=twin.ergodic(twin.solve(*case.thetas())))
    space, numbers = case.model.space, torch.arange(case.model.n_states)
    states = pd.DataFrame({name: space.value(name, numbers).long().numpy() for name in space.names})
    states["mass"] = solution.ergodic[0].numpy()
    for column in keys[:-1]:
        itself = states.q == int(column[-1]) if case.rules.own else True
        states[column] = states[column.replace("firms", "rivals")] + itself * (1 - states.entrant)
    found, expected = (each.groupby(keys).mass.sum() for each in (states, expected))
    assert found.index.equals(expected.index)
    assert_close(found.to_numpy(copy=True), expected.to_numpy(copy=True), 1e-10)
