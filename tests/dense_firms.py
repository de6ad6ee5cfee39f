"""Dense NumPy twins of an industry of anonymous firms, which import nothing of the package.

`Slots` gives each firm a labelled place, assumes no symmetry, and lists every action profile and
everyone's luck. `Counts` has one kind of firm, and binomials. In both, a chooser is a firm or a
potential entrant in one state of its market, and tables are (choosers, actions).
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from types import SimpleNamespace

import dense
import numpy as np
import pandas as pd
from dense_shocks import BANNED, Extreme, pick
from scipy.special import comb, logsumexp


@dataclass
class Own:
    """A firm's variable. `move(x, action)` has the probabilities of its next values."""

    values: list
    move: Callable

    def number(self, position):
        return position if isinstance(self.values[0], str) else np.array(self.values)[position]


@dataclass
class Rules:
    """An industry with one market variable, `size`. Functions of theta get a namespace."""

    most: int
    entrants: int
    actions: list
    utility: Callable
    sizes: list
    chain: Callable
    beta: Callable
    terminal: tuple = ("leave",)
    own: dict = field(default_factory=dict)
    at: dict = field(default_factory=dict)
    available: Callable = lambda x, a: True
    shocks: Callable = lambda theta: Extreme()

    def paying(self, more):
        return replace(self, utility=lambda t, x, a: self.utility(t, x, a) + more(t, x, a))


class Action:
    def __init__(self, names, index, rivals=None):
        self.names, self.index, self.rivals = names, index, rivals

    def __getitem__(self, name):
        return 1.0 * (self.index == self.names.index(name))


