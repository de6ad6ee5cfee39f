"""Industries of anonymous firms, each declared to the package and described to a dense twin."""

import warnings
from dataclasses import dataclass, replace
from types import SimpleNamespace

import dense_firms as dense
import numpy as np
import pandas as pd
import torch
from cases import assert_close

import ddc_torch as ddc
from ddc_torch.data.validation.firm_counts import LIMIT_CODES

S = ddc.states
SIZES, GROWTH = [1, 2, 3], np.array([[0.7, 0.25, 0.05], [0.15, 0.7, 0.15], [0.1, 0.2, 0.7]])
COSTS = {
    "fixed": lambda x, a: -(1 - a["leave"]) * (1 - x.entrant),
    "entry": lambda x, a: -(1 - a["leave"]) * x.entrant,
}
ENTRY = {"profit": lambda x, a: a["stay"] * (1 - x.entrant) * x.size / (1 + x.rivals()), **COSTS}
LADDER = {
    "profit": lambda x, a: (
        (1 - a["leave"]) * (1 - x.entrant) * x.size * x.q / (1 + x.q + x.rivals(lambda r: r.q))
    ),
    **COSTS,
    "invest": lambda x, a: -a["invest"],
}


@dataclass
class Case:
    model: ddc.Model
    rules: dense.Rules

    def thetas(self, table=None):
        table = self.model.theta.detach() if table is None else table
        names = self.model.names
        return [SimpleNamespace(**dict(zip(names, row, strict=True))) for row in table.tolist()]

    def simulate(self, twin, n_units, n_periods, seed=0, anywhere=False):
        plays, shares = map(twin.solve, self.thetas()), self.model.pi.detach().numpy()
        return dense.simulate(twin, plays, shares, n_units, n_periods, seed, anywhere)


def linear(features):
    return lambda t, x, a: sum(getattr(t, name) * f(x, a) for name, f in features.items())


def declare(firms, actions, features, theta, own=(), twin=None, size=None, **options):
    """`own` has pairs of a variable and its twin, and `twin` what the rules need beyond these."""
    options = {"beta": 0.85, "terminal": ["leave"]} | options
    states = [*(variable for variable, _ in own), size or S.Markov("size", GROWTH, SIZES)]
    model = ddc.Model(states, actions, features, firms=ddc.Firms(*firms), theta=theta, **options)
    rules = {
        "utility": options.get("utility") or linear(features),
        "chain": lambda t: GROWTH,
        "beta": lambda t: getattr(t, "beta", options["beta"]),
        "terminal": options["terminal"],
        "own": {name: each for _, described in own for name, each in described.items()},
        "at": firms[2] if len(firms) > 2 else {},
        "available": options.get("available") or (lambda x, a: True),
    }
    return Case(model, dense.Rules(*firms[:2], actions, sizes=SIZES, **rules | (twin or {})))


def entry(firms=(4, 2), features=ENTRY, theta=(1.0, 0.9, 1.2), **options):
    return declare(firms, ["leave", "stay"], features, theta, **options)


def two_types():
    theta = [[1.5, 0.6, 1.2], [0.8, 1.3, 1.2]]
    return entry(theta=theta, pi=[0.4, 0.6], shared=["entry"])


def rungs(n, up, down=0.25):
    """A step up and a step down are independent, and their sum is cut to the ladder."""
    matrix = np.zeros((n, n))
    for rise, fall in np.ndindex(2, 2):
        chance = (up if rise else 1 - up) * (down if fall else 1 - down)
        matrix[range(n), np.clip(np.arange(n) + rise - fall, 0, n - 1)] += chance
    return matrix


def quality(n=3, success=0.6):
    matrices = {"leave": np.eye(n), "wait": rungs(n, 0.05), "invest": rungs(n, success)}
    values = list(range(1, n + 1))
    variable = S.Controlled("q", list(matrices.values()), values, each_player=True)
    return variable, {"q": dense.Own(values, lambda x, action: matrices[action][x.q - 1])}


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


