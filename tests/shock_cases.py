"""Small models with each family of shocks, declared for the package and for `dense_shocks`."""

from dataclasses import dataclass, field
from functools import cached_property

import dense_shocks as twin
import numpy as np
import pandas as pd
from dense_shocks import Extreme, Gauss, Offer

import ddc_torch as ddc
from ddc_torch import Free
from ddc_torch.shocks import Logit, NestedLogit, Normal, Wage

S = ddc.states


@dataclass(frozen=True)
class Family:
    n_actions: int
    declared: object
    law: object
    """The twin's shocks, from the parameters, the stock and z."""
    truth: dict = field(default_factory=dict)
    first: dict = field(default_factory=dict)
    """The first values of the parameters that only functions of theta read."""
    fixed: tuple = ()
    is_exact: bool = True


def b_mean(t, own, z):
    return t["level"] + t["returns"] * own + 0.3 * z


def c_mean(t, own, z):
    return t["level_c"] + 0.5 * t["returns"] ** 2 * own


def wage(mean=b_mean, **options):
    return Wage("log_wage", lambda t, x: mean(t, x.own, x.z), **options)


def linked(size, **pairs):
    corr = np.eye(size).tolist()
    for (a, b), value in pairs.items():
        corr["abc".index(a)]["abc".index(b)] = corr["abc".index(b)]["abc".index(a)] = value
    return corr


