"""A dense NumPy twin for incomplete panels: a forward-backward pass over every state and action.

It imports nothing of the package, and has its own solver and simulator. Every step also takes
complex parameters, whose imaginary parts give exact derivatives. In a life cycle, time is age.
Tables are (profiles, states), and `t` is one type's parameters by name.
"""

from dataclasses import dataclass, field
from itertools import pairwise

import dense
import numpy as np
import pandas as pd
from dense_shocks import density, pick
from scipy.special import ndtr

TINY = 1e-20
"""The imaginary step."""


@dataclass
class Variable:
    """`law(t, x, a)` is (profiles, states, next values), and `first(t, x)` is (states, values)."""

    name: str
    size: int
    law: object
    known: bool = True
    mover: int | None = None
    """The player whose action moves it."""
    given: tuple = ()
    hidden: bool = False
    first: object = None


@dataclass
class Nests:
    """Extreme value shocks of mean 0. The actions in `nest` have t["dissimilarity"]."""

    nest: tuple = ()

    def solve(self, t, x, values, offered):
        """The surplus and the probabilities, from (actions, states)."""
        top = np.where(offered, values.real, -np.inf).max(0)
        terms, nest = np.exp(values - top) * offered, list(self.nest)
        if nest:
            inner = np.exp((values[nest] - top) / t["dissimilarity"]) * offered[nest]
            total = inner.sum(0) + ~offered[nest].any(0)
            terms[nest] = inner * total ** (t["dissimilarity"] - 1)
        return top + np.log(terms.sum(0)), terms / terms.sum(0)


@dataclass
class Probit:
    """Two actions with normal shocks. With `mean(t, x)`, the second pays a log wage."""

    mean: object = None
    error: float = 0.3

    def lead(self, t, x, values):
        return values[1] - values[0] + (self.mean(t, x) if self.mean else 0)

    def solve(self, t, x, values, offered):
        spread = np.sqrt(1 + t.get("sd.work", 1.0) ** 2)
        gap = self.lead(t, x, values) / spread
        second = ndtr(gap) * offered[1]
        surplus = values[0] + spread * (gap * second + density(gap) * offered[1])
        return surplus, np.stack([1 - second, second])

    def with_wage(self, t, x, values, log_wage):
        """The joint density of working and of these log wages, (rows, states)."""
        variance = t["sd.work"] ** 2 + self.error**2
        surprise, signal = log_wage[:, None] - self.mean(t, x), t["sd.work"] ** 2 / variance
        gap = (self.lead(t, x, values) + signal * surprise) / np.sqrt(1 + signal * self.error**2)
        return density(surprise / np.sqrt(variance)) / np.sqrt(variance) * ndtr(gap)

    def accepted(self, t, x, values):
        spread = np.sqrt(1 + t["sd.work"] ** 2)
        gap = self.lead(t, x, values) / spread
        return self.mean(t, x) + t["sd.work"] ** 2 / spread * density(gap) / ndtr(gap)


def settled(new, old):
    return abs((new - old).real).max() < 1e-12 and abs((new - old).imag).max() < 1e-11 * TINY


