"""Random games of labelled players with own states and exit, each beside a dense twin.

The twin shares no code with the package. In it a player who has left is None: it is in no list of
rivals, and has no action and no value.
"""

import itertools
from functools import cached_property, reduce

import numpy as np
import pandas as pd
import torch
from scipy.special import logsumexp, softmax

import ddc_torch as ddc

S = ddc.states
SIZES, QUALITIES, COSTS = [-0.5, 0.7], [1.0, 2.5], [0.2, 1.0]
PARTS = ("exit", "sell", "quality", "cost", "stock", "lag", "given", "period", "available", "free")


class Industry:
    """A game with the named `parts`. With "free", a cost stays as it is with the chance θ[-1]."""

    def __init__(self, *parts, players=2, seed=0, beta=0.85):
        rng = np.random.default_rng([seed, 11])
        self.parts, self.players, self.beta = set(parts), players, beta
        self.terminal = [name for name in ("exit", "sell") if name in parts]
        self.actions = [*map(str, rng.permutation(["wait", "invest", *self.terminal]))]
        self.ages = range(3 if "period" in parts else 1)
        self.own = [name for name in ("quality", "cost", "stock", "lag") if name in parts]

        def chain(*shape):
            return 0.4 * np.eye(2) + 0.6 * rng.dirichlet([3, 3], (*shape, 2))

        # Quality may be given the market's size and the own cost, and the cost the own lag.
        self.given = ["size", *["cost"] * ("cost" in parts)] * ("given" in parts)
        self.by_lag = {"given", "lag"} <= self.parts and "free" not in parts
        self.size, self.quality = chain(), chain(len(self.actions), *[2] * len(self.given))
        self.cost = chain(*[len(self.actions)] * self.by_lag)
        profit = -0.7 if "quality" in parts else -0.1
        values = {"profit": profit, "size": 0.4, "rivals": -0.5, "invest": -0.6, "race": -0.3}
        values |= dict.fromkeys(self.own, 0.3)
        values |= {"rival_quality": -0.15} if "quality" in parts else {}
        values |= {"flight": 0.4} if self.terminal else {}
        values |= {"sell": -0.3} if "sell" in parts else {}
        self.names = [*values]
        self.theta = np.array([*values.values()]) + rng.normal(0, 0.05, len(values))
        self.theta = np.append(self.theta, [0.7] * ("free" in parts))

    # The package's model.

    def variables(self):
        def stays(theta):
            return (2 * theta.stay - 1) * torch.eye(2, dtype=torch.float64) + 1 - theta.stay

        cost = stays if "free" in self.parts else self.cost
        declared = {
            "quality": lambda: S.Controlled(
                "quality", list(self.quality), QUALITIES, given=self.given, each_player=True
            ),
            "cost": lambda: S.Markov(
                "cost", cost, COSTS, given=["lag"] * self.by_lag, each_player=True
            ),
            "stock": lambda: S.Stock("stock", 2, {"invest": 1}, {0: 0.6, -1: 0.3, 1: 0.1}),
            "lag": S.LaggedAction,
        }
        period = [S.Period("age", 0, 2)] * ("period" in self.parts)
        return [S.Markov("size", self.size, SIZES), *(declared[n]() for n in self.own), *period]

    def model(self, **options):
        def on(a):
            return a["wait"] + a["invest"]

        features = {
            "profit": lambda x, a: on(a),
            "size": lambda x, a: on(a) * x.size,
            "rivals": lambda x, a: on(a) * x.rivals() * (1 + x.size**2),
            "invest": lambda x, a: a["invest"],
            "race": lambda x, a: a["invest"] * a.rivals("invest"),
            "quality": lambda x, a: x.quality * (on(a) + a["invest"]),
            "cost": lambda x, a: -x.cost * a["invest"],
            "stock": lambda x, a: x.stock * a["wait"],
            "lag": lambda x, a: (x.lag == "invest") * a["invest"],
            "rival_quality": lambda x, a: on(a) * x.rivals(lambda rival: rival.quality.log()),
            "flight": lambda x, a: sum(a.rivals(name) for name in self.terminal) * a["wait"],
            "sell": lambda x, a: a["sell"],
        }
        if "available" in self.parts:
            options["available"] = lambda x, a: (a != "invest") | (x.size > 0) | (x.rivals() > 0)
        if "free" in self.parts:
            options |= {"parameters": {"stay": 0.6}, "bounds": {"stay": (0.01, 0.99)}}
        return ddc.Model(
            self.variables(),
            self.actions,
            {name: features[name] for name in self.names},
            n_players=self.players,
            beta=self.beta,
            terminal=self.terminal,
            **{"theta": self.theta} | options,
        )

    # The twin. A state is (age, size, each player's positions or None).

    @cached_property
    def firms(self):
        sizes = [len(self.actions) if name == "lag" else 2 for name in self.own]
        return [*itertools.product(*map(range, sizes)), *[None] * bool(self.terminal)]

    @cached_property
    def states(self):
        return [*itertools.product(self.ages, range(2), *[self.firms] * self.players)]

    @cached_property
    def profiles(self):
        return np.array([*itertools.product(range(len(self.actions)), repeat=self.players)])

    @cached_property
    def active(self):
        """(players, states)"""
        return np.array([[firm is not None for firm in state[2:]] for state in self.states]).T

    @cached_property
    def allowed(self):
        """(players, states, actions)"""
        table = np.ones((*self.active.shape, len(self.actions)), bool)
        if "available" in self.parts:
            large = np.array([SIZES[state[1]] > 0 for state in self.states])
            table[..., self.actions.index("invest")] = large | (self.active.sum(0) > 1)
        return table

    @cached_property
    def features(self):
        """(parameters, players, states, profiles)"""
        table = np.zeros((len(self.names), self.players, len(self.states), len(self.profiles)))
        for (s, (_, z, *firms)), (p, profile) in itertools.product(
            enumerate(self.states), enumerate(self.profiles)
        ):
            there = {
                j: dict(zip(self.own, firm, strict=True), action=self.actions[profile[j]])
                for j, firm in enumerate(firms)
                if firm is not None
            }
            for j, firm in there.items():
                values = self._features(firm, [there[k] for k in there if k != j], SIZES[z])
                table[:, j, s, p] = [values[name] for name in self.names]
        return table

    def _features(self, firm, rivals, size):
        wait, invest = (float(firm["action"] == name) for name in ("wait", "invest"))
        on = wait + invest
        return {
            "profit": on,
            "size": on * size,
            "rivals": on * len(rivals) * (1 + size**2),
            "invest": invest,
            "race": invest * sum(rival["action"] == "invest" for rival in rivals),
            "quality": QUALITIES[firm.get("quality", 0)] * (on + invest),
            "cost": -COSTS[firm.get("cost", 0)] * invest,
            "stock": firm.get("stock", 0) * wait,
            "lag": (self.actions[firm.get("lag", 0)] == "invest") * invest,
            "rival_quality": on * sum(np.log(QUALITIES[r.get("quality", 0)]) for r in rivals),
            "flight": wait * sum(rival["action"] in self.terminal for rival in rivals),
            "sell": float(firm["action"] == "sell"),
        }

    def _next_firm(self, firm, z, action, theta):
        if firm is None or self.actions[action] in self.terminal:
            return np.eye(len(self.firms))[-1]
        at = dict(zip(self.own, firm, strict=True), size=z)
        laws = []
        for name in self.own:
            if name == "quality":
                laws.append(self.quality[(action, *map(at.get, self.given), at[name])])
            elif name == "cost" and "free" in self.parts:
                laws.append(np.where(np.arange(2) == at[name], theta[-1], 1 - theta[-1]))
            elif name == "cost":
                laws.append((self.cost[at["lag"]] if self.by_lag else self.cost)[at[name]])
            elif name == "stock":
                full = at[name] or self.actions[action] == "invest"
                laws.append([0.3, 0.7] if full else [0.9, 0.1])
            else:
                laws.append(np.eye(len(self.actions))[action])
        return np.append(reduce(np.kron, laws, np.ones(1)), [0.0] * bool(self.terminal))

    def transitions(self, theta):
        """(states, profiles, states)"""
        key = theta[-1] if "free" in self.parts else None
        known = vars(self).setdefault("_transitions", {})
        if key not in known:
            actions = range(len(self.actions))
            own = np.array(
                [
                    [[self._next_firm(firm, z, a, theta) for a in actions] for firm in self.firms]
                    for z in range(2)
                ]
            )
            # np.kron pairs the firms, the actions and the next firms of all players at once.
            blocks = [
                np.kron(self.size[z], reduce(np.kron, [own[z]] * self.players)) for z in (0, 1)
            ]
            ageing = np.eye(3, k=1) if "period" in self.parts else np.ones((1, 1))
            known[key] = np.kron(ageing[:, None], np.concatenate(blocks))
        return known[key]

    def joint(self, ccp, but=None):
        """The profiles' probabilities. The gone are spread evenly over actions that do nothing."""
        each = np.where(self.active[..., None], ccp, 1 / len(self.actions))
        others = (each[j][:, self.profiles[:, j]] for j in range(self.players) if j != but)
        return reduce(np.multiply, others)

    def solve(self, theta=None, near=None):
        """Return the probabilities (players, states, actions), 0 for the gone, and the values."""
        theta = self.theta if theta is None else theta
        payoff, moves = (
            np.tensordot(theta[: len(self.names)], self.features, 1),
            self.transitions(theta),
        )
        ccp, values = near or (self.allowed / self.allowed.sum(2, keepdims=True), 0.0 * self.active)
        takes = self.profiles.T[..., None] == np.arange(len(self.actions))
        goes_on = ~np.isin(np.array(self.actions)[self.profiles.T], self.terminal)
        for _ in range(2000):
            worth = payoff + self.beta * goes_on[:, None] * (moves @ values.T).transpose(2, 0, 1)
            v = np.array([worth[j] * self.joint(ccp, j) @ takes[j] for j in range(self.players)])
            v = np.where(self.allowed, v, -np.inf)
            new = softmax(v, 2) * self.active[..., None], logsumexp(v, 2) * self.active
            gap = max(abs(new[0] - ccp).max(), abs(new[1] - values).max())
            ccp, values = new
            if gap < 1e-13:
                return ccp, values
        raise AssertionError("The twin has not converged.")

    def path(self, ccp, start, n_periods, theta=None):
        """Return the mass (periods, states) from a state's number."""
        moves = self.transitions(self.theta if theta is None else theta)
        chain = np.einsum("sp,spt->st", self.joint(ccp), moves)
        masses = [np.eye(len(self.states))[start]]
        while len(masses) < n_periods:
            masses.append(masses[-1] @ chain)
        return np.array(masses)

    def frame(self, states):
        """Show states as the user's columns, with empty cells for the gone."""
        shown = {"quality": QUALITIES, "cost": COSTS, "stock": [0, 1], "lag": self.actions}
        rows = []
        for age, z, *firms in (self.states[s] for s in states):
            rows.append({"size": SIZES[z]} | ({"age": age} if "period" in self.parts else {}))
            for (j, firm), (k, name) in itertools.product(enumerate(firms), enumerate(self.own)):
                rows[-1][f"{name}_{j + 1}"] = None if firm is None else shown[name][firm[k]]
        return pd.DataFrame(rows)

    def places(self, model):
        """Return the model's number of each state."""
        space, names = model.space, [*self.own, "active"]
        ages, sizes, *players = zip(*self.states, strict=True)
        positions = {"age": ages, "size": sizes}
        for j, firms in enumerate(players):
            rows = [[0] * len(names) if firm is None else [*firm, 1] for firm in firms]
            positions |= {f"{n}_{j + 1}": c for n, c in zip(names, np.transpose(rows), strict=True)}
        return space.encode({name: torch.tensor(positions[name]) for name in space.names})

    def sample(self, n_units, n_periods, seed=0, gone_at_first=True):
        """Draw a frame. Its column `twin` has the twin's number of each state."""
        rng, ccp, moves = np.random.default_rng(seed), self.solve()[0], self.transitions(self.theta)
        first = np.array([state[0] == 0 for state in self.states]) * (
            self.active.any(0) if gone_at_first else self.active.all(0)
        )
        state, joint, frames = rng.choice(np.flatnonzero(first), n_units), self.joint(ccp), []

        def draw(chances):
            return (chances.cumsum(1) < rng.random((n_units, 1))).sum(1)

        for time in range(min(n_periods, 3) if "period" in self.parts else n_periods):
            profile = draw(joint[state])
            frame = self.frame(state).assign(unit=np.arange(n_units), time=time, twin=state)
            for j, chosen in enumerate(np.array(self.actions, object)[self.profiles[profile].T]):
                frame[f"action_{j + 1}"] = np.where(self.active[j, state], chosen, None)
            frames.append(frame)
            state = draw(moves[state, profile])
        return pd.concat(frames, ignore_index=True).sort_values(["unit", "time"])

    def read(self, frame, model, **options):
        action = [f"action_{j + 1}" for j in range(self.players)]
        return ddc.Panel.from_frame(
            frame, unit="unit", time="time", action=action, model=model, **options
        )

    def logliks(self, theta, frame, near=None, offered=None):
        """Each unit's conditional log-likelihood. `offered` is (players, rows, actions)."""
        ccp, state, rows = (
            self.solve(theta, near)[0],
            frame["twin"].to_numpy(),
            np.zeros(len(frame)),
        )
        for j in range(self.players):
            there, chosen = self.active[j, state], frame[f"action_{j + 1}"].to_numpy()
            chances = (ccp[j, state] * (1 if offered is None else offered[j]))[there]
            taken = chosen[there, None] == np.array(self.actions)
            rows[there] += np.log(chances[taken] / chances.sum(1))
            if "free" in self.parts:
                change = frame.groupby("unit")[f"cost_{j + 1}"].diff().to_numpy(float)
                rows += np.log(
                    np.select([change == 0, abs(change) > 0], [theta[-1], 1 - theta[-1]], 1)
                )
        return np.bincount(frame["unit"], rows)


def random_industry(seed):
    """Some of the parts, within a grid that the twin can hold."""
    rng = np.random.default_rng([seed, 13])
    while True:
        parts = {part for part in PARTS if rng.random() < (0.7 if part == "exit" else 0.45)}
        parts -= set() if "cost" in parts else {"free"}
        industry = Industry(*parts, players=int(rng.choice([2, 2, 3])), seed=seed)
        if len(industry.states) ** 2 * len(industry.profiles) < 4e6:
            return industry
