"""Models with incomplete panels, each declared for the package and for the twin in dense_holes.py.

A player may rest or work, and perhaps study or quit. It has some of these variables: `lag`; a
`stock`, which work raises and rest lowers; `wear`, which rest resets and chance raises; and
`skill`, a chain for each action. All players share the chains `z`, `w` and `mood`, and `health`,
which depends on the first variable.
"""

import itertools
import warnings
from dataclasses import dataclass, field
from functools import cached_property

import dense
import dense_holes
import numpy as np
import pandas as pd
import pytest
import torch
from dense_holes import Nests, Probit, Survey, Twin, Variable
from whole import directions

import ddc_torch as ddc
from ddc_torch import states as S

N_AGES = 6
OWN = {"lag": None, "stock": 3, "wear": 3, "skill": 2}
CHAINS = {
    "z": np.array([[0.6, 0.4, 0.0], [0.25, 0.5, 0.25], [0.1, 0.3, 0.6]]),
    "w": np.array([[5, 3, 1, 1], [2, 5, 3, 0], [1, 2, 4, 3], [2, 0, 3, 5]]) / 10,
    "mood": np.array([[0.85, 0.15], [0.25, 0.75]]),
}
SKILL = np.array([[[0.8, 0.2], [0.4, 0.6]], [[0.45, 0.55], [0.15, 0.85]], [[0.5, 0.5], [0.3, 0.7]]])
HEALTH = np.array([[[0.8, 0.2], [0.5, 0.5]], [[0.6, 0.4], [0.3, 0.7]], [[0.3, 0.7], [0.1, 0.9]]])
RISES = np.array([0.4, 0.6])
EFFECTS = {"lag": 1.0, "stock": 0.4, "wear": -0.7, "skill": 0.9, "z": 0.7, "w": -0.3, "mood": 1.2}
EFFECTS |= {"health": 0.6, "age": -0.15, "rival": -0.6, "study": -0.4, "quit": 3.0}


def named(prefix, table):
    return {prefix + "_".join(map(str, at)): p for at, p in np.ndenumerate(table) if p}


def filled(t, prefix, table):
    """The table, with the entries that are parameters read from t."""
    entries = [t.get(prefix + "_".join(map(str, at)), p) for at, p in np.ndenumerate(table)]
    return np.reshape(entries, np.shape(table))


def mistakes(rate, n):
    """The first action is misreported half as often as the others."""
    rates = [rate / 2, *[rate] * (n - 1)]
    return [[1 - r if k == true else r / (n - 1) for k in range(n)] for true, r in enumerate(rates)]


def tilted(odds, n):
    return [odds**k / sum(odds**k for k in range(n)) for k in range(n)]


