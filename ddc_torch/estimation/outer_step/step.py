"""The outer step of EM-NPL(q), from (θ, π, Y, P) to the same. It exists only here.

1. Take q steps on the equation, for Y and its slopes in θ.
2. Read them at the observations, which leaves a mixture logit, and maximise that.
3. Move Y to the new θ, and P towards the best response.

Where Y is not linear in θ, step 2 is a Gauss–Newton step, with the fixed point of a full M-step.
"""

import math
from dataclasses import replace
from functools import partial

import torch

from ddc_torch.estimation.m_step import maximise
from ddc_torch.estimation.method import Method
from ddc_torch.estimation.method.updates import Plain
from ddc_torch.estimation.outer_step.endpoint import accept
from ddc_torch.estimation.outer_step.iterate import State
from ddc_torch.estimation.outer_step.linearisation import linearise
from ddc_torch.estimation.outer_step.measures import Report as Report
from ddc_torch.estimation.outer_step.measures import reports
from ddc_torch.estimation.problem import Problem
from ddc_torch.estimation.step_control.damping import Damping
from ddc_torch.estimation.step_control.extrapolation import extrapolated
from ddc_torch.likelihood import Design
from ddc_torch.solvers import BackwardInduction
from ddc_torch.solvers.maps import residuals, sup_norm
from ddc_torch.support import workspace
from ddc_torch.support.device_transfers import checking_later
from ddc_torch.support.workspace import into, joined


def outer_step(problem: Problem, method: Method, state: State) -> tuple[State, Report]:
    """One iteration."""
    state, (report,) = outer_steps(problem, method, state)
    return state, report


@torch.no_grad()
def outer_steps(problem: Problem, method: Method, state: State) -> tuple[State, list[Report]]:
    """One iteration of each fit, if the problem is a batch."""
    return checking_later(partial(_outer_steps, problem, method, state), state.theta)


def _outer_steps(problem: Problem, method: Method, state: State) -> tuple[State, list[Report]]:
    model, sample, equation = problem.model, problem.sample, method.equation
    n_fits = math.prod(sample.units.fits)
    groups = linearise(problem, method, state)
    masses = [group.ergodic.value for group in groups if group.ergodic is not None]
    ergodic = joined(masses) if masses else None
    moments, damping = problem.moments(Design.join([group.design for group in groups])), None
    before = moments.design.at_centre(sample, state.logits)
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
        goal, past = extrapolated(state.theta, goal, state.past, metric, n_fits)
        goal = model.constraints.apply_each(goal, n_fits)
    wanted = maximum if goal is maximum.theta else replace(maximum, theta=goal)
    theta, logits, groups, moved = accept(problem, method, state, groups, wanted)
    memory = None if damping is None else damping.memory(moments, theta, logits)

    levels, log_ccps, gaps, weights = [], [], [], []
    ccp_changes, value_changes = [], []
    for group, found in zip(groups, moved, strict=True):
        old, level = group.state, found.value
        log_ccp = model.log_ccp(equation.choice_values(group.beliefs, group.own(theta), level))
        gap = into(torch.exp, log_ccp).sub_(group.beliefs.ccp).flatten(1)
        ccp_changes.append(sup_norm(gap))
        value_changes.append(residuals(level - old.y[:, :1], old.y[:, :1])[:, 0])
        weight = method.update.weights(gap, old.gap, old.weights)
        if type(method.update) is not Plain:
            log_ccp = model.log_ccp(torch.lerp(old.log_ccp, log_ccp, weight.view(-1, 1, 1, 1, 1)))
            if equation.sets_beliefs:
                level = torch.lerp(old.y[:, :1], level, weight.view(-1, 1, 1))
        levels.append(level)
        log_ccps.append(log_ccp)
        weights.append(weight)
        gaps += [gap] if method.update.remembers else []
    y = joined([group.inner.value for group in groups])
    y = workspace.copy(y) if y.data_ptr() == state.y.data_ptr() else y
    y[:, :1] = joined(levels)

    changes = (joined(ccp_changes), joined(value_changes))
    measured = reports(moments, before, maximum, theta, changes, groups, moved, theta is not goal)
    remembered = joined(gaps) if gaps else None
    kept = (remembered, joined(weights), memory, past)
    return State(theta, logits, y, joined(log_ccps), ergodic, *kept), measured


def _extrapolates(problem: Problem, method: Method) -> bool:
    """Only where P follows θ at once, and the steps on the way are no estimate themselves."""
    exact = isinstance(method.solver, BackwardInduction) and problem.model.n_players == 1
    return exact and method.steps is None and method.m_step == "full"