@dataclass
class Twin:
    """`payoff(t, x, a, j)` is player j's, and `available(x, j)` is (actions, states).

    A process that ends has a variable `active` for each player, which the last action sets to 0.
    """

    variables: list
    n_actions: int
    payoff: object
    available: object
    players: int = 1
    n_ages: int | None = None
    shocks: object = field(default_factory=Nests)
    misreport: object = None
    """The matrix, as a function of t."""
    outcome: object = None
    """The mean of the normal column y, as a function of (t, x, a)."""
    stationary: bool = False
    beta: float = 0.85

    def __post_init__(self):
        grid = np.array(list(np.ndindex(*(v.size for v in self.variables))))
        self.x = {v.name: column for v, column in zip(self.variables, grid.T, strict=True)}
        self.profiles = np.array(list(np.ndindex((self.n_actions,) * self.players))).T
        self.a, self.shape = self.profiles[..., None], (self.profiles.shape[1], len(grid))
        self.suffixes = [f"_{j + 1}" * (self.players > 1) for j in range(self.players)]
        self.has_wage, self.solutions = bool(getattr(self.shocks, "mean", None)), {}

    def at(self, age):
        return self.x | {"age": age}

    def law(self, v, t):
        return np.broadcast_to(v.law(t, self.x, self.a), (*self.shape, v.size))

    def joint(self, ccp):
        return np.prod([own[actions] for own, actions in zip(ccp, self.profiles, strict=True)], 0)

    def respond(self, t, age, moves, later, ccp):
        """Each player's choice values, surplus and probabilities, against the others' `ccp`."""
        x, found = self.at(age), []
        for j, actions in enumerate(self.profiles):
            worth = self.payoff(t, x, self.a, j) + self.beta * moves @ later[j]
            worth = worth * self.joint(
                [own if k != j else 1 + 0 * own for k, own in enumerate(ccp)]
            )
            values = np.stack([worth[actions == k].sum(0) for k in range(self.n_actions)])
            found.append((values, *self.shocks.solve(t, x, values, self.available(x, j))))
        return map(np.array, zip(*found, strict=True))

    def solve(self, t):
        """The transition (profiles, states, states), and the choice values at each age."""
        if (key := tuple(t.items())) in self.solutions:
            return self.solutions[key]
        moves = np.prod([self.law(v, t)[..., self.x[v.name]] for v in self.variables], 0)
        later = np.zeros((self.players, self.shape[1]), np.result_type(*t.values()))
        ccp = np.full((self.players, self.n_actions, self.shape[1]), 1 / self.n_actions)
        by_age = []
        for age in reversed(range(self.n_ages or 1)):
            for _ in range(300):
                values, surplus, new = self.respond(t, age, moves, later, ccp)
                if settled(new, ccp) and (self.n_ages or settled(surplus, later)):
                    break
                ccp = new
                if not self.n_ages:
                    chain = dense.chain(self.joint(ccp).T, moves)
                    system = np.eye(len(chain)) - self.beta * chain
                    later = later + np.linalg.solve(system, (surplus - later).T).T
            else:
                raise AssertionError("The twin did not converge.")
            by_age, later = [values, *by_age], surplus
        self.solutions[key] = moves, by_age
        return moves, by_age

    def values(self, t, time):
        return self.solve(t)[1][time if self.n_ages else 0]

    def choices(self, t, time, offered=None):
        """(units, profiles, states), where `offered` (players, units) may rule out action 1."""
        x, found = self.at(time), 1.0
        for j, values in enumerate(self.values(t, time)):
            full = self.available(x, j)
            sets = [full] if offered is None else [full & (self.second == 0), full]
            ccp = np.array([self.shocks.solve(t, x, values, s)[1][self.profiles[j]] for s in sets])
            found = found * (ccp if offered is None else ccp[offered[j].astype(int)])
        return found

    @property
    def second(self):
        return (np.arange(self.n_actions) == 1)[:, None]

    def reports(self, t):
        return self.misreport(t) if self.misreport else np.eye(self.n_actions)

    def first(self, t, time):
        """The long run, or else the hidden values' probabilities given the seen ones."""
        if self.stationary:
            return dense.ergodic(dense.chain(self.choices(t, 0)[0].T, self.solve(t)[0]))
        mass, states = np.ones(self.shape[1]), np.arange(self.shape[1])
        for v in (v for v in self.variables if v.hidden):
            table = np.broadcast_to(v.first(t, self.at(time)), (len(states), v.size))
            mass = mass * table[states, self.x[v.name]]
        return mass

    def simulate(self, types, shares, n_units, n_periods, rng, absent=0.0):
        """What a complete survey would show. Action 1 is `absent` from some choice sets."""
        frames, kinds = [], rng.choice(len(types), n_units, p=shares)
        actives = [name for name in self.x if name.startswith("active")]
        for kind, t in enumerate(types):
            (unit,), moves = np.nonzero(kinds == kind), self.solve(t)[0]
            begins = rng.integers(2 if self.n_ages else 1, size=len(unit))
            state = np.zeros(len(unit), int)
            for time in range(self.n_ages or n_periods):
                mass = self.first(t, time).clip(0) * np.prod([self.x[n] for n in actives], 0)
                drawn = rng.choice(len(mass), len(unit), p=mass / mass.sum())
                state = np.where(time <= begins, drawn, state)
                rows, profile = self.draw_rows(t, time, state, rng, absent)
                alive = np.any([self.x[n][state] for n in actives], 0) if actives else True
                frame = pd.DataFrame({"unit": unit, "time": time} | rows)
                frames.append(frame[alive & (time >= begins)])
                state = pick(moves[profile, state], rng)
        frame = pd.concat(frames).sort_values(["unit", "time"], ignore_index=True)
        for name in actives:
            suffix = name.removeprefix("active")
            own = [c for c in frame if c.endswith(suffix) and not c.startswith(("active", "offer"))]
            frame[own] = frame[own].mask(frame[name] == 0, axis=0)
        return frame.assign(age=frame.time) if self.n_ages else frame

    def draw_rows(self, t, time, state, rng, absent):
        n, x = len(state), self.at(time)
        rows = {v.name: self.x[v.name][state] for v in self.variables if not v.hidden}
        offered = rng.random((self.players, n)) >= absent
        profile = pick(self.choices(t, time, offered)[np.arange(n), :, state], rng)
        if self.has_wage:
            shock = rng.normal(0, t["sd.work"], n)
            lead = self.shocks.lead(t, x, self.values(t, time)[0])[state] + shock
            profile = (lead > rng.normal(size=n)) & offered[0] & self.available(x, 0)[1, state]
            wage = self.shocks.mean(t, x)[state] + shock + rng.normal(0, self.shocks.error, n)
            rows["log_wage"], profile = np.where(profile, wage, np.nan), profile.astype(int)
        if self.outcome:
            rows["y" + self.suffixes[0]] = rng.normal(self.means(t, time)[profile, state], t["sd"])
        for j, suffix in enumerate(self.suffixes):
            rows["action" + suffix] = pick(self.reports(t)[self.profiles[j, profile]], rng)
            rows |= {"offer" + suffix: offered[j]} if absent else {}
        return rows, profile

    def means(self, t, time):
        return np.broadcast_to(self.outcome(t, self.at(time), self.a), self.shape)


