"""Industries of anonymous firms, each declared to the package and described to a dense twin."""

from dataclasses import dataclass
from types import SimpleNamespace

import dense_firms as dense
import numpy as np
from cases import assert_close

import ddc_torch as ddc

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

    def simulate(self, twin, n_units, n_periods, seed=0):
        shares = self.model.pi.detach().numpy()
        return dense.simulate(twin, self.thetas(), shares, n_units, n_periods, seed)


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
