"""The outer step of EM-NPL(q), from (θ, π, Y, P) to the same. It exists only here.

1. Take q steps on the equation, for Y and its slopes in θ.
2. Read them at the observations, which leaves a mixture logit, and maximise that.
3. Move Y to the new θ, and P towards the best response.

Where Y is not linear in θ, step 2 is a Gauss–Newton step, with the fixed point of a full M-step.
"""

from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from ddc_torch.equations import Beliefs
from ddc_torch.estimation.design import build_design, site_values
from ddc_torch.estimation.extrapolation import extrapolated
from ddc_torch.estimation.iterate import State
from ddc_torch.estimation.m_step import Maximum, maximise
from ddc_torch.estimation.m_step.damping import Damping
from ddc_torch.estimation.method import Method
from ddc_torch.estimation.method.updates import Plain
from ddc_torch.estimation.problem import Problem
from ddc_torch.host import checking_later, fetched
from ddc_torch.likelihood import Design, Mixture, RowTerm, Term, first_state_terms, join_types
from ddc_torch.likelihood.first_state import REMEDY, FirstState
from ddc_torch.parts.formulas import UndefinedUtility
from ddc_torch.process.long_run import long_run, towards_long_run
from ddc_torch.solvers import BackwardInduction, Solution
from ddc_torch.solvers.maps import residuals, worst
from ddc_torch.solvers.rescue import Rescue

_ERGODIC_STEPS = 6
_SLOW_MIXING = Rescue(slow=0.1)
"""In a slowly mixing chain a small residual says little of a rare first state's density."""
_TOLERATED_LOSS = 0.5
"""A Gauss–Newton step that loses more log-likelihood than this went beyond its linearisation."""
_CHANGES = ("theta_change", "pi_change", "ccp_change", "value_change")
_LARGE = 100.0
"""A larger parameter's change is relative, as small units or a far centre may be the cause."""


@dataclass(frozen=True)
class Report:
    """What one outer step measured. Changes are those of the undamped step."""

    maximum: Maximum
    estimates: Tensor
    """Each type's θ beside its share, on the CPU."""
    theta_change: float
    pi_change: float
    ccp_change: float
    value_change: float
    residual: float
    products: int
    stalled: bool
    shrink: float
    """The share of the residual that the q steps left, as far as the solver knows."""


@torch.no_grad()
def outer_step(problem: Problem, method: Method, state: State) -> tuple[State, Report]:
    """One iteration."""
    return checking_later(partial(_outer_step, problem, method, state), state.theta)


