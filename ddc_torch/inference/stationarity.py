"""Whether the data agree with what `initial_state` assumes of each unit's first state.

Both tests are Neyman's C(α) tests. Some moments of the first state and the type have mean zero
under the assumption. What the scores explain of them is taken out, which allows for the estimate's
own error, and the rest is chi-squared.
"""

import math
from dataclasses import dataclass, replace
from itertools import filterfalse

import torch
from scipy import special
from torch import Tensor

from ddc_torch.errors import DDCError
from ddc_torch.estimation import start_search as search
from ddc_torch.estimation.estimated import Estimate
from ddc_torch.estimation.m_step import free_directions
from ddc_torch.estimation.single_run import Fit
from ddc_torch.inference.maximum import is_maximum, nearest_maximum
from ddc_torch.inference.scores import clustered, local_likelihood, whitened
from ddc_torch.likelihood import Sample
from ddc_torch.likelihood.terms.first_state import STATIONARY
from ddc_torch.models import Model
from ddc_torch.parts.continuous.cloud import Cloud
from ddc_torch.parts.continuous.lookup import Lookup
from ddc_torch.parts.states.axis import Axis
from ddc_torch.parts.states.properties import is_continuous, is_own
from ddc_torch.process.chains import n_exogenous
from ddc_torch.process.players import with_own_chains
from ddc_torch.support.console import printable
from ddc_torch.support.device_transfers import running_sum

LEVEL = 0.005

_DOUBTFUL, _SHORT = 0.15, 16
"""Below this p-value, a panel with fewer periods is worth a second, costlier test."""
_EXTRA_UNITS = 2.0
"""So many units at a moment's extreme join its variance, lest a rare event pass for a sure one."""
_MOST_DUMMIES = 12
_RATIO_STARTS = 5
_RATIO_TOL = 1e-3


@dataclass(frozen=True)
class FirstStateTest:
    """A test of the initial conditions. A small `p_value` speaks against `initial_state`."""

    initial_state: str
    statistic: float
    df: int
    p_value: float
    better: str
    """The option to try instead."""
    hidden: bool = False
    """Whether the test covers the first hidden values too."""
    n_tests: int = 1
    """`statistic` is the most significant of so many, and `p_value` so many times its own."""

    @property
    def rejects(self) -> bool:
        """Whether the rejection is clear enough for a warning."""
        return self.p_value < LEVEL

    @property
    def warning(self) -> str:
        """What a rejection means, and what to do."""
        if self.hidden and self.initial_state not in STATIONARY:
            return (
                f"The first states predict {self._subject} ({self._figures}), but initial_state="
                f'"{self.initial_state}" assumes that they do not, so the estimate is biased. '
                + f'Use "{self.better}" if the panel is in its steady state. ' * bool(self.better)
                + "Units that are seen from their beginning, all in one state, have no such bias."
            )
        if self.initial_state == "conditional":
            return (
                f"The first states predict the type ({self._figures}), but initial_state="
                '"conditional" assumes that they do not, so the estimate is biased. Use '
                'initial_state="correlated"'
                + f', or "{self.better}" if the panel is in its steady state' * bool(self.better)
                + "."
            )
        return (
            f"The first states do not look like draws from the fitted long run ({self._figures}), "
            f'which initial_state="{self.initial_state}" assumes, so the estimate is biased. Use '
            f'initial_state="{self.better}". If the panel is in its steady state, the model does '
            "not fit it, and may need more types."
        )

    @printable
    def __str__(self) -> str:
        claim = f"say nothing of {self._subject}"
        if self.initial_state in STATIONARY:
            claim = "are draws from the fitted long run"
        verdict = "REJECTED" if self.rejects else "not rejected"
        return f"test that the first states {claim}: {self._figures}; {verdict} at {LEVEL:g}"

    @property
    def _subject(self) -> str:
        return "the hidden state or type" if self.hidden else "the type"

    @property
    def _figures(self) -> str:
        p = f"p = {self.p_value:.2g}" if self.p_value > 1e-12 else "p < 1e-12"
        adjusted = f", adjusted for {self.n_tests} tests" * (self.n_tests > 1)
        return f"chi2({self.df}) = {self.statistic:.1f}, {p}{adjusted}"


