"""A dense NumPy twin for every family of shocks, with its own quadrature and its own simulator.

It imports nothing of the package. Each player has a stock `own`, which the action "a" empties, "b"
raises and others keep, and all see a shifter `z`. Tables have the actions last.
"""

from dataclasses import dataclass, field
from functools import cached_property

import dense
import numpy as np
import pandas as pd
from numpy.polynomial.legendre import leggauss
from scipy.special import logsumexp, ndtr, softmax

CHAIN = np.array([[0.7, 0.25, 0.05], [0.2, 0.6, 0.2], [0.1, 0.2, 0.7]])
RHO, SIGMA = 0.5, 0.6
"""The law of a continuous z."""
BETA, N_AGES, STEPS = 0.85, 4, np.array([-3, 1, 0, 0])
BANNED = -1e4
"""The value of an action that is not on offer."""
NODES, ANGLES = leggauss(96), leggauss(10)


def density(x):
    return np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi)


def both_below(h, k, rho):
    """The bivariate normal distribution function, by Sheppard's integral over an angle."""
    total, top = ndtr(h) * ndtr(k), np.arcsin(rho)
    for node, weight in zip(*ANGLES, strict=True) if rho else ():
        sine = np.sin(top * (node + 1) / 2)
        exponent = (sine * h * k - (h**2 + k**2) / 2) / (1 - sine**2)
        total = total + weight * top / (4 * np.pi) * np.exp(exponent)
    return total


@dataclass
class Extreme:
    """Extreme value shocks. `nests` has the actions of each nest, with its dissimilarity."""

    scale: float = 1.0
    nests: list = field(default_factory=list)
    wages = ()

    def solve(self, values):
        """The surplus of shocks with the mean 0, and the probabilities."""
        values, ccp = values / self.scale, np.empty_like(values)
        alone = set(range(values.shape[1])).difference(*(members for members, _ in self.nests))
        nests = [*self.nests, *(([action], 1.0) for action in alone)]
        inclusive = np.array([w * np.logaddexp.reduce(values[:, m] / w, 1) for m, w in nests])
        surplus = np.logaddexp.reduce(inclusive, 0)
        for (members, weight), own in zip(nests, inclusive[..., None], strict=True):
            ccp[:, members] = np.exp((values[:, members] - own) / weight + own - surplus[:, None])
        return self.scale * surplus, ccp

    def likelihood(self, values, action, log_wage):
        return self.solve(values)[1][np.arange(len(values)), action]

    def draw(self, values, rng):
        return pick(self.solve(values)[1], rng), np.full(len(values), np.nan)


@dataclass
class Offer:
    mean: np.ndarray
    error: float = 0.0
    worth: float = 1.0
    logs: bool = False