def with_holes(frame, columns, rng, rows=0.0, every=1, cells=0.0, actions=0.0, first=False):
    """Drop shares of the rows, of the cells in `columns` and of the actions, and all but `every`
    so many periods. A unit's first row stays, and its state is whole unless `first`."""
    since = frame.time - frame.groupby("unit").time.transform("min")
    holed = frame.copy()
    for name in frame:
        if name in columns:
            holed[name] = frame[name].mask((rng.random(len(frame)) < cells) & ((since > 0) | first))
        elif name.startswith("action"):
            holed[name] = frame[name].mask(rng.random(len(frame)) < actions)
        elif name.startswith(("y", "log_wage")):
            holed[name] = frame[name].mask(rng.random(len(frame)) < 0.2)
    kept = (since == 0) | ((since % every == 0) & (rng.random(len(frame)) >= rows))
    return holed[kept]


class Survey:
    """A frame as tables of (periods, units), with NaN wherever a cell or a row is missing."""

    def __init__(self, twin, frame, prior=1.0):
        """`prior` weighs the first states, which matters where a first row is incomplete."""
        self.twin, self.frame, self.prior, self.passes = twin, frame, prior, {}
        self.units, self.unit = np.unique(frame.unit, return_inverse=True)
        self.time, times = frame.time.to_numpy(int), frame.groupby("unit").time
        self.begins, self.ends = times.min().to_numpy(), times.max().to_numpy()
        self.shape = (self.time.max() + 1, len(self.units))
        self.cells = {name: self.table(name) for name in twin.x}
        self.actions = np.array([self.table("action" + s) for s in twin.suffixes])
        self.y, self.log_wage = self.table("y" + twin.suffixes[0]), self.table("log_wage")
        offered = np.array([self.table("offer" + s) != 0 for s in twin.suffixes])
        self.offered = [None] * self.shape[0] if offered.all() else offered.swapaxes(0, 1)
        if twin.misreport and "active" in twin.x:
            # Reports cannot be trusted, but a unit whose rows stop early is seen to be gone.
            spans, last = self.ends - self.begins, self.actions[0, self.ends, range(self.shape[1])]
            (gone,) = np.nonzero(
                (self.ends < self.ends.max()) & (spans < spans.max()) & (last >= 0)
            )
            self.cells["active"][self.ends[gone] + 1, gone] = 0
        self.fits = self.fitting(twin.x)

    def table(self, name):
        table = np.full(self.shape, np.nan)
        table[self.time, self.unit] = self.frame.get(name, np.nan)
        return table

    def fitting(self, names):
        """(periods, units, states): whether the state agrees with the cells of these variables."""
        cells = [(self.cells[name][..., None], self.twin.x[name]) for name in names]
        return np.all([np.isnan(seen) | (seen == own) for seen, own in cells], 0)

    def reported(self, t, time):
        """(units, profiles, 1): the probability of the reports that were seen."""
        matrix = np.column_stack([self.twin.reports(t), np.ones(self.twin.n_actions)])
        seen = np.nan_to_num(self.actions[:, time], nan=-1).astype(int)
        pairs = zip(self.twin.profiles, seen, strict=True)
        return np.prod([matrix[true, report[:, None]] for true, report in pairs], 0)[..., None]

    def evidence(self, t, time):
        """(units, profiles, states): the probability of the choice, its report and its outcomes."""
        twin, y, wage = self.twin, self.y[time], self.log_wage[time]
        table = twin.choices(t, time, self.offered[time]) * self.reported(t, time)
        if (paid := ~np.isnan(wage)).any():
            x, (values,) = twin.at(time), twin.values(t, time)
            works = twin.shocks.with_wage(t, x, values, wage[paid]) * twin.available(x, 0)[1]
            table[paid] = works[:, None] * twin.second * self.reported(t, time)[paid]
        if (seen := ~np.isnan(y)).any():
            levels, back = np.unique(twin.means(t, time), return_inverse=True)
            table[seen] *= (density((y[seen, None] - levels) / t["sd"]) / t["sd"])[:, back]
        return table

    def forward(self, t, first=None):
        """For each period, the mass of the earlier data with each state that fits, and then the
        evidence. `first` holds the parameters of the first state's law, if those differ."""
        moves, mass = self.twin.solve(t)[0], 0.0
        for time, fits in enumerate(self.fits):
            if (begins := (self.begins == time)[:, None]).any():
                mass = mass + begins * self.prior * self.twin.first(first or t, time)
            yield (mass := mass * fits), (evidence := self.evidence(t, time))
            mass = np.tensordot(mass[:, None] * evidence, moves)

    def likelihood(self, t, first=None):
        if (key := (*t.items(), first is None)) not in self.passes:
            *_, (mass, evidence) = self.forward(t, first)
            self.passes[key] = (mass * evidence.sum(1)).sum(1)
        return self.passes[key]

    def logliks(self, types, shares, firsts=None):
        """Each unit's log probability of all that was seen after its first state."""
        parts = zip(types, shares, firsts or [None] * len(types), strict=True)
        return np.log(sum(share * self.likelihood(t, first) for t, share, first in parts))

    def left_out(self, t):
        """What the package leaves out: the known chains that nothing else moves, and any other
        known move that is seen in full."""
        twin, total = self.twin, 0.0
        for v in (v for v in twin.variables if v.known and not v.hidden):
            law, cells = twin.law(v, t), self.cells[v.name]
            if v.mover is None and not v.given:
                matrix = law[0, np.unique(twin.x[v.name], return_index=True)[1]]
                for unit, column in enumerate(cells.T):
                    (times,) = np.nonzero(~np.isnan(column))
                    for before, after in pairwise(times):
                        power = np.linalg.matrix_power(matrix, after - before)
                        chance = power[int(column[before]), int(column[after])]
                        total = total + np.log(chance) * (np.arange(self.shape[1]) == unit)
                continue
            reads, fits = [self.cells[name] for name in (v.name, *v.given)], self.fits.argmax(2)
            action = np.zeros(self.shape) if v.mover is None else self.actions[v.mover]
            seen = ~np.isnan(sum(reads) + action)[:-1] & ~np.isnan(cells[1:])
            time, unit = np.nonzero(seen & (v.mover is None or not twin.misreport))
            profile = (twin.profiles[v.mover or 0] == action[time, unit, None]).argmax(1)
            chances = law[profile, fits[time, unit], cells[time + 1, unit].astype(int)]
            total = total + np.bincount(unit, np.log(chances), self.shape[1])
        return total

    def smoothed(self, types, shares):
        """(periods, units, profiles, states), given all of each unit's data."""
        total = 0.0
        for t, share in zip(types, shares, strict=True):
            moves, later, tables = self.twin.solve(t)[0], None, []
            for time, (mass, evidence) in reversed([*enumerate(self.forward(t))]):
                ahead = evidence if later is None else evidence * np.tensordot(later, moves, (1, 2))
                tables.insert(0, mass[:, None] * ahead)
                later = ahead.sum(1) * self.fits[time]
            total = total + share * np.array(tables)
        return total / np.exp(self.logliks(types, shares))[:, None, None]

    def forecasts(self, types, shares):
        """For each row, given the earlier data and its own state's cells: each player's report
        (rows, players, actions), and the outcome's mean given the reports too."""
        twin, reports, means, weights = self.twin, 0.0, 0.0, 0.0
        for t, share in zip(types, shares, strict=True):
            tables = []
            for time, (mass, _) in enumerate(self.forward(t)):
                pairs = share * mass[:, None] * twin.choices(t, time, self.offered[time])
                said = np.einsum("upx,jpa->uja", pairs, twin.reports(t)[twin.profiles])
                pairs, mean = pairs * self.reported(t, time), 0.0
                if twin.outcome:
                    mean = twin.means(t, time)
                elif twin.has_wage:
                    mean = twin.shocks.accepted(t, twin.at(time), twin.values(t, time)[0])
                    pairs = pairs * twin.second
                tables.append((said, (pairs * mean).sum((1, 2)), pairs.sum((1, 2))))
            rows = [np.array(part)[self.time, self.unit] for part in zip(*tables, strict=True)]
            reports, means, weights = reports + rows[0], means + rows[1], weights + rows[2]
        with np.errstate(invalid="ignore"):
            return reports / reports.sum(2, keepdims=True), means / weights


def slopes(function, point, steps):
    """The derivatives along the rows of `steps`."""
    return np.array([function(point + 1j * TINY * step).imag / TINY for step in steps])


def curvature(function, point, steps, widths):
    """A scalar function's Hessian, by central differences of its exact derivatives."""
    hessian = np.zeros((len(steps), len(steps)))
    for k, (step, width) in enumerate(zip(steps, widths, strict=True)):
        up, down = (slopes(function, point + h * step, steps[k:]) for h in (width, -width))
        hessian[k, k:] = hessian[k:, k] = (up - down) / (2 * width)
    return hessian