def ladder(
    firms=(3, 2, {"q": 2}), features=LADDER, theta=(2.0, 1.4, 1.5, 0.6), own=None, **options
):
    actions = ["leave", "wait", "invest"]
    return declare(firms, actions, features, theta, own or [quality()], **options)


def beside(twin, frame):
    """The rows of a solution's frame for the twin's choosers, and which of those have one.

    The package has no state for an incumbent whose last action was to leave.
    """
    keys, choosers = list(frame.index.names), twin.choosers
    absent = [c for c in choosers if c.startswith("rivals") and c not in keys]
    rows = choosers[keys].merge(frame.reset_index(), how="left", on=keys)
    known = (choosers[absent].sum(axis=1) == 0) & rows["value"].notna()
    possible = twin.markets.filter(like="_leave").sum(axis=1).to_numpy()[choosers.market] == 0
    assert (known == possible).all()
    return rows[known], known.to_numpy()


def markets_of(twin, model, states):
    """The twin's `structure` of the market in each of the package's states."""
    seen = pd.DataFrame({n: model.space.value(n, states).long().numpy() for n in model.space.names})
    for column in twin.markets.filter(like="firms"):
        itself = seen.q == int(column[-1]) if twin.rules.own else True
        seen[column] = seen[column.replace("firms", "rivals")] + itself * (1 - seen.entrant)
    structures = twin.markets.assign(structure=twin.structure).drop_duplicates()
    return seen.merge(structures, how="left").structure.to_numpy()


def assert_same_play(twin, play, frame, atol=1e-9):
    rows, known = beside(twin, frame)
    assert_close(rows[twin.rules.actions].to_numpy(copy=True), play.ccp[known], atol)
    assert_close(rows["value"].to_numpy(copy=True), play.value[known], atol)


def unpacking(case, result):
    """The result's point, in the order of its covariance, and the function that unpacks one."""
    labels, names, table = result.covariance_labels, case.model.names, result.theta.numpy()
    n_types = len(table)
    cells = {name: (slice(None), k) for k, name in enumerate(names)}
    cells |= {f"{n}[{m + 1}]": (m, k) for k, n in enumerate(names) for m in range(n_types)}
    places = [cells[label] for label in labels[: len(labels) - n_types + 1]]
    point = [*(np.ravel(table[place])[0] for place in places), *result.pi[:-1].tolist()]

    def unpack(point):
        theta, shares = table.copy(), point[len(places) :]
        for place, value in zip(places, point, strict=False):
            theta[place] = value
        return case.thetas(theta), [*shares, 1 - shares.sum()]

    return np.array(point), unpack


def read(case, frame, **options):
    """The panel of a twin's frame: of firms' rows, of counts, or without exits of net changes."""
    # These small industries are often full, but their limits are the true ones.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*raise (most|entrants)")
        panel = _read(case, frame, **options)
    return replace(panel, findings=tuple(f for f in panel.findings if f.code not in LIMIT_CODES))


def _read(case, frame, **options):
    options |= {"unit": "unit", "time": "time", "model": case.model}
    if "firm" in frame:
        seen = frame[["unit", "time", "firm", "entrant", "action", "size", *case.rules.own]]
        seen = seen.join(frame.filter(["revenue"]))
        return ddc.Panel.from_firms(seen, firm="firm", action="action", **options)
    gross = {name: name for name in ("exits", "entries") if name in frame}
    seen = frame[["unit", "time", "firms", "size", *gross, *frame.filter(["weight"])]]
    return ddc.Panel.from_counts(seen, firms="firms", **gross, **options)


def net(frame):
    return frame.drop(columns=["exits", "entries"])


def assert_same_fit(result, fit, point, kinds=("hessian", "sandwich")):
    """Estimates agree to 1e-6, and covariances to 2e-4 of the errors' product."""
    assert result.converged
    assert_close(point, fit.point, 1e-6)
    assert_close(result.loglik, fit.loglik, 1e-5)
    for kind in kinds:
        expected = getattr(fit, kind)
        scale = np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))
        assert_close(result.covariance(kind).numpy() / scale, expected / scale, 2e-4)
