"""Random models that end, or whose variables depend on each other, with a twin on the full grid.

The twin goes through the states one by one, and knows nothing of periods' blocks or of levels.
"""

import itertools
from dataclasses import replace

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import torch
from scipy.special import logsumexp, softmax

import ddc_torch as ddc

S = ddc.states
ACTIONS = ["rest", "work", "quit"]
NAMES = ["pay", "skill", "luck", "leave"]


class LifeCycle:
    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        features = ("period", "terminal", "reachable", "rule", "shocks", "final", "sets", "types")
        self.has = has = {name: rng.random() < 0.5 for name in features}
        has["period"] |= not has["terminal"] and rng.random() < 0.7
        has["final"] &= has["period"]
        self.beta = rng.choice([0.5, 0.95, 1.0, 1.1] if has["period"] else [0.5, 0.8, 0.9])
        self.grids = {"age": [3, 4, 5, 6][: 4 if has["period"] else 1], "stock": [0, 1, 2, 3]}
        self.grids |= {"mark": [-1, 0, 2][: 3 if has["rule"] else 1], "health": [0, 1]}
        self.grids |= {"luck": [-1.0, 0.5, 1.0], "region": [0, 1]}
        choices = {"health": ["luck", "region", "stock"], "luck": ["region", "stock"]}
        self.given, self.tables, self.known = {}, {}, {}
        for name, pool in choices.items():
            pool = pool + ["age"] * has["period"]
            self.given[name] = [str(g) for g in rng.permutation(pool)[: rng.integers(3)]]
            sizes, n = [len(self.grids[g]) for g in self.given[name]], len(self.grids[name])
            self.tables[name] = rng.dirichlet(np.ones(n), (3, *sizes, n))
        self.shocks = {0: 0.7, -1: 0.3} if has["shocks"] else {0: 1.0}
        self.first = {"stock": [0, 1]} | ({"mark": -1} if has["rule"] else {})
        self.first |= {"age": 3} if has["period"] and rng.random() < 0.8 else {}
        theta = np.array([-0.5, 0.6, 0.8, -1.5]) + 0.3 * rng.normal(size=(1 + has["types"], 4))
        theta[1:, 0] -= 3
        theta[:, 3] += (1.5 if has["period"] else 2.2 / (1 - self.beta)) * has["terminal"]
        self.model = self.declared(theta)
        self.states = [
            dict(zip(self.grids, values, strict=True))
            for values in itertools.product(*self.grids.values())
        ]
        self.number = {tuple(x.values()): k for k, x in enumerate(self.states)}
        self.build()

    def declared(self, theta):
        has, grids, given, tables = self.has, self.grids, self.given, self.tables
        states = [
            S.Markov("luck", tables["luck"][0], grids["luck"], given=given["luck"]),
            S.Stock("stock", 4, {"work": 1}, self.shocks if has["shocks"] else None),
            S.Trait("region", grids["region"]),
            S.Controlled("health", tables["health"], given=given["health"]),
            *[S.Period("age", 3, 6)] * has["period"],
            *[S.Rule("mark", grids["mark"], self.next_mark)] * has["rule"],
        ]

        def skill(x, a):
            return a["work"] * (x.stock + x.health + (x.mark / 2 if has["rule"] else 0))

        features = [
            lambda x, a: a["work"],
            skill,
            lambda x, a: a["work"] * x.luck - a["rest"] * x.region * x.luck,
            lambda x, a: a["quit"],
        ]
        return ddc.Model(
            states,
            ACTIONS,
            dict(zip(NAMES, features, strict=True)),
            beta=float(self.beta),
            theta=theta,
            available=lambda x, a: (a["quit"] == 0) | (x.stock > 0),
            terminal=["quit"] * has["terminal"],
            final_value=self.final if has["final"] else None,
            reachable_from=self.first if has["reachable"] else None,
        )

    @staticmethod
    def next_mark(x, a):
        return torch.where((x.luck > 0) & (a["work"] > 0), 2.0, x.mark.clamp(max=0))

    @staticmethod
    def final(theta, x):
        return theta.skill**2 * x.stock * x.health + 0.1 * x.age * theta.luck * x.luck

    def outcomes(self, x, action):
        def chances(name, matrices):
            place = tuple(self.grids[g].index(x[g]) for g in (*self.given[name], name))
            return zip(self.grids[name], matrices[place], strict=True)

        mark = 2 if x["luck"] > 0 and action == 1 else min(x["mark"], 0)
        certain = x | {
            "age": x["age"] + self.has["period"],
            "mark": mark if self.has["rule"] else -1,
        }
        for (step, p), (health, q), (luck, r) in itertools.product(
            self.shocks.items(),
            chances("health", self.tables["health"][action]),
            chances("luck", self.tables["luck"][0]),
        ):
            stock = max(min(x["stock"] + (action == 1), 3) + step, 0)
            yield certain | {"stock": stock, "health": health, "luck": luck}, p * q * r

    def build(self):
        n = len(self.states)
        moves, self.closing = np.zeros((3, n, n)), np.zeros((2, n, 3))
        self.features, self.level = np.zeros((n, 3, 4)), np.zeros(n)
        self.available = np.array([[True, True, x["stock"] > 0] for x in self.states])
        for k, x in enumerate(self.states):
            mark = x["mark"] / 2 * self.has["rule"]
            self.features[k, 1, :3] = 1, x["stock"] + x["health"] + mark, x["luck"]
            self.features[k, 0, 2], self.features[k, 2, 3] = -x["region"] * x["luck"], 1
            for action in range(3 - self.has["terminal"]):
                for y, chance in self.outcomes(x, action):
                    if y["age"] <= 6:
                        moves[action, k, self.number[tuple(y.values())]] += chance
                    elif self.has["final"]:
                        parts = y["stock"] * y["health"], 0.1 * y["age"] * y["luck"]
                        self.closing[:, k, action] += chance * np.array(parts)
        self.moves = [scipy.sparse.csr_array(matrix) for matrix in moves]

    def choice_values(self, theta):
        if theta.tobytes() not in self.known:
            self.known[theta.tobytes()] = self.solved(theta)
        return self.known[theta.tobytes()]

    def solved(self, theta):
        """By policy iteration, (states, actions)."""
        final = theta[1] ** 2 * self.closing[0] + theta[2] * self.closing[1]
        flow = np.where(self.available, self.features @ theta + self.beta * final, -np.inf)
        level, identity = self.level, scipy.sparse.eye_array(len(flow))
        for _ in range(50):
            values = flow + self.beta * np.array([matrix @ level for matrix in self.moves]).T
            if abs(gap := logsumexp(values, 1) - level).max() < 1e-13 * (1 + abs(level).max()):
                break
            chain = sum(
                m * p[:, None] for m, p in zip(self.moves, softmax(values, 1).T, strict=True)
            )
            level = level + scipy.sparse.linalg.spsolve((identity - self.beta * chain).tocsc(), gap)
        self.level = level
        return values

    def reached(self):
        """The combinations of the endogenous variables that the first values lead to."""
        first = {name: np.atleast_1d(values) for name, values in self.first.items()}
        found = np.array([all(x[n] in values for n, values in first.items()) for x in self.states])
        graph = sum(m * own[:, None] for m, own in zip(self.moves, self.available.T, strict=True))
        for _ in range(20):
            found = (found | (graph.T @ found > 0)).reshape(-1, 12).any(1).repeat(12)
        return found

    def numbers(self, frame):
        """The twin's state in each row."""
        columns = [frame.get(name, [grid[0]] * len(frame)) for name, grid in self.grids.items()]
        return np.array([self.number[values] for values in zip(*columns, strict=True)])

    def panel(self, seed, n_units=1500):
        rng = np.random.default_rng(seed)
        first = {"stock": rng.integers(2, size=n_units), "region": rng.integers(2, size=n_units)}
        first |= {"luck": 0.5, "health": 1} | ({"mark": -1} if self.has["rule"] else {})
        panel = ddc.simulate(self.model, n_units, 6, seed, first_states=first)
        if not self.has["sets"]:
            return panel
        # They are no draw from the model, and need not be: the twin has the same likelihood.
        offered = torch.from_numpy(rng.random((panel.n_rows, 3)) < 0.8)
        return replace(panel, offered=offered.scatter(1, panel.action, True))

    def unit_logliks(self, panel, state, theta, logits):
        parts = []
        for own in theta:
            values = self.choice_values(own)[state]
            values = values if panel.offered is None else np.where(panel.offered, values, -np.inf)
            rows = values[np.arange(len(state)), panel.action[:, 0]] - logsumexp(values, 1)
            parts.append(np.bincount(panel.unit, rows))
        return logsumexp(np.array(parts) + (logits - logsumexp(logits))[:, None], 0)
