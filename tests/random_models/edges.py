"""Random models whose outcomes have zeros and edges, each with a likelihood in NumPy and SciPy.

People work or stay at home, with a cost of switching. They have one type, two types, or a hidden
mood. The twin shares no code with the package, and none with `torch.distributions`.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from scipy import stats
from scipy.special import expit, logsumexp
from torch import distributions as D

import ddc_torch as ddc

CHANCE, RATE = (0.0, 1.0), (0.0, np.inf)
MOODS, FIRST_MOOD = np.array([[0.85, 0.15], [0.25, 0.75]]), np.array([0.6, 0.4])


class Tobit(D.Distribution):
    """A normal that is censored at 0. It states neither its support nor its arguments' ranges."""

    def __init__(self, centre, spread):
        self.centre, self.spread = centre, spread
        super().__init__(centre.shape, validate_args=False)

    def log_prob(self, value):
        censored = torch.special.log_ndtr(-self.centre / self.spread)
        return torch.where(value > 0, D.Normal(self.centre, self.spread).log_prob(value), censored)

    def sample(self, sample_shape=()):
        return D.Normal(self.centre, self.spread).sample(sample_shape).clamp_min(0)


@dataclass
class Family:
    """An outcome of the parameters p and q. Both formulas take (p, q, work, lag, mood)."""

    distribution: Any
    twin: Any
    """It takes the column first."""
    truth: tuple[float, float]
    first: tuple[float, float]
    ranges: dict[str, tuple[float, float]] = field(default_factory=dict)


def _zero_inflated(p, q, work, lag, mood):
    shares, rates = torch.stack([p, 1 - p], -1), torch.stack([0 * q, q.exp() * work], -1)
    return D.MixtureSameFamily(D.Categorical(shares), D.Poisson(rates))


def _tobit(y, p, q, work, lag, mood):
    normal = stats.norm(p * work, np.exp(q))
    return np.where(y > 0, normal.logpdf(y), normal.logcdf(0))


def _grades(p, q, work):
    """Three chances, of which the last is zero at home."""
    return [1 - p + 0 * work, p * (1 - q * work), p * q * work]


def families(rng, has_mood):
    """By name. An edge's true value is on it, or near enough for the estimate to be."""
    edge = float(rng.choice([0.0, 0.004, 0.15]))
    listed = {
        "no count at home": Family(
            lambda p, q, work, lag, mood: D.Poisson((p + q * lag).exp() * work),
            lambda y, p, q, work, lag, mood: stats.poisson.logpmf(y, np.exp(p + q * lag) * work),
            (float(rng.choice([-1, 0.5, 4])), 0.3),
            (0.0, 0.0),
        ),
        "a rate for each action": Family(
            lambda p, q, work, lag, mood: D.Poisson(p * (1 - work) + q * work),
            lambda y, p, q, work, lag, mood: stats.poisson.logpmf(y, p * (1 - work) + q * work),
            (edge, float(rng.choice([0.5, 30]))),
            (1.0, 1.0),
            {"p": RATE, "q": RATE},
        ),
        "a chance for each action": Family(
            lambda p, q, work, lag, mood: D.Bernoulli(torch.where(work > 0, q, p)),
            lambda y, p, q, work, lag, mood: stats.bernoulli.logpmf(y, np.where(work, q, p)),
            (edge, float(rng.choice([0.4, 1.0]))),
            (float(rng.choice([0.0, 0.5])), 0.5),
            {"p": CHANCE, "q": CHANCE},
        ),
        "logits of minus infinity": Family(
            lambda p, q, work, lag, mood: D.Bernoulli(logits=p + q * lag + work.log()),
            lambda y, p, q, work, lag, mood: stats.bernoulli.logpmf(y, expit(p + q * lag) * work),
            (-0.4, 0.8),
            (0.0, 0.0),
        ),
        "no trials": Family(
            lambda p, q, work, lag, mood: D.Binomial(4 * lag, p * (1 - work) + q * work),
            lambda y, p, q, work, lag, mood: stats.binom.logpmf(y, 4 * lag, np.where(work, q, p)),
            (edge, 1 - edge),
            (0.5, 0.5),
            {"p": CHANCE, "q": CHANCE},
        ),
        "overdispersed": Family(
            lambda p, q, work, lag, mood: D.NegativeBinomial(2 * q.exp(), p * work * 0.9),
            lambda y, p, q, work, lag, mood: stats.nbinom.logpmf(
                y, 2 * np.exp(q), 1 - p * work * 0.9
            ),
            (0.7, 0.0),
            (0.5, 0.0),
        ),
        "grades": Family(
            lambda p, q, work, lag, mood: D.Categorical(torch.stack(_grades(p, q, work), -1)),
            lambda y, p, q, work, lag, mood: np.log(np.choose(y.astype(int), _grades(p, q, work))),
            (0.6, edge),
            (0.5, 0.5),
            {"p": CHANCE, "q": CHANCE},
        ),
        "extra zeros": Family(
            _zero_inflated,
            lambda y, p, q, work, lag, mood: np.log(
                p * (y == 0) + (1 - p) * stats.poisson.pmf(y, np.exp(q) * work)
            ),
            (edge, 1.0),
            (0.5, 0.0),
            {"p": CHANCE},
        ),
        "censored": Family(
            lambda p, q, work, lag, mood: Tobit(p * work, q.exp()), _tobit, (0.8, 0.0), (0.0, 0.0)
        ),
        "a root of zero": Family(
            lambda p, q, work, lag, mood: D.Normal(q + (p.exp() * lag).sqrt(), 1.0),
            lambda y, p, q, work, lag, mood: stats.norm.logpdf(y, q + np.sqrt(np.exp(p) * lag)),
            (0.5, 2.0),
            (0.0, 0.0),
        ),
        "a branch left out": Family(
            lambda p, q, work, lag, mood: D.Normal(
                q + torch.where(lag > 0, p * (3 * lag).log(), 0.0), 1.0
            ),
            lambda y, p, q, work, lag, mood: stats.norm.logpdf(y, q + p * np.log(3) * lag),
            (0.7, -1.0),
            (0.0, 0.0),
        ),
    }
    if not has_mood:
        return listed
    return listed | {
        "a count in one mood": Family(
            lambda p, q, work, lag, mood: D.Poisson((p + q * work).exp() * mood),
            lambda y, p, q, work, lag, mood: stats.poisson.logpmf(y, np.exp(p + q * work) * mood),
            (0.3, 0.4),
            (0.0, 0.0),
        ),
        "a chance for each mood": Family(
            lambda p, q, work, lag, mood: D.Bernoulli(p * (1 - mood) + q * mood),
            lambda y, p, q, work, lag, mood: stats.bernoulli.logpmf(y, q if mood else p),
            (edge, 0.8),
            (0.3, 0.6),
            {"p": CHANCE, "q": CHANCE},
        ),
        "a bonus in one mood": Family(
            lambda p, q, work, lag, mood: D.Normal(p, q * mood * work),
            lambda y, p, q, work, lag, mood: np.where(
                np.isnan(y) == (mood * work > 0), -np.inf, np.nan_to_num(stats.norm.logpdf(y, p, q))
            ),
            (float(rng.choice([2, 3000])), 0.5),
            (0.0, 1.0),
        ),
    }


