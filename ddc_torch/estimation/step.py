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
from ddc_torch.estimation.iterate import State
from ddc_torch.estimation.m_step import Maximum, Moments, maximise
from ddc_torch.estimation.method import Method
from ddc_torch.estimation.problem import Problem
from ddc_torch.likelihood import Design, Mixture, first_state_terms, join_types
from ddc_torch.parts.formulas import UndefinedUtility
from ddc_torch.process.long_run import stationary
from ddc_torch.solvers import Solution, relative_residual
from ddc_torch.solvers.maps import worst
from ddc_torch.solvers.rescue import Rescue

_ERGODIC_STEPS = 10
_SLOW_MIXING = Rescue(slow=0.1)
"""In a slowly mixing chain a small residual says little of a rare first state's density."""
_TOLERATED_LOSS = 0.5
"""A Gauss–Newton step that loses more log-likelihood than this went beyond its linearisation."""


@dataclass(frozen=True)
class Report:
    """What one outer step measured. Changes are those of the undamped step."""

    maximum: Maximum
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
    model, sample, equation = problem.model, problem.sample, method.equation
    groups = [
        _Group.linearised(problem, method, state.of_types(types), types)
        for types in problem.chunks(len(state.theta))
    ]
    masses = [group.ergodic.value for group in groups if group.ergodic is not None]
    ergodic = join_types(masses) if masses else None
    terms = first_state_terms(sample, ergodic)

    design = Design.join([group.design for group in groups])
    before = Mixture(sample, design.level, state.logits, terms)
    maximum = maximise(
        Moments(design, sample),
        model.constraints,
        state.theta,
        state.logits,
        terms,
        weights=before.posterior if method.m_step == "em" else None,
        tol=method.tol,
    )
    theta, logits, moved = _accept(problem, method, state, groups, maximum)

    levels, log_ccps, gaps, weights = [], [], [], []
    ccp_change = value_change = 0.0
    for group, found in zip(groups, moved, strict=True):
        old, level = group.state, found.value
        log_ccp = model.log_ccp(equation.choice_values(group.beliefs, theta[group.types], level))
        gap = log_ccp.exp().sub_(group.beliefs.ccp).flatten(1)
        ccp_change = worst(ccp_change, float(gap.max()), -float(gap.min()))
        value_change = worst(value_change, relative_residual(level - old.y[:, :1], old.y[:, :1]))
        weight = method.update.weights(gap, old.gap, old.weights)
        if bool((weight != 1).any()):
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
    report = Report(
        maximum,
        theta_change=float((maximum.theta - state.theta).abs().max()),
        pi_change=float((maximum.mixture.prior - before.prior).abs().max()),
        ccp_change=ccp_change,
        value_change=value_change,
        residual=worst(*(found.last_residual for found in solves)),
        products=max(group.inner.products for group in groups) + max(m.products for m in moved),
        stalled=any(found.stalled for found in solves),
        shrink=max(g.inner.last_residual / max(g.inner.first_residual, 1e-300) for g in groups),
    )
    remembered = join_types(gaps) if gaps else None
    return State(
        theta, logits, y, join_types(log_ccps), ergodic, remembered, torch.cat(weights)
    ), report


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
        beliefs = Beliefs(problem.model, state.log_ccp)
        system = method.equation.system(beliefs, state.theta, state.y[:, :1].contiguous())
        inner = method.linearise(system, state.y)
        design = build_design(problem.sample, method.equation, beliefs, state.theta, inner.value)
        ergodic = None
        if state.ergodic is not None:
            steps, towards = max(method.q, _ERGODIC_STEPS), partial(stationary, beliefs)
            ergodic = _SLOW_MIXING.solve(towards, state.ergodic, steps, method.inner_tol)
        return _Group(types, state, beliefs, inner, design, ergodic)

    def level_at(self, method: Method, theta: Tensor) -> Solution:
        """Γ^q at a new θ."""
        equation, model = method.equation, self.beliefs.model
        last = self.state.y[:, :1].contiguous()
        start = last
        if not method.q_changes_estimate:
            start = equation.shifted(model, self.inner.value, theta - self.state.theta)
            if equation.carries_slopes and model.is_linear:
                return Solution(start, 0.0, 0.0, 0)
        return method.solve(equation.system(self.beliefs, theta, last).map, start)


def _accept(
    problem: Problem, method: Method, state: State, groups: list[_Group], maximum: Maximum
) -> tuple[Tensor, Tensor, list[Solution]]:
    """The M-step's θ and logits with the levels there, shortened if the design misled it."""
    theta, logits = maximum.theta, maximum.mixture.logits
    exact = method.equation.carries_slopes and problem.model.is_linear
    for attempts_left in range(20, -1, -1):
        try:
            moved = [group.level_at(method, theta[group.types]) for group in groups]
            if exact or not attempts_left:
                break
            values = [
                site_values(problem.sample, method.equation, g.beliefs, theta[g.types], m.value)
                for g, m in zip(groups, moved, strict=True)
            ]
            actual = replace(maximum.mixture, choice_values=join_types(values), logits=logits)
            if actual.loglik >= maximum.loglik_before - _TOLERATED_LOSS:
                break
        except UndefinedUtility:
            if not attempts_left:
                raise
        theta, logits = (theta + state.theta) / 2, (logits + state.logits) / 2
    return theta, logits, moved