@dataclass
class Case:
    variables: str = "lag z"
    types: int = 1
    players: int = 1
    horizon: bool = False
    third: str | None = None
    """A third action: "study", or "quit", which is terminal."""
    free: str = ""
    """The variables whose transitions are estimated."""
    hidden: str = ""
    first: str | None = None
    """The hidden values' first law: "known", "free", or a "function" of theta and z."""
    misreport: str | None = None
    """It is "known", "free" or a "function"."""
    shocks: str = "logit"
    """Or "nested", "normal" or "wage"."""
    outcome: bool = False
    limited: bool = False
    """Whether work is available only at some values of z and w."""
    stationary: bool = False
    reachable: bool = False
    """Whether all lives began with an empty stock, and only the states that follow are built."""
    absent: float = 0.0
    """The share of the choice sets that lack work."""
    weights: str | None = None
    """It is "weight" or "frequency"."""
    holes: dict = field(default_factory=dict)
    """The arguments of `with_holes`."""
    unrecorded: str = ""
    """Seen variables of which the frame has no column."""
    from_reports: bool = False
    """Whether the columns of the lag and the stock are built from the reported actions."""
    missing: str | None = "integrate"
    n_units: int = 250
    n_periods: int = 6
    seed: int = 0

    def __post_init__(self):
        self.names, self.unseen = self.variables.split(), self.hidden.split()
        self.actions = ["rest", "work", *filter(None, [self.third])]
        self.n, self.quits = len(self.actions), self.third == "quit"
        self.sizes = OWN | {"lag": self.n, "health": 2} | {k: len(v) for k, v in CHAINS.items()}
        self.suffixes = [f"_{j + 1}" * (self.players > 1) for j in range(self.players)]
        self.tables = CHAINS | {"skill": SKILL[: self.n], "wear": RISES}
        self.tables["health"] = HEALTH[: self.sizes[self.names[0]]]
        self.initial_state = "stationary_ml" if self.stationary else "conditional"

    # What both declarations share: arithmetic on a player's variables and actions.

    @property
    def effects(self):
        others = ["age"] * self.horizon + ["rival"] * (self.players > 1)
        return ["work", *self.names, *others, *self.actions[2:]]

    def feature(self, name, read, chosen, rivals):
        if name in self.actions:
            return chosen(name)
        if name == "lag":
            return chosen("work") * (read("lag") == 1) - chosen("work") / 2
        return chosen("work") * (rivals if name == "rival" else read(name) - 1)

    def mean(self, t, read, works):
        return t["level"] + 1.5 * read((self.unseen or self.names)[0]) + 0.5 * works

    def wage(self, t, read):
        return t["pay"] + 0.3 * read(self.names[0])

    def can_work(self, read):
        return (read("z") + (read("w") if "w" in self.names else 0)) % 4 != 1

    def first_law(self, t, name, read):
        seen = read("z") + 0.2 * read("age") if self.horizon else read("z")
        chances = tilted(np.e ** (t["tilt"] + 0.5 * seen), self.sizes[name])
        if self.reachable:
            chances = [p * (read("age") >= k) for k, p in enumerate(chances)]
        return [p / sum(chances) for p in chances]

    @cached_property
    def truth(self):
        t = {name: EFFECTS.get(name, 0.0) for name in self.effects}
        t |= {"level": 0.5, "sd": 0.8} if self.outcome else {}
        t |= {"pay": 0.2, "sd.work": 0.6} if self.shocks == "wage" else {}
        t |= {"dissimilarity": 0.6} if self.shocks == "nested" else {}
        t |= {"tilt": -0.7} if self.first == "function" else {}
        t |= {"rate": 0.12} if self.misreport == "function" else {}
        t |= named("misreport.p", mistakes(0.12, self.n)) if self.misreport == "free" else {}
        for name in self.free.split():
            t |= named(f"{name}.p", self.tables[name])
        for name in self.unseen * (self.first == "free"):
            t |= named(f"{name}.first", tilted(0.7, self.sizes[name]))
        other = {"work": -2.2} | ({"level": 2.0} if self.outcome else {})
        return [t | {"work": 0.5}, t | other] if self.types == 2 else [t]

    @property
    def shares(self):
        return [0.6, 0.4] if self.types == 2 else [1.0]

    # The package's model.

    def declared(self, name):
        table, options = self.tables.get(name), {}
        table = ddc.Free(table) if name in self.free.split() else table
        if name in self.unseen:
            known = tilted(0.7, self.sizes[name])
            laws = {"known": known, "free": ddc.Free(known), None: None}
            laws["function"] = lambda t, x: self.first_law(t, name, x.__getitem__)
            options = {"hidden": True, "first": laws[self.first]}
        if name == "lag":
            return S.LaggedAction("lag")
        if name == "stock":
            return S.Stock(name, 3, {"rest": -1, "work": 1}, **options)
        if name == "wear":
            return S.Counter(name, 3, "rest", table, **options)
        if name == "skill":
            return S.Controlled(name, table, each_player=self.players > 1, **options)
        return S.Markov(name, table, given=self.given(name), **options)

    def given(self, name):
        return [self.names[0] + self.suffixes[0]] * (name == "health")

    @cached_property
    def model(self):
        def feature(name):
            return lambda x, a: self.feature(name, x.__getitem__, a.__getitem__, a.rivals("work"))

        def outcome(t, x, a):
            return torch.distributions.Normal(self.mean(t, x.__getitem__, a["work"]), t.sd)

        types, known = self.truth, mistakes(0.12, self.n)
        wage = ddc.shocks.Wage("log_wage", lambda t, x: self.wage(t, x.__getitem__), 0.3, logs=True)
        shocks = {
            "logit": ddc.shocks.Logit,
            "nested": lambda: ddc.shocks.NestedLogit({"busy": self.actions[1:]}, ddc.Free(0.8)),
            "normal": lambda: ddc.shocks.Normal(1.0),
            "wage": lambda: ddc.shocks.Normal([1.0, ddc.Free(0.5)], wages={"work": wage}),
        }
        reports = {None: None, "known": known, "free": ddc.Free(mistakes(0.08, self.n))}
        reports["function"] = lambda t: mistakes(t.rate, self.n)
        starts = {"level": 0.0, "sd": 1.0, "pay": 0.0, "tilt": 0.0, "rate": 0.08}
        model = ddc.Model(
            [S.Period("age", 0, N_AGES - 1)] * self.horizon + [*map(self.declared, self.names)],
            self.actions,
            {name: feature(name) for name in self.effects},
            parameters={name: value for name, value in starts.items() if name in types[0]} or None,
            outcomes={"y" + self.suffixes[0]: outcome} if self.outcome else None,
            available=(lambda x, a: (a != "work") | self.can_work(x.__getitem__))
            if self.limited
            else None,
            reachable_from={"age": 0, "stock": 0} if self.reachable else None,
            terminal=["quit"] * self.quits,
            shocks=shocks[self.shocks](),
            misreport=reports[self.misreport],
            beta=0.85,
            n_players=self.players,
            n_types=self.types,
        )
        model = model.with_parameters([[t[n] for n in model.names] for t in types], self.shares)
        common = [name for name in model.names if name not in ("work", "level")]
        return model.constrain(shared=common * (self.types > 1))

    # The twin.

    def reader(self, x, j=0):
        return lambda name: x[name + self.suffixes[j] * (name in OWN or name == "active")]

    def variable(self, name, j=None):
        size, suffix = self.sizes.get(name, 2), "" if j is None else self.suffixes[j]
        eye = np.eye(size)

        def own_law(t, x, a):
            now, table = x[name + suffix], filled(t, f"{name}.p", self.tables.get(name, 0))
            if name == "lag":
                return eye[a[j]]
            if name == "active":
                return eye[now * (a[j] != 2)]
            if name == "stock":
                return eye[(now + (a[j] == 1) - (a[j] == 0)).clip(0, 2)]
            if name == "wear":
                return sum(p * eye[(now * (a[j] > 0) + k).clip(0, 2)] for k, p in enumerate(table))
            if name == "skill":
                return table[a[j], now]
            return table[self.reader(x)(self.names[0]), now] if name == "health" else table[now]

        def law(t, x, a):
            """A player that is gone rests at the first value, and its lag at the last action."""
            if not self.quits or name not in OWN or name == "lag":
                return own_law(t, x, a)
            return np.where((a[j] == 2)[..., None], eye[0], own_law(t, x, a))

        def first(t, x):
            if self.first == "function":
                return np.transpose(self.first_law(t, name, self.reader(x, j or 0)))
            if self.first is None:
                return dense.ergodic(filled(t, f"{name}.p", self.tables[name]))
            return filled(t, f"{name}.first", tilted(0.7, size))

        known, given = name not in self.free.split(), self.given(name)
        return Variable(name + suffix, size, law, known, j, given, name in self.unseen, first)

    @cached_property
    def twin(self):
        def payoff(t, x, a, j):
            read, rivals = self.reader(x, j), (a == 1).sum(0) - (a[j] == 1)

            def chosen(name):
                return 1.0 * (a[j] == self.actions.index(name))

            total = sum(t[n] * self.feature(n, read, chosen, rivals) for n in self.effects)
            return total * read("active") if self.quits else total

        def available(x, j):
            read = self.reader(x, j)
            table = np.ones((self.n, len(read(self.names[0]))), bool)
            table[1] = self.can_work(read) if self.limited else True
            table[:2] &= read("active") == 1 if self.quits else True
            return table

        def misreport(t):
            return filled(t, "misreport.p", mistakes(t.get("rate", 0.12), self.n))

        own = [name for name in self.names if name in OWN] + ["active"] * self.quits
        variables = [self.variable(name, j) for name in own for j in range(self.players)]
        shocks = {"logit": Nests(), "nested": Nests((1, 2)), "normal": Probit()}
        shocks["wage"] = Probit(lambda t, x: self.wage(t, self.reader(x)))
        return Twin(
            variables + [self.variable(name) for name in self.names if name not in OWN],
            self.n,
            payoff,
            available,
            self.players,
            N_AGES if self.horizon else None,
            shocks[self.shocks],
            misreport if self.misreport else None,
            (lambda t, x, a: self.mean(t, self.reader(x), a[0] == 1)) if self.outcome else None,
            self.stationary,
        )

    # The data.

    @cached_property
    def complete(self):
        rng, sizes = np.random.default_rng(self.seed), (self.n_units, self.n_periods)
        frame = self.twin.simulate(self.truth, self.shares, *sizes, rng, self.absent)
        if self.reachable and "stock" in frame:
            frame = frame[(frame.stock <= frame.age).groupby(frame.unit).transform("all")]
        weights = rng.integers(1, 4, self.n_units) + 0.5 * (self.weights == "weight")
        for _ in range(max(self.n_periods, N_AGES) * self.from_reports):
            frame = frame.assign(**self.implied(frame))
        return frame.assign(count=weights[frame.unit]) if self.weights else frame

    def implied(self, frame):
        """The lags and stocks that the reports of the period before imply, where they do."""
        before, columns = frame.groupby("unit").shift(), {}
        for suffix, name in itertools.product(self.suffixes, {"lag", "stock"} & {*self.names}):
            if (column := name + suffix) in frame:
                value = before["action" + suffix]
                if name == "stock":
                    value = (before[column] + value.map({0: -1, 1: 1, 2: 0})).clip(0, 2)
                known = (frame.time == before.time + 1) & value.notna() & frame[column].notna()
                columns[column] = value.where(known, frame[column])
        return columns

    @cached_property
    def frame(self):
        columns = [name for name in self.twin.x if not name.startswith("active")]
        rng = np.random.default_rng([self.seed, 1])
        frame = dense_holes.with_holes(self.complete, columns, rng, **self.holes)
        frame = frame.drop(
            columns=[c for c in columns if c.split("_")[0] in self.unrecorded.split()]
        )
        shown = [c for c in frame if c in columns or c.startswith(("action", "y", "log_wage"))]
        return frame.dropna(how="all", subset=shown).reset_index(drop=True)

    def read(self, frame, **options):
        options = {"missing": self.missing, "model": self.model} | options
        options |= {self.weights: "count"} if self.weights else {}
        if self.absent:
            sets = ["offer" + suffix for suffix in self.suffixes]
            options["choice_set"] = {"work": sets if self.players > 1 else sets[0]}
        action = ["action" + suffix for suffix in self.suffixes]
        with warnings.catch_warnings(action="ignore", category=ddc.DataWarning):
            return ddc.Panel.from_frame(frame, unit="unit", time="time", action=action, **options)

    @cached_property
    def panel(self):
        return self.read(self.frame)

    @cached_property
    def survey(self):
        """A column that never contradicts misreported actions counts only in the first row."""
        frame, implied = self.frame.copy(), self.implied(self.frame) if self.misreport else {}
        true = {c.split("_")[0] for c in implied if (implied[c] - frame[c]).abs().max() > 0}
        for column in (c for c in implied if c.split("_")[0] not in true):
            frame[column] = frame[column].mask(frame.unit.duplicated())
        if "lag" in self.names and not self.misreport:
            # A later lag shows the action, which a forecast of the outcome is then given.
            after = frame.groupby("unit").shift(-1).where(lambda f: f.time == frame.time + 1)
            for s in self.suffixes:
                frame["action" + s] = frame["action" + s].fillna(after.get("lag" + s, np.nan))
        if "log_wage" in frame:
            frame["log_wage"] = frame.log_wage.mask(frame.action.isna())
        return Survey(self.twin, frame)

    @property
    def counts(self):
        return (
            self.frame.assign(one=1.0).groupby("unit")["count" if self.weights else "one"].first()
        )

    def unpacked(self, point):
        """The types' parameters and shares, from all of θ and then π."""
        theta = np.reshape(point[: -self.types], (self.types, -1))
        rows = [row if row.imag.any() else row.real for row in theta]
        return [dict(zip(self.model.names, row, strict=True)) for row in rows], point[-self.types :]

    def logliks(self, point):
        return self.survey.logliks(*self.unpacked(point))

    @cached_property
    def left_out(self):
        """Each unit's constant that the package leaves out.

        Which moves count as seen in full is hard to say where other cells can reveal a missing
        one. There the constant is read off at other parameters, and so must not depend on them.
        """
        chance = {"wear", "skill"} & {*self.names} - {*self.free.split()}
        reveals = self.players > 1 or self.limited or len({*OWN} & {*self.names}) > 1
        if not ("health" in self.names or self.holes.get("first") or (chance and reveals)):
            return self.survey.left_out(self.truth[0])
        other = self.model.with_parameters(dict.fromkeys(self.effects, 0.1))
        units = other(self.panel, initial_state=self.initial_state, by_unit=True).detach().numpy()
        return self.logliks(point_of(other)) - units / self.counts.to_numpy()

    def estimate(self, **options):
        options = {"initial_state": self.initial_state, "tol": 1e-10, "n_starts": 1} | options
        options = {"equation": "epl" if self.players > 1 else "auto", "progress": False} | options
        with warnings.catch_warnings(action="ignore", category=ddc.errors.DDCWarning):
            return ddc.estimate(self.model, self.panel, **options)


