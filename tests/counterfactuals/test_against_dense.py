"""Paths, welfare and their errors against a dense twin, for every kind of model and change."""

from functools import cache
from types import SimpleNamespace

import dense_paths as dense
import numpy as np
import pytest
from cases import assert_close

import ddc_torch as ddc
from ddc_torch.counterfactuals import experiment

S = ddc.states
pytestmark = pytest.mark.filterwarnings("error::ddc_torch.errors.DDCWarning")
CHAIN = np.array([[0.7, 0.3, 0.0], [0.2, 0.6, 0.2], [0.1, 0.2, 0.7]])
GLOOM = np.array([[0.9, 0.1, 0.0], [0.5, 0.4, 0.1], [0.3, 0.3, 0.4]])
FEATURES = {
    "profit": lambda x, a: a["in"] * x.z,
    "fixed": lambda x, a: -a["in"],
    "entry": lambda x, a: -a["in"] * (x.lag == 0),
}
MEASURES = {
    "output": lambda x, a: a["in"] * x.z + 0.1 * x.lag,
    "crowd": lambda x, a: a["in"] * a.rivals("in") * (1 + x.lag) + x.z,
    "margin": lambda t, x, a: t.profit * x.z * a["in"] - t.entry**2,
}
PERIODS = 7


def linear(features):
    return lambda t, x, a: sum(getattr(t, name) * f(x, a) for name, f in features.items())


def curved(t, x, a):
    worth = a["in"] * (t.profit * x.z - t.fixed - t.entry * (x.lag == 0))
    return worth + a["sell"] * (t.price**2 * (1 + x.age / 3) - 3)


def heirs(t, x):
    return t.profit * x.z


def entries(t, size):
    return [[getattr(t, f"z.p{i}_{j}", 0) for j in range(size)] for i in range(size)]


@cache
def case(name):
    """A result, and its model as a dense world."""
    actions, z, options, extra = ["out", "in"], S.Markov("z", CHAIN, [0, 1, 2]), {}, {}
    features, states, chain, beta = dict(FEATURES), [], lambda t: CHAIN, lambda t: 0.7
    model = {"beta": 0.7, "theta": [1.0, 1.2, 1.5]}
    simulated = {"n_units": 300, "n_periods": 8}
    if name == "free":
        z, chain = S.Markov("z", ddc.Free(CHAIN), [0, 1, 2]), lambda t: entries(t, 3)
        model = {"beta": lambda t: (t.entry / 2).sigmoid()}
        beta = lambda t: 1 / (1 + np.exp(-t.entry / 2))  # noqa: E731
    if name in ("mixture", "covariates"):
        model |= {
            "theta": [[1.5, 0.5, 1.5], [0.5, 2.0, 1.5]],
            "pi": [0.6, 0.4],
            "shared": ["entry"],
        }
        simulated["n_periods"] = 12
    if name == "covariates":
        model |= {"type_covariates": ["big"], "type_effects": [[1.0], [0.0]]}
        simulated["covariates"] = {"big": np.arange(300) % 3 - 1.0}
        options["initial_state"] = "conditional"
        simulated["first_states"] = np.arange(300) // 50
    if name == "hidden":
        z = S.Markov("z", ddc.Free([[0.9, 0.1], [0.2, 0.8]]), [0, 2], hidden=True)
        chain, extra["z"] = lambda t: entries(t, 2), (0.0, 2.0)
        model["theta"], simulated["n_periods"] = [1.8, 1.2, 1.0], 25
        model["fixed"] = {"entry": 1.0}
    if "game" in name:
        features["rival"] = lambda x, a: -a["in"] * a.rivals("in")
        model |= {"n_players": 2, "theta": [1.0, 0.5, 1.0, 1.0]}
        extra["players"], simulated["n_units"] = 2, 1500
    if "life" in name:
        states, extra["ages"] = [S.Period("age", 0, 4)], 5
        simulated["first_states"] = {"age": np.arange(simulated["n_units"]) % 2, "lag": 0, "z": 1}
    utility = linear(features)
    if name == "life":
        actions, features, utility = [*actions, "sell"], None, curved
        model |= {"utility": curved, "parameters": dict.fromkeys([*FEATURES, "price"], 1.0)}
        model |= {"terminal": ["sell"], "final_value": heirs, "theta": [1.0, 1.2, 1.5, 1.3]}
        extra |= {"terminal": "sell", "final": heirs}
    model = ddc.Model([*states, S.LaggedAction("lag"), z], actions, features, **model)
    if name == "free":
        model = model.with_parameters({"profit": 1.0, "fixed": 1.2, "entry": 1.5})
    result = ddc.estimate(model, ddc.simulate(model, **simulated), init=model, **options)
    return result, dense.World(result.names, actions, utility, chain, beta, **extra)


def subsidy(t, x, a):
    return a["in"] * (0.3 * t.entry * (x.lag == 0) + 0.1 * a.rivals("in"))


def ban(x, a):
    return (a["in"] == 0) | (x.z > 0)


CHANGES = {
    "theta": ({"theta": {"entry": 0.5}}, {"known": {"entry": 0.5}}),
    "payoff": ({"utility": subsidy}, {"utility": subsidy}),
    "ban": ({"available": ban}, {"available": ban}),
    "beta": ({"beta": 0.5}, {"beta": lambda t: 0.5}),
    "chain": (
        {"states": [S.Markov("z", GLOOM, [0, 1, 3])]},
        {"chain": lambda t: GLOOM, "z": (0.0, 1.0, 3.0)},
    ),
}
TIMINGS = {
    "permanent": (None, [1]),
    "temporary": (range(2, 4), [0, 0, 1, 1, 0]),
    "announced": (slice(2, None), [0, 0, 1]),
}