@torch.no_grad()
def first_state_test(fit: Fit) -> FirstStateTest | None:
    """Run the test, unless the assumption does not affect the estimate or cannot be tested."""
    problem, hidden = fit.problem, bool(fit.problem.model.space.hidden)
    unseen = problem.panel.unseen_states[problem.panel.first_rows.numpy()]
    if problem.sample.lattice is not None and (hidden or (unseen.all() and problem.stationary)):
        return None
    states = _first_states(fit)[0][0]
    conditional = problem.initial_state == "conditional" and problem.model.n_types > 1
    conditional |= hidden and not problem.stationary
    if not (conditional or problem.needs_long_run) or not math.isfinite(fit.mixture.loglik):
        return None
    alike = bool((states == states[0]).all()) and not problem.panel.exact
    moved, exogenous = _split_endogenous(problem.model, _n_common(fit), problem.stationary)
    # In the long run too, the exogenous variables are independent of the type.
    groups = _predicting(fit, moved) if conditional else _long_run_moments(fit)
    groups += _predicting(fit, exogenous)
    if not groups or (conditional and alike):
        return None
    if unseen.any() and problem.stationary:
        # Placeholders are no draws from the long run, though they do not predict the type either.
        groups = [(m * m.new_tensor(~unseen), bound) for m, bound in groups]
    scores, sample = local_likelihood(fit).scores, problem.sample
    tests = [_c_alpha(moments, bound, scores, sample) for moments, bound in groups]
    tests = [(statistic, df, p_value) for statistic, df, p_value in tests if df]
    if not tests:
        return None
    statistic, df, p_value = min(tests, key=lambda test: (test[2], -test[0]))
    p_value, n_tests, panel = min(1, len(tests) * p_value), len(tests), problem.panel
    short = panel.n_observations < _SHORT * panel.sample_size
    # A likelihood ratio is chi-squared only for independent units of equal weight.
    short &= panel.weight is None and panel.cluster is None and not (hidden or unseen.any())
    doubtful = not conditional and fit.converged and short and LEVEL <= p_value < _DOUBTFUL
    if doubtful and (ratio := conditional_ratio(fit, LEVEL)):
        (statistic, df, p_value), n_tests = ratio, 1
    better = "conditional" if alike else "correlated"
    if conditional:
        dynamics = problem.model.dynamics
        has_long_run = problem.model.n_states > dynamics.n_exogenous and not dynamics.units_end
        cloud = problem.model.cloud
        has_long_run &= problem.model.firms is None or problem.model.firms.entrants > 0
        has_long_run &= cloud is None or not (cloud.wandering or cloud.noiseless)
        better = "stationary_ml" * has_long_run
    return FirstStateTest(problem.initial_state, statistic, df, p_value, better, hidden, n_tests)


def _first_states(fit: Fit) -> tuple[Tensor, Tensor]:
    """Return each unit's first state with each hidden value, and the types' posteriors of those."""
    sample = fit.problem.sample
    states = sample.first_states
    if sample.lattice is not None:
        states = sample.panel.state[sample.panel.first_rows].to(states.device)
    states = states.view(-1, sample.panel.n_units)
    if sample.hidden is None:
        return states, torch.ones_like(fit.mixture.posterior)[:, None]
    order = sample.hidden.nodes.unit[: sample.panel.n_units].argsort()
    return states[:, order], fit.mixture.paths.smoothed[..., order]


def _n_common(fit: Fit) -> int:
    """Count the values of the discrete variables whose first distribution is every type's."""
    space, moves = fit.problem.model.space, fit.problem.model.declaration.moves()
    discrete = filterfalse(is_continuous, with_own_chains(moves.variables, space, moves.profiles))
    if fit.problem.model.firms is not None:
        discrete = filterfalse(is_own, discrete)
    return n_exogenous([*discrete], known=fit.problem.stationary)


def _predicting(fit: Fit, axes: list[Axis]) -> list[tuple[Tensor, Tensor]]:
    """Each type's posterior less its prior, times features of these variables of the first state.

    Endogenous and exogenous variables are tested apart, so that many of one kind hide nothing.
    """
    model, panel, mixture = fit.problem.model, fit.problem.panel, fit.mixture
    (states, values), axes = _first_states(fit), [axis for axis in axes if not axis.hidden]
    surprise, features = (mixture.posterior - mixture.prior)[:-1], []
    if model.space.hidden and not fit.problem.stationary:
        gaps = (values - mixture.paths.table[:, 0, 0, :, None]) * mixture.posterior[:, None]
        surprise = torch.cat([surprise, gaps[:, :-1].flatten(0, 1)])
    if not axes or not len(surprise):
        return []
    copies = surprise.new_ones(panel.n_units) if panel.frequency is None else panel.frequency
    copies = copies.to(surprise)
    for axis in axes:
        places = model.space.position(axis.name, states[0])
        if axis.name in panel.exact:
            places = panel.exact[axis.name][panel.first_rows].unique(return_inverse=True)[1]
            places = places.to(states.device)
        counts = copies.new_zeros(int(places.max()) + 1).index_add_(0, places, copies)
        features.append(_features(axis, counts / panel.sample_size)[:, places])
    centred = torch.cat(features) - torch.cat(features) @ copies[:, None] / panel.sample_size
    bound = surprise.abs().amax(1, keepdim=True) * centred.abs().amax(1)
    return [((surprise[:, None] * centred).flatten(0, 1), bound.flatten())] * bool(len(centred))