WAGE, FIRST = {"level": 0.2, "returns": 0.15, "b": 0.0}, {"level": 0.0, "returns": 0.0}
FAMILIES = {
    "scale": Family(
        3, Logit(Free(1.0)), lambda t, *_: Extreme(t["scale"]), {"scale": 0.7}, fixed=("b_z",)
    ),
    "nest": Family(
        3,
        NestedLogit({"n": ["b", "c"]}, Free(0.9)),
        lambda t, *_: Extreme(nests=[([1, 2], t["dissimilarity"])]),
        {"dissimilarity": 0.5},
    ),
    "nest by formula": Family(
        3,
        NestedLogit({"n": ["a", "b"]}, lambda t: t.unlike.sigmoid()),
        lambda t, *_: Extreme(nests=[([0, 1], 1 / (1 + np.exp(-t["unlike"])))]),
        {"unlike": -0.2},
        {"unlike": 1.0},
    ),
    "two nests": Family(
        4,
        NestedLogit({"m": ["a", "d"], "n": ["b", "c"]}, {"m": Free(0.9), "n": Free(0.9)}),
        lambda t, *_: Extreme(
            nests=[([0, 3], t["dissimilarity.m"]), ([1, 2], t["dissimilarity.n"])]
        ),
        {"dissimilarity.m": 0.7, "dissimilarity.n": 0.4},
    ),
    "nest in money": Family(
        3,
        NestedLogit({"n": ["b", "c"]}, Free(0.9), scale=Free(1.0)),
        lambda t, *_: Extreme(t["scale"], [([1, 2], t["dissimilarity"])]),
        {"dissimilarity": 0.5, "scale": 1.4},
        fixed=("b_z",),
    ),
    "two like nests": Family(
        4,
        NestedLogit({"m": ["a", "d"], "n": ["b", "c"]}, Free(0.9)),
        lambda t, *_: Extreme(nests=[(m, t["dissimilarity"]) for m in ([0, 3], [1, 2])]),
        {"dissimilarity": 0.6},
    ),
    "probit": Family(2, Normal(), lambda *_: Gauss([1, 1])),
    "probit's sd": Family(
        2,
        Normal([0, Free(1.0)]),
        lambda t, *_: Gauss([0, t["sd.b"]]),
        {"sd.b": 1.3},
        fixed=("b_z",),
    ),
    "independent": Family(
        3,
        Normal([1, 0.7, Free(1.0)]),
        lambda t, *_: Gauss([1, 0.7, t["sd.c"]]),
        {"sd.c": 1.3},
        is_exact=False,
    ),
    "correlated": Family(
        3,
        Normal(1, linked(3, ab=-0.2, bc=Free(0.0))),
        lambda t, *_: Gauss([1, 1, 1], {(0, 1): -0.2, (1, 2): t["corr.b.c"]}),
        {"corr.b.c": 0.4},
        is_exact=False,
    ),
    "one sd of 0": Family(
        3,
        Normal([0, 1, Free(1.0)], linked(3, bc=0.3)),
        lambda t, *_: Gauss([0, 1, t["sd.c"]], {(1, 2): 0.3}),
        {"sd.c": 1.2},
        is_exact=False,
    ),
    "log wage": Family(
        2,
        Normal([1, Free(1.0)], wages={"b": wage(logs=True, worth=Free(1.0))}),
        lambda t, *x: Gauss([1, t["sd.b"]], {}, {1: Offer(b_mean(t, *x), 0, t["worth.b"], True)}),
        WAGE | {"sd.b": 0.5, "worth.b": 1.5},
        FIRST,
    ),
    "log wage with error": Family(
        2,
        Normal(
            [1, Free(1.0)], linked(2, ab=-0.3), {"b": wage(logs=True, worth=2, error=Free(0.2))}
        ),
        lambda t, *x: Gauss(
            [1, t["sd.b"]], {(0, 1): -0.3}, {1: Offer(b_mean(t, *x), t["error.b"], 2, True)}
        ),
        WAGE | {"sd.b": 0.5, "error.b": 0.35},
        FIRST,
    ),
    "wage": Family(
        2,
        Normal([1, Free(1.0)], linked(2, ab=Free(0.0)), {"b": wage()}),
        lambda t, *x: Gauss([1, t["sd.b"]], {(0, 1): t["corr.a.b"]}, {1: Offer(b_mean(t, *x))}),
        WAGE | {"sd.b": 0.5, "corr.a.b": -0.3},
        FIRST,
        is_exact=False,
    ),
    "wage by formulas": Family(
        2,
        Normal(
            [1, lambda t: t.log_sd.exp()],
            wages={"b": wage(error=lambda t: t.log_sd.exp() / 2, worth=Free(1.0))},
        ),
        lambda t, *x: Gauss(
            [1, sd := np.exp(t["log_sd"])], {}, {1: Offer(b_mean(t, *x), sd / 2, t["worth.b"])}
        ),
        WAGE | {"log_sd": -0.8, "worth.b": 1.2},
        FIRST | {"log_sd": 0.0},
        is_exact=False,
    ),
    "two wages": Family(
        3,
        Normal(
            [1, Free(1.0), 0.4],
            linked(3, bc=0.3),
            {"b": wage(error=0.2), "c": wage(c_mean, logs=True, worth=2)},
        ),
        lambda t, *x: Gauss(
            [1, t["sd.b"], 0.4],
            {(1, 2): 0.3},
            {1: Offer(b_mean(t, *x), 0.2), 2: Offer(c_mean(t, *x), 0, 2, True)},
        ),
        WAGE | {"sd.b": 0.5, "level_c": 0.1},
        FIRST | {"level_c": 0.0},
        is_exact=False,
    ),
}
FEATURES = {
    "b": lambda x, a: a["b"],
    "b_own": lambda x, a: a["b"] * x.own,
    "b_z": lambda x, a: a["b"] * x.z,
    "c": lambda x, a: a["c"],
    "c_z": lambda x, a: a["c"] * x.z,
    "d_z": lambda x, a: a["d"] * x.z,
    "rival": lambda x, a: a["b"] * a.rivals("b"),
}
TRUTH = {"b": 1.0, "b_own": -0.7, "b_z": 0.8, "c": -0.3, "c_z": 0.9, "d_z": 0.5, "rival": -0.6}