def fixed_point(step, point, tol=2e-15):
    """Ever more damped steps choose the equilibrium, and Anderson's mixing then polishes it."""
    shape, point, points, gaps = point.shape, point.ravel(), [], []
    for count in range(5000):
        gap = step(point.reshape(shape)).ravel() - point
        if abs(gap).max() < tol * (5 + abs(point).max()):
            return point.reshape(shape)
        if abs(gap).max() > 0.02:
            point, points, gaps = point + gap / (2 + count // 200), [], []
            continue
        points, gaps = [*points[-25:], point + gap], [*gaps[-25:], gap]
        changes = np.diff(gaps, axis=0).T
        lengths = np.linalg.norm(changes, axis=0) + 1e-300
        weights = np.linalg.lstsq(changes / lengths, gap, rcond=1e-12)[0] / lengths
        point = points[-1] - weights @ np.diff(points, axis=0)
    raise ArithmeticError("the twin found no equilibrium")


class Industry:
    """What both twins do alike, given their choosers and their means over the rivals.

    A subclass sets `markets`, a frame of the market's states, and `choosers`, a frame with each
    one's `market` and the `number` of firms that it stands for.
    """

    def __init__(self, rules):
        self.rules, self.last = rules, None
        self.goes_on = np.array([name not in rules.terminal for name in rules.actions])

    @cached_property
    def offered(self):
        uniform = np.full((len(self.choosers), len(self.goes_on)), 1 / len(self.goes_on))
        return self.mean(self.table(self.rules.available), uniform) > 0.5

    @cached_property
    def structure(self):
        """A number for each market's state, which is the same where only the labels differ."""
        return self.markets.groupby(list(self.markets)).ngroup().to_numpy()

    def first_markets(self, frame):
        """(units, markets): whether a state looks like the unit's first."""
        return self.structure[frame.groupby("unit").market.first(), None] == self.structure

    def choose(self, theta, values):
        """Each chooser's value before its shocks, and its probabilities."""
        shocks = self.rules.shocks(theta)
        surplus, ccp = shocks.solve(np.where(self.offered, values, BANNED))
        endless = isinstance(shocks, Extreme) and not self.rules.terminal
        return surplus + (np.euler_gamma * shocks.scale if endless else 0), ccp

    def values(self, theta, start, rivals=None, later=None):
        """Each action's value in equilibrium, unless the rivals or the next values are given."""
        payoff = self.table(lambda x, a: self.rules.utility(theta, x, a))
        ahead = self.rules.beta(theta) * np.array(self.rules.chain(theta), float)

        def step(values):
            value, ccp = self.choose(theta, values)
            future = self.future(value if later is None else later, ahead)
            return self.mean(payoff + future, ccp if rivals is None else rivals)

        return fixed_point(step, start)

    def solve(self, theta, start=None):
        """The equilibrium near `start`, or else near the last one."""
        start = self.last if start is None else start
        self.last = self.values(theta, np.zeros(self.offered.shape) if start is None else start)
        value, ccp = self.choose(theta, self.last)
        return SimpleNamespace(theta=theta, values=self.last, value=value, ccp=ccp)

    def ergodic(self, play):
        return dense.ergodic(self.moves(play.theta, play.ccp))

    def total(self, by_chooser):
        """Each market's sum over its choosers."""
        choosers = self.choosers
        return np.bincount(choosers.market, choosers.number * by_chooser, len(self.markets))

    def measures(self, theta, ccp, more):
        """Each market's sums, by name."""
        entrant = self.choosers.entrant.to_numpy()
        found = dict(zip(self.rules.actions, ccp.T, strict=True))
        found |= {"firms": 1 - entrant, "entries": entrant * (ccp @ self.goes_on)}
        found["exits"] = (1 - entrant) * (ccp @ ~self.goes_on)
        for name, measure in more.items():
            table = self.table(lambda x, a, measure=measure: measure(theta, x, a))
            found[name] = (self.mean(table, ccp) * ccp).sum(1)
        return {name: self.total(each) for name, each in found.items()}


class Slots(Industry):
    """`most` labelled places, each empty or with a firm. Entrants try the first empty ones."""

    def __init__(self, rules):
        super().__init__(rules)
        own, n_sizes = rules.own, len(rules.sizes)
        self.kinds = list(itertools.product(*(range(len(v.values)) for v in own.values())))
        at = tuple(v.values.index(rules.at.get(name, v.values[0])) for name, v in own.items())
        self.empty = len(self.kinds)
        places = np.array(list(itertools.product(range(self.empty + 1), repeat=rules.most)))
        self.held = places.repeat(n_sizes, 0)
        self.size = np.tile(np.arange(n_sizes), len(places))
        vacant = self.held == self.empty
        self.present = ~vacant | (vacant.cumsum(1) <= rules.entrants)
        self.kind = np.where(vacant, self.kinds.index(at), self.held)
        self.market, self.slot = np.nonzero(self.present)
        self.profiles = np.array(
            list(itertools.product(range(len(rules.actions)), repeat=rules.most))
        )
        self.entrant = 1 * vacant[self.market, self.slot]
        counts = (self.held[:, :, None] == np.arange(self.empty)).sum(1)
        sizes = np.array(rules.sizes)[self.size]
        self.markets = pd.DataFrame(counts, columns=self.names("firms")).assign(size=sizes)
        mine = self.kind[self.market, self.slot]
        others = (
            counts[self.market] - np.eye(self.empty, dtype=int)[mine] * (1 - self.entrant)[:, None]
        )
        self.choosers = pd.DataFrame(others, columns=self.names("rivals")).assign(
            entrant=self.entrant, size=sizes[self.market], market=self.market, number=1
        )
        for k, (name, variable) in enumerate(own.items()):
            self.choosers[name] = [variable.values[self.kinds[kind][k]] for kind in mine]

    def names(self, stem):
        values = itertools.product(*(variable.values for variable in self.rules.own.values()))
        return ["_".join([stem, *map(str, each)]) for each in values]

    def variables(self, kind):
        positions = np.array(self.kinds)[kind]
        own = self.rules.own.items()
        return {name: variable.number(positions[..., k]) for k, (name, variable) in enumerate(own)}

    @cached_property
    def luck(self):
        """(markets, slots, actions, what the slot holds next)"""
        luck = np.zeros((*self.held.shape, len(self.goes_on), self.empty + 1))
        luck[..., self.empty] = 1
        for market, slot, entrant in zip(self.market, self.slot, self.entrant, strict=True):
            size = self.rules.sizes[self.size[market]]
            x = SimpleNamespace(
                entrant=entrant, size=size, **self.variables(self.kind[market, slot])
            )
            for action in np.flatnonzero(self.goes_on):
                chances = np.ones(1)
                for variable in self.rules.own.values():
                    chances = np.outer(
                        chances, variable.move(x, self.rules.actions[action])
                    ).ravel()
                luck[market, slot, action] = [*chances, 0]
        return luck

    @cached_property
    def outcomes(self):
        """(markets, profiles, what all slots hold next)"""
        joint = np.ones((len(self.held), len(self.profiles), 1))
        for slot, actions in enumerate(self.profiles.T):
            joint = joint[..., None] * self.luck[:, slot, actions][:, :, None]
            joint = joint.reshape(*joint.shape[:2], -1)
        return joint

    @cached_property
    def taken(self):
        """Each chooser's own action in each profile."""
        return self.profiles[:, self.slot].T

    def table(self, formula):
        """(choosers, profiles)"""
        others = self.present[self.market] & (np.arange(self.rules.most) != self.slot[:, None])
        incumbents = others & (self.held[self.market] != self.empty)
        theirs = SimpleNamespace(**self.variables(self.kind[self.market]))
        x = SimpleNamespace(
            entrant=1.0 * self.entrant[:, None],
            firms=1.0 * (self.held != self.empty).sum(1)[self.market, None],
            entrants=1.0 * (self.present & (self.held == self.empty)).sum(1)[self.market, None],
            size=self.choosers["size"].to_numpy(float)[:, None],
            rivals=lambda f=lambda r: 1.0: (incumbents * f(theirs)).sum(1, keepdims=True),
            **self.variables(self.kind[self.market, self.slot, None]),
        )
        names = self.rules.actions
        a = Action(
            names, self.taken, lambda name: 1.0 * others @ (self.profiles == names.index(name)).T
        )
        return formula(x, a) + np.zeros(self.taken.shape)

    def chances(self, ccp):
        """(markets, slots, profiles). A slot without a chooser takes the first action."""
        table = np.zeros((*self.held.shape, ccp.shape[1]))
        table[..., 0] = 1
        table[self.market, self.slot] = ccp
        return table[:, np.arange(self.rules.most)[:, None], self.profiles.T]

    def mean(self, table, ccp):
        chances = self.chances(ccp)[self.market]
        chances[np.arange(len(ccp)), self.slot] = 1
        weighted = table * chances.prod(1)
        return np.stack([(weighted * (self.taken == a)).sum(1) for a in range(ccp.shape[1])], 1)

    def future(self, value, ahead):
        worth = np.zeros(self.held.shape)
        # Whoever finds its slot empty has gone, and the value there is a newcomer's.
        worth[self.market, self.slot] = value * (1 - self.entrant)
        worth = np.einsum("zy,kyj->zkj", ahead, worth.reshape(-1, len(ahead), self.rules.most))
        return (self.outcomes @ worth[self.size])[self.market, :, self.slot]

    def moves(self, theta, ccp):
        slots = np.einsum("mp,mpk->mk", self.chances(ccp).prod(1), self.outcomes)
        sizes = np.array(self.rules.chain(theta), float)[self.size]
        return (slots[:, :, None] * sizes[:, None]).reshape(len(slots), -1)

    def draw(self, play, first, n_periods, rng):
        """A row for each choice, in markets that begin in the states `first`."""
        market, rows, chooser = first, [], np.full(self.held.shape, -1)
        chooser[self.market, self.slot] = np.arange(len(self.slot))
        firm = np.arange(len(first) * self.rules.most).reshape(len(first), -1)
        for period in range(n_periods):
            unit, slot = np.nonzero(self.present[market])
            who = chooser[market[unit], slot]
            action, held = pick(play.ccp[who], rng), np.full(firm.shape, self.empty)
            keys = {"unit": unit, "time": period, "firm": firm[unit, slot], "chooser": who}
            rows.append(self.choosers.iloc[who].assign(**keys, taken=action))
            held[unit, slot] = pick(self.luck[market[unit], slot, action], rng)
            firm = firm + firm.size * (held == self.empty)
            size = pick(np.array(self.rules.chain(play.theta))[self.size[market]], rng)
            places = np.ravel_multi_index(held.T, [self.empty + 1] * self.rules.most)
            market = places * len(self.rules.sizes) + size
        frame = pd.concat(rows).sort_values(["unit", "time"], ignore_index=True)
        return frame.assign(action=np.array(self.rules.actions)[frame.taken])

    def choices(self, frame):
        """The function from the probabilities to each unit's log-likelihood of the counts."""
        alike = frame.groupby(["unit", "time", "entrant", *self.rules.own])
        same = frame.groupby(["unit", "time", "entrant", *self.rules.own, "taken"])
        orders = np.log((alike.cumcount() + 1) / (same.cumcount() + 1)).to_numpy()
        unit, who, taken = frame[["unit", "chooser", "taken"]].to_numpy().T
        return lambda ccp: np.bincount(unit, orders + np.log(ccp[who, taken]))


def binomial(n, k, p):
    return comb(n, k) * p**k * (1 - p) ** np.maximum(n - k, 0)


class Counts(Industry):
    """Firms without variables of their own, which "leave" or "stay"."""

    def __init__(self, rules):
        super().__init__(rules)
        self.n, self.size = np.indices((rules.most + 1, len(rules.sizes))).reshape(2, -1)
        self.room = np.minimum(rules.entrants, rules.most - self.n)
        self.markets = pd.DataFrame({"firms": self.n, "size": np.array(rules.sizes)[self.size]})
        numbers = np.array([self.n, self.room])
        self.entrant, self.market = np.nonzero(numbers)
        self.others = numbers[:, self.market] - [1 - self.entrant, self.entrant]
        self.choosers = pd.DataFrame(
            {
                "entrant": self.entrant,
                "rivals": self.others[0],
                "size": self.markets["size"].to_numpy()[self.market],
                "market": self.market,
                "number": numbers[self.entrant, self.market],
            }
        )
        self.stay, self.enter = np.indices((rules.most + 1, rules.entrants + 1)).reshape(2, -1)

    def table(self, formula):
        """(choosers, the numbers of rivals that stay and that enter, actions)"""
        columns = self.choosers.astype(float)
        rivals, entrant, size = (
            columns[c].to_numpy()[:, None, None] for c in ("rivals", "entrant", "size")
        )
        x = SimpleNamespace(entrant=entrant, size=size, rivals=lambda: rivals)
        stay = 1.0 * (self.stay + self.enter)[:, None]
        taking = {"stay": stay, "leave": (self.others.sum(0)[:, None, None] - stay).clip(0)}
        a = Action(self.rules.actions, np.arange(2), taking.get)
        return formula(x, a) + np.zeros((len(columns), len(stay), 2))

    def ways(self, ccp, market, incumbents, entrants):
        """The probability of each number of stayers and of entries."""
        staying = np.zeros((2, len(self.n), 1))
        staying[self.entrant, self.market, 0] = ccp @ self.goes_on
        stay = binomial(incumbents[:, None], self.stay, staying[0, market])
        return stay * binomial(entrants[:, None], self.enter, staying[1, market])

    def mean(self, table, ccp):
        return np.einsum("cw,cwa->ca", self.ways(ccp, self.market, *self.others), table)

    def future(self, value, ahead):
        by_rivals = value[self.entrant == 0].reshape(self.rules.most, -1) @ ahead.T
        rivals = np.minimum(self.stay + self.enter, self.rules.most - 1)
        return by_rivals[rivals, self.size[self.market, None], None] * self.goes_on

    def next_numbers(self, ccp):
        ways = self.ways(ccp, slice(None), self.n, self.room)
        return ways @ ((self.stay + self.enter)[:, None] == np.arange(self.rules.most + 1))

    def moves(self, theta, ccp):
        sizes = np.array(self.rules.chain(theta), float)[self.size]
        return (self.next_numbers(ccp)[:, :, None] * sizes[:, None]).reshape(len(sizes), -1)

    def draw(self, play, first, n_periods, rng):
        """A row for each market and period."""
        market, rows = first, []
        for period in range(n_periods):
            way = pick(self.ways(play.ccp, market, self.n[market], self.room[market]), rng)
            exits, entries = self.n[market] - self.stay[way], self.enter[way]
            keys = {"unit": np.arange(len(first)), "time": period, "market": market, "way": way}
            rows.append(self.markets.iloc[market].assign(**keys, exits=exits, entries=entries))
            size = pick(np.array(self.rules.chain(play.theta))[self.size[market]], rng)
            market = (self.stay[way] + entries) * len(self.rules.sizes) + size
        return pd.concat(rows).sort_values(["unit", "time"], ignore_index=True)

    def choices(self, frame):
        """The function from the probabilities to each unit's log-likelihood of the counts.

        A frame without exits has only the net changes from each row to the next.
        """
        unit, market, firms = frame[["unit", "market", "firms"]].to_numpy().T
        if "exits" in frame:
            seen = (market, frame.way.to_numpy())
            return lambda ccp: np.bincount(
                unit, np.log(self.ways(ccp, slice(None), self.n, self.room)[seen])
            )
        rows = np.flatnonzero((np.diff(unit) == 0) & (np.diff(frame.time) == 1))
        seen = (market[rows], firms[rows + 1])
        return lambda ccp: np.bincount(unit[rows], np.log(self.next_numbers(ccp)[seen]))


def simulate(twin, plays, shares, n_units, n_periods, seed, anywhere):
    """Markets of each type, from its long run or else from anywhere."""
    rng, frames, begun = np.random.default_rng(seed), [], 0
    for play, number in zip(plays, rng.multinomial(n_units, shares), strict=True):
        first = pick(np.tile(twin.ergodic(play), (number, 1)), rng)
        first = rng.integers(len(twin.markets), size=number) if anywhere else first
        frame = twin.draw(play, first, n_periods, rng)
        frames.append(frame.assign(unit=frame.unit + begun))
        begun += number
    return pd.concat(frames, ignore_index=True)


def slopes(function, point, steps):
    """Central differences along the rows of `steps`, as the last dimension."""
    along = np.stack([function(point + h) - function(point - h) for h in steps], -1) / 2
    return along @ np.linalg.inv(steps).T


@dataclass
class Likelihood:
    """A mixture's likelihood, of a point that `unpack` turns into thetas and shares.

    `direct(theta)` is whatever else each unit's log-likelihood has, such as outcomes and moves.
    """

    twin: Industry
    frame: pd.DataFrame
    unpack: Callable
    stationary: bool = False
    direct: Callable = lambda theta: 0.0

    def __post_init__(self):
        self.choices, self.first = (
            self.twin.choices(self.frame),
            self.twin.first_markets(self.frame),
        )
        self.plays = {}

    def play(self, theta):
        key = tuple(vars(theta).values())
        if key not in self.plays:
            nearest = min(self.plays, key=lambda k: abs(np.subtract(k, key)).sum(), default=None)
            start = self.plays[nearest].values if nearest else np.zeros(self.twin.offered.shape)
            self.plays[key] = self.twin.solve(theta, start)
        return self.plays[key]

    def by_type(self, point, rivals=None, first=None):
        """(types, units). The rivals, and the first states, may be those of other points."""
        rows, (thetas, shares) = [], self.unpack(point)
        held = [self.unpack(point if other is None else other)[0] for other in (rivals, first)]
        for theta, share, theirs, past in zip(thetas, shares, *held, strict=True):
            play, twin = self.play(theirs), self.twin
            ccp = play.ccp
            if theta != theirs:
                ccp = twin.choose(theta, twin.values(theta, play.values, ccp))[1]
            start = np.log(self.first @ twin.ergodic(self.play(past))) if self.stationary else 0
            rows.append(np.log(share) + start + self.choices(ccp) + self.direct(theta))
        return np.array(rows)

    def by_unit(self, point, rivals=None, first=None):
        return logsumexp(self.by_type(point, rivals, first), 0)

    def fit(self, point, hold_rivals=False, hold_first=False, weight=1.0):
        """The score's root, by Newton's method from nearby, and its errors.

        NPL's score holds the rivals' probabilities, and "stationary" the first state's.
        """

        def scores(at, steps):
            held = [at if hold else None for hold in (hold_rivals, hold_first)]
            return slopes(lambda p: weight * self.by_unit(p, *held), at, steps)

        rough = scores(point, 1e-6 * np.eye(len(point)))
        # Steps in standard errors balance rounding against curvature in every direction.
        unit = np.linalg.cholesky(np.linalg.inv(rough.T @ rough)).T
        for _ in range(8):
            information = -slopes(lambda p: scores(p, 1e-3 * unit).sum(0), point, 2e-3 * unit)
            bread, each = np.linalg.inv(information), scores(point, 2e-4 * unit)
            point = point + (step := bread @ each.sum(0))
            if abs(step).max() < 1e-6:
                break
        else:
            raise ArithmeticError("the twin found no root")
        assert hold_rivals or hold_first or np.linalg.eigvalsh(information).min() > 0
        covariances = {"hessian": bread, "sandwich": bread @ each.T @ each @ bread.T}
        return SimpleNamespace(
            point=point, loglik=(weight * self.by_unit(point)).sum(), **covariances
        )


def course(old, new, before, after, holds, first, n_periods, measures):
    """Each measure's path from the distribution `first`, and the values at the start.

    `before` and `after` are equilibria of the twins `old` and `new`. `holds` says whether the new
    rules hold in each period, and its last entry stands for all later ones.
    """
    sides = [(old, before), (new, after)]
    twin, play = sides[holds[-1]]
    values, (value, ccp) = play.values, (play.value, play.ccp)
    periods = [(twin, play.theta, ccp)]
    for side in holds[-2::-1]:
        twin, play = sides[side]
        values = twin.values(play.theta, values, later=value)
        value, ccp = twin.choose(play.theta, values)
        periods.insert(0, (twin, play.theta, ccp))
    mass, rows = first, []
    for period in range(n_periods):
        twin, theta, ccp = periods[min(period, len(periods) - 1)]
        rows.append(
            {name: mass @ each for name, each in twin.measures(theta, ccp, measures).items()}
        )
        mass = mass @ twin.moves(theta, ccp)
    return pd.DataFrame(rows), first @ old.total(value)