def _long_run_moments(fit: Fit) -> list[tuple[Tensor, Tensor]]:
    """Features of the first state, less their long-run mean under the unit's type.

    The means are given the exogenous variables, whose distribution biases nothing while it is the
    same for all types. A type's chance given the state is a feature too, for all units and its own.
    """
    model, (states, values) = fit.problem.model, _first_states(fit)
    n_z, posterior = _n_common(fit), fit.mixture.posterior
    if n_z == model.n_states or fit.state.ergodic is None:
        return []
    if model.cloud is not None:
        return _moments_at_real_values(fit, model.cloud, fit.state.ergodic)
    mass, grid = fit.state.ergodic.flatten(1), torch.arange(model.n_states, device=states.device)
    joint = (fit.mixture.pi[:, None] * mass).clamp_min(1e-300)
    overall, features = joint.sum(0), []
    for axis in _split_endogenous(model, n_z, True)[0]:
        places = model.space.position(axis.name, grid)
        # On CUDA a weighted bincount is not deterministic.
        shares = places.cpu().bincount(overall.cpu()).to(overall)
        features.append(_features(axis, shares)[:, places])
    chances = joint / overall - fit.mixture.pi[:, None]
    chances = (chances / (3 * (chances.square() @ overall).sqrt()[:, None] + 1e-9)).clamp(-1, 1)
    table, n_types = torch.cat([*features, chances]), len(mass)
    given_z = mass.clamp_min(1e-300).view(n_types, -1, n_z)
    given_z = given_z / given_z.sum(1, keepdim=True)
    means = torch.einsum("mez,kez->kmz", given_z, table.view(len(table), -1, n_z))
    gaps = ((table[:, None, states] - means[..., states % n_z]) * values).sum(2) * posterior
    moments = torch.cat([gaps[:-1].sum(1), gaps[-n_types:].diagonal().T])
    return [(moments, torch.ones_like(moments[:, 0]))]