@dataclass
class Gauss:
    """Normal shocks for two or three actions. `wages` has an `Offer` for some actions' numbers."""

    sd: list
    pairs: dict = field(default_factory=dict)
    wages: dict = field(default_factory=dict)

    @cached_property
    def corr(self):
        corr = np.eye(len(self.sd))
        for (a, b), value in self.pairs.items():
            corr[a, b] = corr[b, a] = value
        return corr

    def pay(self, values, action, shock, rows=slice(None)):
        """What the action pays at these standardised shocks, (rows, nodes)."""
        gain = self.sd[action] * shock
        if offer := self.wages.get(action):
            gain = gain + offer.mean[rows, None]
            gain = offer.worth * (gain if offer.logs else np.exp(gain))
        return values[rows, action, None] + gain

    def shock_for(self, values, action, pay, rows):
        """The inverse of `pay`, which is about ±∞ out of its range."""
        gain = pay - values[rows, action, None]
        if offer := self.wages.get(action):
            gain = gain / offer.worth
            gain = (gain if offer.logs else np.log(gain.clip(1e-99))) - offer.mean[rows, None]
        return (gain / max(self.sd[action], 1e-99)).clip(-40, 40)

    def wins(self, values, action, rows=slice(None), centre=0.0, spread=1.0):
        """Nodes of the action's pay where its own shock is N(centre, spread²), and their masses."""
        rivals = [b for b in range(len(self.sd)) if b != action]
        shock, mass = centre + np.zeros((len(values[rows]), 1)), 1.0
        if spread and self.sd[action]:
            # The integrand jumps, or is not analytic, at the least that a rival can pay.
            floor = np.max([self.pay(values, b, -1e3, rows) for b in rivals], 0)
            low = ((self.shock_for(values, action, floor, rows) - centre) / spread).clip(-7, 7)
            nodes = low + (7.5 - low) * (NODES[0] + 1) / 2
            shock, mass = centre + spread * nodes, density(nodes) * (7.5 - low) * NODES[1] / 2
        pay, link = self.pay(values, action, shock, rows), self.corr[action, rivals]
        left = np.sqrt(1 - link**2)
        limits = [
            (self.shock_for(values, b, pay, rows) - link[k] * shock) / left[k]
            for k, b in enumerate(rivals)
        ]
        if len(rivals) == 1:
            return pay, mass * ndtr(limits[0])
        rho = (self.corr[*rivals] - link.prod()) / left.prod()
        return pay, mass * both_below(*limits, rho)

    def solve(self, values):
        if len(self.sd) == 2 and all(offer.logs for offer in self.wages.values()):
            centres = np.hstack([self.pay(values, a, 0.0) for a in range(2)])
            sizes = [getattr(self.wages.get(a), "worth", 1) * self.sd[a] for a in range(2)]
            spread = np.sqrt(sizes[0] ** 2 + sizes[1] ** 2 - 2 * np.prod(sizes) * self.corr[0, 1])
            gaps = (centres - centres[:, ::-1]) / spread
            return (centres * ndtr(gaps)).sum(1) + spread * density(gaps[:, 0]), ndtr(gaps)
        parts = [self.wins(values, action) for action in range(len(self.sd))]
        ccp = np.stack([mass.sum(1) for _, mass in parts], 1)
        total = sum((pay * mass).sum(1) for pay, mass in parts)
        return total / ccp.sum(1), ccp / ccp.sum(1, keepdims=True)

    def likelihood(self, values, action, log_wage):
        """Each row's probability, or its joint density with the wage if that is seen."""
        found, seen = np.empty(len(values)), ~np.isnan(log_wage)
        found[~seen] = Gauss(self.sd, self.pairs, self.taking(~seen)).solve(values[~seen])[1][
            np.arange((~seen).sum()), action[~seen]
        ]
        for own, offer in self.wages.items():
            rows, total = seen & (action == own), np.hypot(self.sd[own], offer.error)
            signal = (log_wage[rows] - offer.mean[rows]) / total
            given = signal[:, None] * self.sd[own] / total, offer.error / total
            found[rows] = density(signal) / total * self.wins(values, own, rows, *given)[1].sum(1)
        return found

    def taking(self, rows):
        return {a: Offer(w.mean[rows], w.error, w.worth, w.logs) for a, w in self.wages.items()}

    def draw(self, values, rng):
        shocks = rng.normal(size=values.shape) @ np.linalg.cholesky(self.corr).T
        pays = [self.pay(values, a, shock[:, None]) for a, shock in enumerate(shocks.T)]
        action, log_wage = np.hstack(pays).argmax(1), np.full(len(values), np.nan)
        for a, offer in self.wages.items():
            seen = offer.mean + self.sd[a] * shocks[:, a] + rng.normal(0, offer.error, len(values))
            log_wage = np.where(action == a, seen, log_wage)
        return action, log_wage


def pick(chances, rng):
    return (chances.cumsum(1) < rng.random((len(chances), 1))).sum(1).clip(max=chances.shape[1] - 1)