@dataclass
class Case:
    """The arguments from `players` to `stationary` are the twin's."""

    name: str
    players: int = 1
    horizon: bool = False
    terminal: bool = False
    limited: bool = False
    z: str = "seen"
    stationary: bool = False
    by_type: tuple = ()
    """The parameters that differ between two types."""
    free_beta: bool = False
    weights: bool = False
    absent: float = 0.0
    n_units: int | None = None
    points: int | None = None
    """Of normal shocks, in place of "auto"."""
    seed: int = 0

    def __post_init__(self):
        self.family = family = FAMILIES[self.name]
        shape = self.players, self.horizon, self.terminal, self.limited, self.z, self.stationary
        self.twin = twin.Twin(family.law, family.n_actions, *shape)
        self.actions = [*"abcd"[: family.n_actions]]
        used = [name for name in FEATURES if name[0] in self.actions]
        self.features = {name: FEATURES[name] for name in used + ["rival"] * (self.players > 1)}
        truth = {name: TRUTH[name] for name in self.features} | family.truth
        truth |= {"beta": 0.7} if self.free_beta else {}
        if self.terminal:
            truth[self.actions[-1]] += 2.0 * (family.n_actions > 2 and not self.horizon)
        other = {n: truth[n] + 2 if n == "b" else 0.6 * truth[n] for n in self.by_type}
        self.types, self.shares = ([truth, truth | other], [0.6, 0.4]) if other else ([truth], [1])
        self.n_units = self.n_units or (
            400 if family.declared.wages or self.z == "continuous" else 4000
        )
        self.initial_state = "stationary_ml" if self.stationary else "conditional"
        self.is_exact = family.is_exact and self.z != "continuous"

    def declared(self, shocks):
        steps = dict(zip(self.actions, twin.STEPS.tolist(), strict=False))
        z = S.Markov("z", twin.CHAIN, [-1.0, 0.0, 1.0], hidden=self.z == "hidden")
        z = S.Continuous("z", twin.RHO, twin.SIGMA) if self.z == "continuous" else z
        age, top = [S.Period("age", 0, twin.N_AGES - 1)] * self.horizon, self.twin.n_levels - 1
        return ddc.Model(
            [*age, S.Stock("own", top + 1, steps), z],
            self.actions,
            self.features,
            beta=Free(0.8) if self.free_beta else twin.BETA,
            parameters=self.family.first or None,
            n_players=self.players,
            n_types=len(self.types),
            available=(lambda x, a: (a != "b") | (x.own < top)) if self.limited else None,
            terminal=self.actions[-1:] * self.terminal,
            shocks=shocks,
        )

    @cached_property
    def model(self):
        shocks = self.family.declared
        if self.points and isinstance(shocks, Normal):
            shocks = Normal(shocks.sd, shocks.corr, shocks.wages, self.points)
        model = self.declared(shocks)
        fixed = {name: self.types[0][name] for name in self.family.fixed}
        # Choices alone do not show the sign or the size of a hidden z's effect well.
        fixed |= {"b_z": TRUTH["b_z"]} if self.z == "hidden" else {}
        common = [n for n in model.names if self.by_type and n not in (*self.by_type, *fixed)]
        truth = [[t[name] for name in model.names] for t in self.types]
        return model.with_parameters(truth, self.shares).constrain(fixed=fixed, shared=common)

    @cached_property
    def frame(self):
        """A fifth of the wages are missing. The others are rounded, which spares the twin work."""
        rng = np.random.default_rng(self.seed)
        frame = self.twin.simulate(self.types, self.shares, self.n_units, 6, rng, self.absent)
        for column in frame.filter(like="log_wage"):
            frame[column] = frame[column].round(1).mask(rng.random(len(frame)) < 0.2)
        weights = rng.uniform(0.5, 2, self.n_units) if self.weights else np.ones(self.n_units)
        return frame.assign(weight=weights[frame.unit] / weights.mean())

    @cached_property
    def panel(self):
        return ddc.Panel.from_frame(
            self.frame.drop(columns=["z"] * (self.z == "hidden")),
            unit="unit",
            time="time",
            action=list(self.frame.filter(like="action")),
            model=self.model,
            weight="weight" if self.weights else None,
            choice_set={"b": "offered"} if self.absent else None,
        )

    def estimate(self, model=None, **options):
        usual = {"initial_state": self.initial_state, "tol": 1e-8, "n_starts": 1, "progress": False}
        usual |= {"equation": "epl"} if self.players > 1 else {}
        usual |= {"init": self.model} if self.by_type else {}
        return ddc.estimate(model or self.model, self.panel, **usual | options)

    @cached_property
    def _reading(self):
        return self.twin.reading(self.frame), self.frame.groupby("unit").weight.first().to_numpy()

    def unit_logliks(self, types, shares, rivals=None):
        by_unit, weights = self._reading
        others = rivals or [None] * len(types)
        return weights * twin.mixed([*map(by_unit, types, others)], shares)