def _moments_at_real_values(fit: Fit, cloud: Cloud, mass: Tensor) -> list[tuple[Tensor, Tensor]]:
    """The same with continuous variables, where a long run gives only means of smooth functions.

    The features are those of the discrete variables and two of each continuous one that θ or the
    actions move. Each is taken by type, and along each exogenous continuous variable.
    """
    model, panel, n_z = fit.problem.model, fit.problem.panel, _n_common(fit)
    (states, values), posterior, space = _first_states(fit), fit.mixture.posterior, model.space
    moved, common = _split_endogenous(model, n_z, True)
    if not moved:
        return []
    mass, grid = mass.flatten(1), torch.arange(model.n_states, device=states.device)
    overall, tables, observed = fit.mixture.pi @ mass, [torch.ones_like(mass[:1])], []
    first = {name: panel.exact[name][panel.first_rows] for name in cloud.names}
    for axis in moved:
        if axis.continuous:
            everywhere, here = space.value(axis.name, grid), first[axis.name].to(mass)
            tables.append(_smooth_features(everywhere, here))
            observed.append(_smooth_features(here, here)[:, None].expand(-1, len(states), -1))
        else:
            places = space.position(axis.name, grid)
            shares = places.cpu().bincount(overall.cpu()).to(overall).clamp_min(0)
            tables.append(_features(axis, shares)[:, places])
            observed.append(tables[-1][:, states])
    # The moments of a mass are the coefficients of its density, which is read at the variables that
    # are conditioned on.
    sums = (
        (torch.cat(tables)[:, None] * mass)
        .view(-1, len(mass), mass.shape[1] // cloud.size // n_z, n_z, cloud.size)
        .sum(2)
    )
    moments = sums @ cloud.fit.basis.to(mass) * (1 if cloud.is_given else cloud.lasting.to(mass))
    common_states = states % (n_z * cloud.size)
    exact = {name: column.repeat(len(states)) for name, column in first.items()}
    lookup = Lookup(cloud, n_z * cloud.size, common_states.flatten(), exact, states.device)
    densities = lookup.of_coefficients(moments).unflatten(-1, states.shape)
    means = (densities[1:] / densities[:1].clamp_min(1e-300)).clamp(-1, 1)
    gaps = ((torch.cat(observed)[:, None] - means) * values).sum(2) * posterior
    columns = [first[axis.name].to(mass) for axis in common if axis.continuous]
    along = [gaps.sum(1) * _smooth_features(column, column)[0] for column in columns]
    groups = [gaps.flatten(0, 1), *([torch.cat(along)] if along else [])]
    # A feature and its mean lie within ±1. A type's rare states make these moments skewed, and with
    # a smaller bound short panels are rejected too often.
    return [(group, torch.full_like(group[:, 0], 2.0)) for group in groups]


def _smooth_features(values: Tensor, sample: Tensor) -> Tensor:
    """Return an odd and an even bounded function of values, in the units of this `sample`."""
    odd = ((values - sample.mean()) / (2 * sample.std(correction=0) + 1e-300)).tanh()
    return torch.stack([odd, 2 * odd**2 - 1])


def _split_endogenous(
    model: Model, n_common: int, stationary: bool
) -> tuple[list[Axis], list[Axis]]:
    """Split the variables into those that actions move, and the exogenous ones.

    In a `stationary` first state, those that θ moves are not the same for all types either.
    """
    space, cloud = model.space, model.cloud
    moved = [
        a
        for a in space.unit_axes
        if space.stride(a.name) >= n_common * space.n_points and a.size > 1
    ]
    if cloud is not None and (cloud.follows_action or (stationary and not cloud.is_given)):
        moved += [space.axis(name) for name in cloud.names if name not in cloud.traits]
    return moved, [axis for axis in space.unit_axes if axis not in moved]


def _features(axis: Axis, shares: Tensor) -> Tensor:
    """Return bounded functions of a variable's place: dummies, or the first powers of its rank."""
    if axis.labels or len(shares) < 4:
        # Rounding must not decide between values that are equally common.
        order = shares.round(decimals=9).argsort(descending=True, stable=True)
        commonest = order[1 : _MOST_DUMMIES + 1]
        return (commonest[:, None] == torch.arange(len(shares), device=shares.device)).double()
    rank = 2 * running_sum(shares) - shares - 1
    return torch.stack([rank, 1.5 * rank**2 - 0.5, 2.5 * rank**3 - 1.5 * rank])


def _c_alpha(
    moments: Tensor, bound: Tensor, scores: Tensor, sample: Sample
) -> tuple[float, int, float]:
    """Return the statistic, its degrees of freedom and p-value. Redundant moments count once."""
    moments = moments / bound.clamp_min(1e-6)[:, None]
    if not bool(scores.isfinite().all() & moments.isfinite().all()):
        return 0.0, 0, 1.0
    basis = whitened(sample, scores)
    rest = moments - sample.units.weighted(moments) @ basis.T @ basis
    spread = clustered(sample, rest)
    sizes, vectors = torch.linalg.eigh(spread @ spread.T)
    totals = sample.units.weighted(rest).sum(1) @ vectors
    statistic = float((totals.square() / (sizes + _EXTRA_UNITS)).sum())
    df = int((sizes > 0.1 * _EXTRA_UNITS).sum())
    return statistic, df, float(special.chdtrc(df, statistic)) if df else 1.0


def conditional_ratio(fit: Fit, level: float) -> tuple[float, int, float] | None:
    """Test whether the choices are explained better without a stationary first state.

    A wrong long run can bend the estimate until the first states look right, and the choices then
    pay. If the assumption holds, no other model with k parameters explains the choices better by
    more than a chi-squared(k). It returns the ratio, k and the p-value, if that is below `level`.
    """
    problem, state = fit.problem, fit.state
    df = free_directions(problem.model.constraints, state.theta, state.logits).shape[1]
    method, critical = replace(fit.method, tol=_RATIO_TOL, max_iter=50), special.chdtri(df, level)
    n_starts = _RATIO_STARTS if problem.model.n_types > 1 else None
    try:
        free = search.plan(problem.as_conditional(), method, "auto", n_starts, 0).finish()
        statistic = 2 * (free.mixture.loglik - _of_choices(fit))
        if statistic > critical and not is_maximum(estimate := Estimate.from_fit(fit, 0.0)):
            # An inefficient estimate falls short for that reason alone.
            highest = _of_choices(nearest_maximum(estimate))
            statistic = min(statistic, 2 * (free.mixture.loglik - highest))
    except (DDCError, torch.linalg.LinAlgError):
        return None
    rejects = free.converged and statistic > critical
    return (statistic, df, float(special.chdtrc(df, statistic))) if rejects else None


def _of_choices(fit: Fit) -> float:
    """Return the log-likelihood of the choices, given the first states."""
    by_unit = fit.mixture.log_before_choices.logsumexp(0)
    first_states = fit.problem.sample.units.weighted(by_unit)
    return fit.mixture.loglik - float(first_states.sum())