def point_of(holder):
    return torch.cat([holder.theta.flatten(), holder.pi]).detach().numpy()


def assert_close(actual, expected, what, tol=1e-6):
    actual = actual.detach().numpy() if isinstance(actual, torch.Tensor) else np.asarray(actual)
    np.testing.assert_allclose(actual, expected, tol, tol, err_msg=what)


def check_call(case):
    """`model(panel)` and its gradient at the true values."""
    model, point, counts = case.model.unconstrained(), point_of(case.model), case.counts.to_numpy()
    units = model(case.panel, initial_state=case.initial_state, by_unit=True)
    assert_close(units, counts * (case.logliks(point) - case.left_out), "units", 1e-8)
    (gradient,) = torch.autograd.grad(units.sum(), model.theta)
    # Probabilities can only move along their simplex.
    steps = np.random.default_rng(0).normal(size=(2, *model.theta.shape))
    groups = pd.Index([n[:-1] if ".p" in n or ".first" in n else "" for n in model.names])
    for group in set(groups) - {""}:
        steps[..., groups == group] -= steps[..., groups == group].mean(-1, keepdims=True)
    steps = np.hstack([steps.reshape(2, -1), np.zeros((2, case.types))])
    expected = dense_holes.slopes(case.logliks, point, steps) @ counts
    assert_close(steps[:, : -case.types] @ gradient.flatten().numpy(), expected, "gradient")