@dataclass
class Twin:
    """`law(t, own, z)` gives the shocks at the parameters `t`, a dict. States are rows of
    (age, each player's stock, z)."""

    law: object
    n_actions: int
    players: int = 1
    horizon: bool = False
    terminal: bool = False
    """Whether the last action ends the process."""
    limited: bool = False
    """Whether "b" is not on offer to a full stock."""
    z: str = "seen"
    """Or "hidden", or "continuous"."""
    stationary: bool = False

    def __post_init__(self):
        self.n_levels = 4 if self.players == 1 else 2
        self.zs = np.linspace(-3.6, 3.6, 17) if self.z == "continuous" else np.array([-1.0, 0, 1])
        self.shape = (N_AGES if self.horizon else 1, *[self.n_levels] * self.players, len(self.zs))
        self.grid = np.array(list(np.ndindex(self.shape)), float)
        self.grid[:, -1] = self.zs[self.grid[:, -1].astype(int)]
        self.profiles = np.array(list(np.ndindex((self.n_actions,) * self.players)))
        self.moves, self.solved = self.moves_from(self.grid), {}

    def moves_from(self, x):
        """(profiles, states given, states of the grid). A continuous z has the trapezoid rule."""
        z = x[:, -1]
        if self.z == "continuous":
            chain = softmax(-(((self.zs - RHO * z[:, None]) / SIGMA) ** 2) / 2, 1)
        else:
            chain = CHAIN[z.astype(int) + 1]
        moves = np.zeros((len(self.profiles), len(x), *self.shape))
        for table, profile in zip(moves, self.profiles, strict=True):
            age, own = x[:, 0].astype(int) + self.horizon, self.stocks_after(x, profile)
            ends = self.terminal and profile[0] == self.n_actions - 1
            (rows,) = np.nonzero((age < N_AGES) & (not ends))
            table[rows, age[rows], *own[rows].T] = chain[rows]
        return moves.reshape(*moves.shape[:2], -1)

    def stocks_after(self, x, profile):
        return (x[:, 1:-1].astype(int) + STEPS[profile]).clip(0, self.n_levels - 1)

    def values(self, t, j, x, moves, later, ccp):
        """Player j's choice values in the states x, where the players choose with `ccp`."""
        own, z = x[:, 1 + j], x[:, -1]
        flows = [0 * z, t["b"] + t["b_own"] * own + t["b_z"] * z + t.get("subsidy", 0)]
        flows += [t["c"] + t["c_z"] * z] if self.n_actions > 2 else []
        flows += [t["d_z"] * z] if self.n_actions > 3 else []
        values = np.zeros((len(x), self.n_actions))
        for profile, future in zip(self.profiles, moves @ later, strict=True):
            worth = flows[profile[j]] + t.get("beta", BETA) * future
            if self.players > 1:
                worth = (worth + t["rival"] * (profile == 1).all()) * ccp[1 - j][:, profile[1 - j]]
            values[:, profile[j]] += worth
        values[(own == self.n_levels - 1) & self.limited, 1] = BANNED
        return values

    def chain(self, ccp):
        joint = np.prod([ccp[j][:, own] for j, own in enumerate(self.profiles.T)], 0)
        return dense.chain(joint, self.moves)

    def solve(self, t, rivals=None):
        """Values (players, states) and P, in equilibrium or against the P of `rivals`."""
        key = (*t.items(), None if rivals is None else rivals.tobytes())
        if key in self.solved:
            return self.solved[key]
        shape = (self.players, len(self.grid), self.n_actions)
        first = np.zeros(shape[:2]), np.full(shape, 1 / self.n_actions)
        worth, ccp = next(reversed(self.solved.values()), first)
        laws = [self.law(t, own, self.grid[:, -1]) for own in self.grid.T[1:-1]]
        for _ in range(300):
            others, before, steps = ccp if rivals is None else rivals, ccp, []
            parts = [
                law.solve(self.values(t, j, self.grid, self.moves, worth[j], others))
                for j, law in enumerate(laws)
            ]
            surplus, ccp = map(np.array, zip(*parts, strict=True))
            for j in range(self.players):
                chain = self.chain([ccp[k] if k == j else others[k] for k in range(self.players)])
                system = np.eye(len(chain)) - t.get("beta", BETA) * chain
                steps.append(np.linalg.solve(system, surplus[j] - worth[j]))
            worth = worth + steps
            if max(np.abs(steps).max(), abs(ccp - before).max() * (self.players - 1)) < 1e-12:
                self.solved[key] = worth, ccp
                return worth, ccp
        raise AssertionError("The twin did not converge.")

    def number(self, x):
        """The states' places on the grid, where z is discrete."""
        return np.ravel_multi_index(
            (*x[:, :-1].T.astype(int), x[:, -1].astype(int) + 1), self.shape
        )

    def simulate(self, types, shares, n_units, n_periods, rng, absent=0.0):
        """A frame. The second action is `absent` from so large a share of the rows' choice sets."""
        frames, kinds = [], rng.choice(len(types), n_units, p=shares)
        for kind, t in enumerate(types):
            (unit,), (worth, ccp) = np.nonzero(kinds == kind), self.solve(t)
            mass = dense.ergodic(self.chain(ccp)) if self.stationary else self.grid[:, 0] == 0
            if not self.stationary:
                z = self.grid[:, -1]
                long_run = dense.ergodic(CHAIN)[z.astype(int).clip(-1, 1) + 1]
                mass = mass * (density(z / SIGMA) if self.z == "continuous" else long_run)
            x = self.grid[rng.choice(len(mass), len(unit), p=mass.clip(0) / mass.clip(0).sum())]
            for time in range(N_AGES if self.horizon else n_periods):
                rows = {"unit": unit, "time": time, "age": x[:, 0], "z": x[:, -1]}
                rows["offered"], profile = rng.random(len(x)) >= absent, []
                others = ccp[:, self.number(x)] if self.players > 1 else None
                for j in range(self.players):
                    values = self.values(t, j, x, self.moves_from(x), worth[j], others)
                    values[~rows["offered"], 1] = BANNED
                    action, log_wage = self.law(t, x[:, 1 + j], x[:, -1]).draw(values, rng)
                    names = (f"{name}{self.suffix(j)}" for name in ("own", "action", "log_wage"))
                    rows |= zip(names, (x[:, 1 + j], action, log_wage), strict=True)
                    profile.append(action)
                frames.append(pd.DataFrame(rows))
                if self.z == "continuous":
                    z = rng.normal(RHO * x[:, -1], SIGMA)
                else:
                    z = pick(CHAIN[x[:, -1].astype(int) + 1], rng) - 1
                own = self.stocks_after(x, np.array(profile).T)
                stays = (profile[0] < self.n_actions - 1) | (not self.terminal)
                x, unit = np.column_stack([x[:, 0] + self.horizon, own, z])[stays], unit[stays]
        return pd.concat(frames).sort_values(["unit", "time"], ignore_index=True)

    def suffix(self, j):
        return f"_{j + 1}" * (self.players > 1)

    def reading(self, frame):
        """The function from one type's parameters, and any `rivals`, to units' log-likelihoods."""
        owns = [f"own{self.suffix(j)}" for j in range(self.players)]
        copies = [frame.assign(z=z) for z in self.zs] if self.z == "hidden" else [frame]
        whole, distinct = pd.concat(copies), []
        for j in range(self.players):
            seen = ["offered", *(f"{name}{self.suffix(j)}" for name in ("action", "log_wage"))]
            table = whole[["age", *owns, "z", *seen]].astype(float).fillna(np.inf).to_numpy()
            table, back = np.unique(table, axis=0, return_inverse=True)
            x, (offered, action, log_wage) = table[:, :-3], table.T[-3:]
            choices = action.astype(int), np.where(np.isinf(log_wage), np.nan, log_wage)
            distinct.append((x, self.moves_from(x), offered == 0, choices, back))
        unit, time = frame.unit.to_numpy(), frame.time.to_numpy()
        firsts = [copy[["age", *owns, "z"]].to_numpy(float)[time == 0] for copy in copies]

        def by_unit(t, rivals=None):
            (worth, ccp), rows = self.solve(t, rivals), 1.0
            for j, (x, moves, absent, choices, back) in enumerate(distinct):
                others = ccp if rivals is None else rivals
                others = others[:, self.number(x)] if self.players > 1 else None
                values = self.values(t, j, x, moves, worth[j], others)
                values[absent, 1] = BANNED
                rows = rows * self.law(t, x[:, 1 + j], x[:, -1]).likelihood(values, *choices)[back]
            mass = dense.ergodic(CHAIN) if self.z == "hidden" else np.ones(1)
            if self.stationary:
                long_run = dense.ergodic(self.chain(ccp))
                mass = np.stack([long_run[self.number(x)] for x in firsts], 1)
            table = np.ones((time.max() + 1, unit.max() + 1, len(copies)))
            table[time, unit] = rows.reshape(len(copies), -1).T
            for period in table:
                mass = mass * period @ CHAIN if self.z == "hidden" else mass * period
            return np.log(mass.sum(1).clip(1e-300))

        return by_unit

    def effects(self, t, change, n_periods):
        """From the first state with z = 0: the change of the share of "b" in each period, and then
        that of welfare."""
        (start,), found = np.nonzero(abs(self.grid).sum(1) < 1e-9), []
        for worth, ccp in (self.solve(t), self.solve(t | change)):
            mass, path = np.eye(len(self.grid))[start[0]], []
            for _ in range(n_periods):
                path.append(mass @ ccp[..., 1].mean(0))
                mass = mass @ self.chain(ccp)
            found.append(np.array([*path, worth[:, start].mean()]))
        return found[1] - found[0]


def mixed(logs, shares):
    return logsumexp(np.array(logs) + np.log(shares)[:, None], 0)


def slopes(function, point, steps):
    """Central differences along the rows of `steps`, in units of those."""
    return np.array([function(point + h) - function(point - h) for h in steps]) / 2


def curvature(function, point, steps):
    """The Hessian of a scalar function in the same units."""
    centre = function(point)

    def bend(h):
        return function(point + h) + function(point - h) - 2 * centre

    hessian = np.diag([*map(bend, steps)])
    for a, b in zip(*np.triu_indices(len(steps), 1), strict=True):
        hessian[a, b] = hessian[b, a] = (
            bend(steps[a] + steps[b]) - hessian[a, a] - hessian[b, b]
        ) / 2
    return hessian