class Edges:
    """One seed's model, panel and twin."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.unseen = ("nothing", "type", "mood")[seed % 3]
        listed = families(rng, self.unseen == "mood")
        self.name = list(listed)[seed // 3 % len(listed)]
        self.family = family = listed[self.name]
        self.beta = float(rng.choice([0.5, 0.95]))
        states = [ddc.states.LaggedAction("lag")]
        features = {"pay": lambda x, a: a["work"], "switch": lambda x, a: -1.0 * (a != x.lag)}
        truth = {"pay": 0.2, "switch": 0.7} | dict(zip("pq", family.truth, strict=True))
        options = {}
        if self.unseen == "mood":
            states.append(ddc.states.Markov("mood", MOODS, hidden=True, first=FIRST_MOOD))
            features["keen"] = lambda x, a: a["work"] * x.mood
            truth |= {"pay": -0.8, "keen": 2.0}
        if self.unseen == "type":
            truth["pay"] = [-0.9, 1.0]
            options = {"n_types": 2, "shared": ["switch", "q", *["p"] * int(rng.integers(2))]}

        def outcome(theta, x, a):
            mood = x.mood if self.unseen == "mood" else None
            return family.distribution(theta.p, theta.q, a["work"], x.lag, mood)

        self.model = ddc.Model(
            states,
            ["home", "work"],
            features,
            outcomes={"y": outcome},
            parameters=dict(zip("pq", family.first, strict=True)),
            beta=self.beta,
            **options,
        ).with_parameters(truth)
        n_units, n_periods = int(rng.choice([80, 250])), 8
        first_states = {"lag": rng.integers(2, size=n_units)}
        self.panel = ddc.simulate(
            self.model, n_units, n_periods, first_states=first_states, seed=10_000 + seed
        )
        frame = self.panel.to_frame(self.model)
        columns = (frame.y, 1 * (frame.action == "work"), 1 * (frame.lag == "work"))
        self.y, self.work, self.lag = (each.to_numpy().reshape(n_units, -1) for each in columns)

    @np.errstate(all="ignore")
    def loglik(self, theta, pi):
        """The twin's, given the first lag."""
        by_type = [self._units(dict(zip(self.model.names, row, strict=True))) for row in theta]
        return logsumexp(np.log(pi)[:, None] + by_type, 0).sum()

    def _units(self, theta):
        moves, filtered = (MOODS, FIRST_MOOD) if self.unseen == "mood" else (np.eye(1), np.ones(1))
        action, lag, mood = np.indices((2, 2, len(moves)))
        flow = action * (theta["pay"] + theta.get("keen", 0) * mood)
        flow, values = flow - theta["switch"] * (action != lag), np.zeros(flow.shape[1:])
        # Relative values settle at the rate at which the chain mixes.
        for _ in range(150):
            choice_values = flow + self.beta * (values @ moves.T)[:, None]
            values = np.logaddexp(*choice_values)
            log_ccp, values = choice_values - values, values - values[0, 0]
        rows = log_ccp[self.work, self.lag]
        for mood in range(len(moves)):
            given = (theta["p"], theta["q"], self.work, self.lag, mood)
            rows[..., mood] += self.family.twin(self.y, *given)
        log_filtered = np.log(filtered)
        for row in rows.swapaxes(0, 1):
            log_filtered = logsumexp((log_filtered + row)[..., None] + np.log(moves), 1)
        return logsumexp(log_filtered, 1)