def check_estimate(case, result, tol=1e-6):
    """The estimate is the twin's maximum, with the twin's Hessian and sandwich errors."""
    assert result.converged, "convergence"
    point, steps, counts = point_of(result), directions(result).T.numpy(), case.counts.to_numpy()
    level = counts @ case.logliks(point)
    assert level >= counts @ case.logliks(point_of(case.model)), "search"
    assert result.loglik == pytest.approx(level - np.sum(counts * case.left_out), 1e-9), "loglik"
    scores = dense_holes.slopes(case.logliks, point, steps)
    widths = np.minimum(3e-4 / np.sqrt(scores**2 @ counts), 1e-4)
    hessian = dense_holes.curvature(lambda at: counts @ case.logliks(at), point, steps, widths)
    inverse = np.linalg.inv(-hessian)
    assert_close(inverse @ scores @ counts, 0, "maximum", tol)
    meat = (scores * (counts if case.weights == "frequency" else counts**2)) @ scores.T
    for kind, matrix in (("hessian", inverse), ("sandwich", inverse @ meat @ inverse)):
        with warnings.catch_warnings(action="ignore", category=ddc.DataWarning):
            errors = result.standard_errors(kind).numpy()
        assert_close(errors / np.sqrt(matrix.diagonal()), 1, f"{kind} errors", tol)