def _outer_step(problem: Problem, method: Method, state: State) -> tuple[State, Report]:
    model, sample, equation = problem.model, problem.sample, method.equation
    groups = _linearised(problem, method, state)
    masses = [group.ergodic.value for group in groups if group.ergodic is not None]
    ergodic = join_types(masses) if masses else None
    moments, damping = problem.moments(Design.join([group.design for group in groups])), None
    before = Mixture(sample, moments.design.level, state.logits, moments.design.terms)
    if state.damping is not None:
        damping = Damping.after(state.damping, moments, before, method.tol)
    maximum = maximise(
        moments,
        problem.within_reach(state.theta),
        state.theta,
        state.logits,
        weights=before.posterior if method.m_step == "em" else None,
        damping=damping,
        tol=method.tol,
    )
    goal, past = maximum.theta, None
    if damping is None and _extrapolates(problem, method):
        metric = moments.metric.first(goal.shape[1])
        goal, past = extrapolated(state.theta, goal, state.past, metric)
        goal = model.constraints.apply(goal)
    theta, logits, groups, moved = _accept(
        problem, method, state, groups, replace(maximum, theta=goal)
    )
    memory = None if damping is None else damping.memory(moments, theta, logits)

    levels, log_ccps, gaps, weights = [], [], [], []
    ccp_changes, value_changes = [], []
    for group, found in zip(groups, moved, strict=True):
        old, level = group.state, found.value
        log_ccp = model.log_ccp(equation.choice_values(group.beliefs, group.own(theta), level))
        gap = log_ccp.exp().sub_(group.beliefs.ccp).flatten(1)
        ccp_changes += [gap.max(), -gap.min()]
        value_changes.append(residuals(level - old.y[:, :1], old.y[:, :1]).max())
        weight = method.update.weights(gap, old.gap, old.weights)
        if type(method.update) is not Plain:
            log_ccp = model.log_ccp(torch.lerp(old.log_ccp, log_ccp, weight.view(-1, 1, 1, 1, 1)))
            if equation.sets_beliefs:
                level = torch.lerp(old.y[:, :1], level, weight.view(-1, 1, 1))
        levels.append(level)
        log_ccps.append(log_ccp)
        weights.append(weight)
        gaps += [gap] if method.update.remembers else []
    y = join_types([group.inner.value for group in groups])
    y = y.clone() if y.data_ptr() == state.y.data_ptr() else y
    y[:, :1] = join_types(levels)

    solves = [found for group in groups for found in (group.inner, group.ergodic) if found]
    size = (state.theta.abs() / _LARGE).clamp_min(1)
    changes = [(maximum.theta - state.theta) / size, maximum.mixture.prior - before.prior]
    if sample.sources:
        # An outcome's parameters may be in any units, and then a small change may be a large one.
        lengths = moments.metric.first(theta.shape[1]).lengths(maximum.theta - state.theta)
        changes[0] = torch.cat(
            [changes[0].flatten(), lengths.clamp_min(maximum.shortfall) / _LARGE]
        )
    changes += [torch.stack(ccp_changes), torch.stack(value_changes)]
    estimates, *largest = fetched(
        torch.cat([theta, maximum.mixture.pi[:, None]], 1), *(c.abs().max() for c in changes)
    )
    report = Report(
        maximum,
        estimates,
        **{name: worst(float(change)) for name, change in zip(_CHANGES, largest, strict=True)},
        residual=worst(*(found.last_residual for found in solves)),
        products=max(group.inner.products for group in groups) + max(m.products for m in moved),
        stalled=any(found.stalled for found in solves),
        shrink=max(g.inner.last_residual / max(g.inner.first_residual, 1e-300) for g in groups),
    )
    remembered = join_types(gaps) if gaps else None
    kept = (remembered, torch.cat(weights), memory, past)
    return State(theta, logits, y, join_types(log_ccps), ergodic, *kept), report


def _extrapolates(problem: Problem, method: Method) -> bool:
    """Only where P follows θ at once, and the steps on the way are no estimate themselves."""
    exact = isinstance(method.solver, BackwardInduction) and problem.model.n_players == 1
    return exact and method.steps is None and method.m_step == "full"


@dataclass(frozen=True)
class _Group:
    """The work on the grid for some of the types."""

    types: slice
    state: State
    beliefs: Beliefs
    inner: Solution
    design: Design
    ergodic: Solution | None

    @staticmethod
    def linearised(problem: Problem, method: Method, state: State, types: slice) -> "_Group":
        beliefs = Beliefs(problem.model, state.log_ccp, state.theta)
        system = method.equation.system(beliefs, state.theta, state.y[:, :1].contiguous())
        inner = method.linearise(system, state.y)
        level = (state.y if method.equation.carries_slopes else inner.value)[:, :1]
        design = build_design(
            problem.sample, method.equation, beliefs, state.theta, inner.value, level
        )
        ergodic, terms = None, tuple[Term, ...]()
        if state.ergodic is not None:
            ergodic, terms = _first_state(problem, method, state, beliefs, inner.value)
        design = replace(design, terms=terms)
        return _Group(types, state, beliefs, inner, design, ergodic)

    def own(self, theta: Tensor) -> Tensor:
        """These types' θ. If that is all, it is the same tensor, whose utility is then kept."""
        return theta if len(theta) == len(self.state.theta) else theta[self.types]

    def level_at(self, method: Method, theta: Tensor) -> Solution:
        """Γ^q at a new θ."""
        equation, model = method.equation, self.beliefs.model
        last = self.state.y[:, :1].contiguous()
        start = last
        if not method.q_changes_estimate:
            start = equation.shifted(model, self.inner.value, theta - self.state.theta)
            if equation.carries_slopes and model.has_linear_values:
                return Solution(start, 0.0, 0.0, 0)
        return method.solve(equation.system(self.beliefs, theta, last).map, start)


