"""A counterfactual by plain iteration on dense arrays. Derivatives are complex steps."""

import itertools
from dataclasses import dataclass, replace
from types import SimpleNamespace

import numpy as np

STEP = 1e-20


class Action:
    """Stands in for the package's `a`, over the profiles."""

    def __init__(self, names, profiles, player):
        self.names, self.profiles, self.player = names, profiles, player

    def __getitem__(self, name):
        return (self.profiles[:, self.player] == self.names.index(name)) * 1.0

    def rivals(self, name):
        return (self.profiles == self.names.index(name)).sum(1) - self[name]


@dataclass
class World:
    """Firms with a lagged action each and a chain z, perhaps for some `ages` and with an end."""

    names: tuple
    actions: list
    utility: object
    chain: object
    """Of theta."""
    beta: object
    z: tuple = (0.0, 1.0, 2.0)
    players: int = 1
    ages: int = 0
    terminal: str | None = None
    final: object = None
    available: object = None
    known: dict = None

    def __post_init__(self):
        choices = range(len(self.actions))
        self.profiles = np.array([*itertools.product(choices, repeat=self.players)])
        grids = range(self.ages or 1), *[choices] * self.players, range(len(self.z))
        self.states = np.array([*itertools.product(*grids)])

    def table(self, formula, theta=None):
        """(players, states, profiles)"""
        found = []
        for j in range(self.players):
            age, lag, z = self.states[:, [0, 1 + j, -1]].T[..., None]
            x = SimpleNamespace(age=age, lag=lag, z=np.array(self.z)[z])
            a = Action(self.actions, self.profiles, j)
            own = formula(theta, x, a) if formula.__code__.co_argcount == 3 else formula(x, a)
            found.append(own * np.ones((len(self.states), len(self.profiles))))
        return np.array(found)

    def at(self, values):
        theta = SimpleNamespace(**dict(zip(self.names, values, strict=True)) | (self.known or {}))
        beta, chain = self.beta(theta), np.array(self.chain(theta))
        s, later = self.states, self.states[:, 0] + bool(self.ages)
        moves = np.array(
            [
                chain[s[:, -1]][:, s[:, -1]]
                * (s[:, 1:-1] == own).all(1)
                * (later[:, None] == s[:, 0])
                * (self.actions[own[0]] != self.terminal)
                for own in self.profiles
            ]
        )
        payoff = self.table(self.utility, theta) + 0j
        if self.final:
            ahead = (chain @ self.final(theta, SimpleNamespace(z=np.array(self.z))))[s[:, -1]]
            goes_on = np.array([self.actions[own[0]] != self.terminal for own in self.profiles])
            payoff += beta * (ahead * (s[:, 0] == self.ages - 1))[:, None] * goes_on
        allowed = self.table(self.available or (lambda x, a: 1))
        allowed = np.array([allowed[j] @ own > 0 for j, own in enumerate(self.plays)])
        shocks = 0 if self.ages or self.terminal else np.euler_gamma
        return SimpleNamespace(
            world=self,
            theta=theta,
            beta=beta,
            moves=moves,
            payoff=payoff,
            allowed=allowed,
            shocks=shocks,
        )

    @property
    def plays(self):
        return np.eye(len(self.actions))[self.profiles.T]

    def changed(self, utility=None, **changes):
        if utility:
            changes["utility"] = lambda t, x, a: self.utility(t, x, a) + utility(t, x, a)
        return replace(self, **changes)


def chances(rules, ccp, but=None):
    """Of each profile, (states, profiles)."""
    own = [p[:, plays.argmax(1)] for p, plays in zip(ccp, rules.world.plays, strict=True)]
    return np.prod([np.ones_like(own[0]), *(p for j, p in enumerate(own) if j != but)], 0)


def respond(rules, ccp, later):
    worth = rules.payoff + rules.beta * np.einsum("pxy,jy->jxp", rules.moves, later)
    values = np.array(
        [(worth[j] * chances(rules, ccp, j)) @ own for j, own in enumerate(rules.world.plays)]
    )
    top = np.where(rules.allowed, values.real, -np.inf).max(-1, keepdims=True)
    odds = np.exp(values - top) * rules.allowed
    return odds / odds.sum(-1, keepdims=True), np.log(odds.sum(-1)) + top[..., 0] + rules.shocks


def solve(rules, later=None):
    """For ever, or for one period before the values `later`."""
    ccp = rules.allowed / rules.allowed.sum(-1, keepdims=True)
    values = np.zeros(ccp.shape[:2]) if later is None else later
    for _ in range(2000):
        old = ccp, values
        ccp, values = respond(rules, ccp, values if later is None else later)
        gap = np.append(ccp - old[0], values - old[1])
        if abs(gap.real).max() < 1e-13 and abs(gap.imag).max() < 1e-12 * STEP:
            return ccp, values
    raise AssertionError("The twin did not converge.")


def chain_of(rules, ccp):
    return np.einsum("xp,pxy->xy", chances(rules, ccp), rules.moves)


def long_run(rules, ccp):
    size = len(chain := chain_of(rules, ccp))
    return np.linalg.solve((np.eye(size) - chain + 1).T, np.ones(size))


def taking(name):
    return lambda x, a: a[name]


def course(before, after, holds, n_periods, measures):
    """Each period's rules and behaviour, and from each state the gains and both paths."""
    base = solve(before)
    stages = [(after, *solve(after)) if holds[-1] else (before, *base)]
    for changed in holds[-2::-1]:
        rules = after if changed else before
        stages.insert(0, (rules, *solve(rules, stages[0][2])))
    paths, world = [], before.world
    actions = [*map(taking, world.actions)]
    for own in ([(before, *base)], stages):
        reach = np.eye(len(world.states))
        paths.append([])
        for t in range(n_periods):
            rules, ccp, _ = own[min(t, len(own) - 1)]
            tables = np.array(
                [rules.world.table(f, rules.theta) for f in (*actions, *measures.values())]
            )
            paths[-1].append((tables * chances(rules, ccp)).sum(-1) @ reach.T)
            reach = reach @ chain_of(rules, ccp)
    return base[0], stages[0][2] - base[1], np.array(paths)


def unit_chances(rules, ccp, panel, first, hidden):
    """Of each unit's data with each first state, (units, states). `first` is their density."""
    world, found = rules.world, []
    profile = (panel.action.numpy()[:, None] == world.profiles).all(-1).argmax(1)
    joint, state, n_z = chances(rules, ccp), panel.state.numpy(), len(world.z)
    cells = state[:, None] + np.arange(n_z if hidden else 1)
    for rows in np.split(np.arange(len(state)), panel.first_rows.numpy()[1:]):
        ahead = joint[cells[rows[-1]], profile[rows[-1]]]
        for row in rows[-2::-1]:
            moves = rules.moves[profile[row]][np.ix_(cells[row], cells[row + 1])]
            ahead = joint[cells[row], profile[row]] * (moves @ ahead)
        found.append(np.zeros(len(joint), complex))
        found[-1][cells[rows[0]]] = ahead * first[cells[rows[0]]]
    return np.array(found)


def with_errors(function, point, covariance):
    """Each of the function's arrays, and its standard errors."""
    moved = [function(point + 1j * STEP * unit) for unit in np.eye(len(point))]
    for parts in zip(*moved, strict=True):
        slopes = np.array(parts).imag / STEP
        yield (
            parts[0].real,
            np.sqrt(abs(np.einsum("a...,ab,b...->...", slopes, covariance, slopes))),
        )