class Comparison:
    """A result beside the twin, whose point α has the result's free parameters."""

    STEP = 0.004
    """Of a difference, in standard errors."""

    def __init__(self, case, result):
        self.case, self.result, self.labels = case, result, result.covariance_labels
        self.types = [dict(zip(result.names, row, strict=True)) for row in result.theta.tolist()]
        self.origin = np.zeros(len(self.labels))
        self.covariance = result.covariance("hessian" if self.is_likelihood else "sandwich").numpy()
        # These only scale the differences, so they hide no error of the covariance.
        self.steps = self.STEP * np.linalg.cholesky(self.covariance).T

    @property
    def is_likelihood(self):
        return self.case.players == 1 or self.result.method.equation.name == "epl"

    def at(self, change):
        """The types' parameters and shares, at the estimate plus this change."""
        types, shares = [dict(t) for t in self.types], self.result.pi.numpy().copy()
        for label, step in zip(self.labels, change, strict=True):
            name, _, kind = label.rstrip("]").partition("[")
            if name == "pi":
                shares[[int(kind) - 1, -1]] += step, -step
            for t in [] if name == "pi" else [types[int(kind) - 1]] if kind else types:
                t[name] += step
        return types, shares

    def scores(self, change):
        """Each unit's, along the steps. NPL holds the rivals' probabilities."""
        held = (
            None if self.is_likelihood else [self.case.twin.solve(t)[1] for t in self.at(change)[0]]
        )
        return 10 * twin.slopes(
            lambda near: self.case.unit_logliks(*self.at(near), held), change, self.steps / 10
        )

    def loglik(self, change):
        return self.case.unit_logliks(*self.at(change)).sum()

    @cached_property
    def distances(self):
        """The gaps of the estimate and of a subsidy's effects, in themselves and in standard
        errors, and the relative gaps of those errors."""
        scores, steps, result = self.scores(self.origin), self.steps, self.result
        if self.is_likelihood:
            bread = np.linalg.inv(-twin.curvature(self.loglik, self.origin, steps))
        else:
            bread = np.linalg.inv(
                -twin.slopes(lambda at: self.scores(at).sum(1), self.origin, steps).T
            )
        inner = {"sandwich": bread @ scores @ scores.T @ bread.T}
        inner |= {"hessian": bread} if self.is_likelihood else {}
        errors = {kind: np.diag(steps.T @ each @ steps) ** 0.5 for kind, each in inner.items()}
        newton = abs(steps.T @ bread @ scores.sum(1))
        found = {"loglik": abs(result.loglik - self.loglik(self.origin)), "theta": newton.max()}
        found["theta in errors"] = (newton / errors["sandwich"]).max()
        for kind, own in errors.items():
            found[kind] = abs(result.standard_errors(kind).numpy() / own - 1).max()
        slopes = 10 * twin.slopes(self.effects, self.origin, steps / 10)
        table, own = self.counterfactual(), np.diag(slopes.T @ inner["sandwich"] @ slopes) ** 0.5
        gaps = abs(table["change"].to_numpy() - self.effects(self.origin))
        found |= {"effect": gaps.max(), "effect in errors": (gaps / own).max()}
        return found | {"effect's error": abs(table["se"].to_numpy() / own - 1).max()}

    def effects(self, change):
        types, shares = self.at(change)
        return shares @ np.array([self.case.twin.effects(t, {"subsidy": 0.3}, 3) for t in types])

    def counterfactual(self):
        case = self.case
        start = {f"own{case.twin.suffix(j)}": 0 for j in range(case.players)} | {"z": 0.0}
        outcome = ddc.counterfactual(
            self.result,
            utility=lambda x, a: 0.3 * a["b"],
            start=start | ({"age": 0} if case.horizon else {}),
            n_periods=3,
        )
        return pd.concat([outcome.path.loc["b"], outcome.welfare.loc[["all"]]])

    @property
    def has_a_rich_cloud(self):
        """Whether the counterfactual may take so many points that draws integrate them."""
        return self.case.z == "continuous" and not self.case.family.is_exact

    def check(self):
        assert self.result.converged
        limits = {"theta in errors": 0.02, "effect in errors": 0.02, "loglik": 0.05}
        limits |= dict.fromkeys(["hessian", "sandwich", "effect's error"], 0.01)
        if self.case.is_exact:
            limits = dict.fromkeys(["theta", "effect", "loglik"], 1e-6)
            limits |= dict.fromkeys(["hessian", "sandwich", "effect's error"], 1e-4)
        elif getattr(self.result.model.shocks, "has_draws", False) or self.has_a_rich_cloud:
            # The draws' error in the values is the same for all units, so it does not average out.
            del limits["effect in errors"]
            limits |= {"effect": 0.005, "effect's error": 0.05, "hessian": 0.02, "sandwich": 0.02}
        wide = {n: gap for n, gap in self.distances.items() if not gap < limits.get(n, np.inf)}
        assert not wide, wide