def _linearised(problem: Problem, method: Method, state: State) -> list[_Group]:
    chunks = problem.chunks(len(state.theta))
    return [_Group.linearised(problem, method, state.of_types(types), types) for types in chunks]


def _first_state(
    problem: Problem, method: Method, state: State, beliefs: Beliefs, y: Tensor
) -> tuple[Solution, tuple[Term, ...]]:
    """p* under the beliefs, and its term: held fixed as in the paper, or moving with θ."""
    sample, tol = problem.sample, method.inner_tol
    assert state.ergodic is not None
    if not problem.fits_first_state:
        towards = partial(towards_long_run, beliefs, sample.first_states)
        found = _SLOW_MIXING.solve(towards, state.ergodic, max(method.q, _ERGODIC_STEPS), tol)
        return found, first_state_terms(sample, found.value)
    exact = long_run(beliefs, sample.first_states, REMEDY, state.ergodic, tol)
    changes = method.equation.log_ccp_slopes(beliefs, state.theta, y)
    slopes = exact.log_slopes(changes, max(0.1 * method.tol, tol), beliefs.motion.tangents)
    term = FirstState.around(sample, state.theta, exact.mass, slopes.value)
    return replace(slopes, value=exact.mass), (term,)


def _accept(
    problem: Problem, method: Method, state: State, groups: list[_Group], maximum: Maximum
) -> tuple[Tensor, Tensor, list[_Group], list[Solution]]:
    """The M-step's θ and logits with the levels there, shortened if the design misled it."""
    theta, logits = maximum.theta, maximum.mixture.logits
    floor = maximum.loglik_before - _TOLERATED_LOSS
    exact = method.equation.carries_slopes and problem.model.has_linear_values
    for attempts_left in range(20, -1, -1):
        try:
            moved = [group.level_at(method, group.own(theta)) for group in groups]
            if exact or not attempts_left:
                break
            if (
                _loglik(problem, method, groups, moved, replace(maximum, theta=theta), logits)
                >= floor
            ):
                break
            if problem.model.estimates_beta and attempts_left > 16:
                near, again = _at_new_beta(problem, method, state, groups, moved, theta, logits)
                levels = [group.level_at(method, group.own(again.theta)) for group in near]
                if _loglik(problem, method, near, levels, again, again.mixture.logits) >= floor:
                    return again.theta, again.mixture.logits, near, levels
        except UndefinedUtility:
            if not attempts_left:
                raise
        theta, logits = (theta + state.theta) / 2, (logits + state.logits) / 2
    return theta, logits, groups, moved


def _loglik(
    problem: Problem,
    method: Method,
    groups: list[_Group],
    levels: list[Solution],
    at: Maximum,
    logits: Tensor,
) -> float:
    """With these levels in place of the design's."""
    values = [
        site_values(
            problem.sample, method.equation, group.beliefs, group.own(at.theta), level.value
        )
        for group, level in zip(groups, levels, strict=True)
    ]
    terms = tuple(t.at(at.theta) if isinstance(t, RowTerm) else t for t in at.mixture.terms)
    return Mixture(problem.sample, join_types(values), logits, terms).loglik


def _at_new_beta(
    problem: Problem,
    method: Method,
    state: State,
    groups: list[_Group],
    levels: list[Solution],
    theta: Tensor,
    logits: Tensor,
) -> tuple[list[_Group], Maximum]:
    """The other parameters' maximum, with β held where the step took it.

    They trade off against β along a curved ridge, such as a scrap value against 1 / (1 − β).
    Shorter steps alone would crawl along it.
    """
    pairs = zip(groups, levels, strict=True)
    y = join_types(
        [torch.cat([level.value, group.inner.value[:, 1:]], 1) for group, level in pairs]
    )
    near = _linearised(
        problem,
        method,
        replace(state, theta=theta, y=state.y if method.equation.sets_beliefs else y),
    )
    moments = problem.moments(Design.join([group.design for group in near]))
    return near, maximise(moments, problem.holding_beta(), theta, logits, tol=method.tol)