def twin(result, world, changes, holds, start):
    """Welfare and paths, laid out as in `Effects`, each with its errors."""
    (n_types, d), panel, hidden = result.theta.shape, result.panel, bool(result.model.space.hidden)
    size, big = len(world.states), panel.covariates.get("big")

    def figures(point):
        gains, paths, masses, prior = [], [], [], point[n_types * d :, None]
        if big is not None:
            odds = np.exp(point[-2] + point[-1] * big.numpy())
            prior = np.array([odds, 1 + 0 * odds]) / (1 + odds)
        for theta, share in zip(point[: n_types * d].reshape(n_types, d), prior, strict=True):
            before, after = world.at(theta), world.changed(**changes).at(theta)
            ccp, gain, path = dense.course(before, after, holds, PERIODS, MEASURES)
            gains.append(gain / before.theta.profit)
            paths.append(path)
            first = np.ones(size) if world.ages else dense.long_run(before, ccp)
            if start == "panel":
                first = first if result.initial_state == "stationary" else np.ones(size)
                masses.append(
                    share[:, None] * dense.unit_chances(before, ccp, panel, first, hidden)
                )
            elif start == "state":
                own = np.eye(size)[-1 if not world.ages else len(world.z) * 2 - 1] + 0j
                own[-2:] = first.reshape(2, 2).sum(0) if hidden else own[-2:]
                masses.append(share.mean() * own)
            else:
                masses.append(share.mean() * first)
        masses = np.array(masses)
        if start == "panel":
            masses = (masses / masses.sum((0, 2), keepdims=True)).mean(1)
        shares = masses.sum(1)
        found = []
        for table in (gains, np.concatenate([paths, np.diff(paths, axis=1)], 1)):
            own = np.einsum("m...x,mx->m...", table, masses / shares[:, None])
            own = np.concatenate([own, own.mean(-1, keepdims=True)], -1)
            found.append(np.concatenate([own, np.tensordot(shares, own, 1)[None]]))
        return found

    point, covariance = np.append(result.theta, result.pi), result.full_covariance().numpy()
    if big is not None:
        logits = result.model.type_logits().detach().numpy()
        point = np.append(result.theta, logits[0] - logits[1])
        labels = [f"{n}[{k}]" if n != "entry" else n for k in (1, 2) for n in result.names]
        places = [
            *map(result.covariance_labels.index, [*labels, "logit:constant[1]", "logit:big[1]"])
        ]
        covariance = result.covariance().numpy()[np.ix_(places, places)]
    return SimpleNamespace(
        **dict(
            zip(("welfare", "paths"), dense.with_errors(figures, point, covariance), strict=True)
        )
    )


def check(name, change, timing, start):
    (result, world), (asked, changes), (during, holds) = (
        case(name),
        CHANGES[change],
        TIMINGS[timing],
    )
    state = {"lag": 1, "z": 2} | ({"age": 0} if world.ages else {})
    if name == "life game":
        state = 5
    if name == "hidden":
        del state["z"]
    given = {"long run": None, "state": state, "panel": result.panel}[start]
    options = {"n_periods": PERIODS, "measures": MEASURES, "money": "profit"}
    found = ddc.counterfactual(result, **asked, during=during, start=given, **options)
    wanted = twin(result, world, changes, holds, start)
    alone, frame = found.welfare_by_player, found.to_frame()
    for welfare in (alone, found.welfare_by_player):
        assert_close(welfare.to_numpy().T.copy(), np.reshape(wanted.welfare, (2, -1)), 1e-8)
    values, errors = (own.transpose(1, 0, 4, 3, 2).reshape(3, -1) for own in wanted.paths)
    assert_close(frame[["before", "after", "change"]].to_numpy().T.copy(), values, 1e-9)
    assert_close(frame[["before_se", "after_se", "se"]].to_numpy().T.copy(), errors, 1e-8)
    assert errors[2].max() > 1e-4


MODELS = ["agent", "free", "mixture", "covariates", "hidden", "game", "life", "life game"]


def combinations():
    """Every model meets every change, every timing and every start."""
    for i, name in enumerate(MODELS):
        for j, change in enumerate(CHANGES):
            starts = ["state", "panel", "long run"][: 2 if "life" in name else 3]
            if (name, change) != ("hidden", "chain") and (name, change) != ("hidden", "ban"):
                yield name, change, [*TIMINGS][(i + j) % 3], starts[(j + j // 3) % len(starts)]
    yield "hidden", "ban", "temporary", "long run"


@pytest.mark.parametrize(("name", "change", "timing", "start"), [*combinations()])
def test_against_the_twin(name, change, timing, start):
    check(name, change, timing, start)


@pytest.mark.parametrize("name", ["mixture", "game"])
def test_the_solvers_of_large_models_give_the_same(name, monkeypatch):
    case(name)
    for module in ("solvers.linear", "process.ergodic.distribution"):
        monkeypatch.setattr(f"ddc_torch.{module}.DIRECT_SIZE", 0)
    monkeypatch.setattr("ddc_torch.solvers.linear._DIRECT_ENTRIES", 0)
    check(name, "payoff", "announced", "long run")


@pytest.mark.parametrize(
    "arguments",
    [
        ("free", "payoff", "announced", "long run"),
        ("mixture", "theta", "temporary", "state"),
        ("hidden", "theta", "permanent", "state"),
        ("game", "payoff", "temporary", "long run"),
        ("life", "ban", "announced", "panel"),
    ],
    ids=str,
)
def test_the_adjoint_gives_the_same(arguments, monkeypatch):
    monkeypatch.setattr(experiment, "prefers_adjoint", lambda _, n_outputs: n_outputs < 3)
    check(*arguments)