def check_prediction(case, result):
    """The forecasts of reports and outcomes, and the probabilities of all that was not seen."""
    survey, twin, prediction = case.survey, case.twin, result.predict()
    types, shares = case.unpacked(point_of(result))
    assert prediction.loglik == pytest.approx(result.loglik, rel=1e-8), "predicted loglik"
    joint = np.transpose([s * survey.likelihood(t) for t, s in zip(types, shares, strict=True)])
    assert_close(prediction.types, joint / joint.sum(1, keepdims=True), "types")
    reports, means = survey.forecasts(types, shares)
    for j, suffix in enumerate(case.suffixes * case.quits):
        reports[case.frame["active" + suffix] == 0, j] = np.nan
    assert_close(prediction.choices, reports.reshape(len(reports), -1), "choices")
    if case.model.outcome_names:
        # A later row shows that a choice was not terminal, which the twin's forecast does not use.
        is_known = case.frame.filter(like="action").notna().all(axis=1) & (not case.misreport)
        rows = (is_known | (not case.quits)).to_numpy()
        assert_close(prediction.outcomes.iloc[rows, 0], means[rows], "outcomes")

    smoothed, periods = survey.smoothed(types, shares), np.arange(survey.shape[0])[:, None]
    tables = {v.name: smoothed.sum(2) @ np.eye(v.size)[twin.x[v.name]] for v in twin.variables}
    cells = dict(survey.cells)
    for suffix, true, seen in zip(case.suffixes, twin.profiles, survey.actions, strict=True):
        tables["action" + suffix] = smoothed.sum(3) @ np.eye(case.n)[true]
        cells["action" + suffix] = seen * (np.nan if case.misreport else 1)
    for name, table in tables.items():
        lacking = np.isnan(cells[name]) & (survey.begins <= periods) & (periods <= survey.ends)
        for frames in (prediction.unseen, prediction.hidden):
            if name in frames:
                unit, time = (frames[name].index.get_level_values(k) for k in range(2))
                at = (time.to_numpy(), np.searchsorted(survey.units, unit))
                assert np.isnan(cells[name][at]).all(), f"{name} was seen"
                assert_close(frames[name], table[at], f"unseen {name}")
                lacking[at] = False
        assert_close(table[lacking].max(1), 1, f"{name} is left out but uncertain")
    assert {v.name for v in twin.variables if v.hidden} == {*prediction.hidden}, "hidden"
