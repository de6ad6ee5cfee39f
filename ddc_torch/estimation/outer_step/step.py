"""The outer step: one iteration of EM-NPL(q), from (θ, π, Y, P) to the same.

θ holds each type's parameters, π the types' shares, P their conditional choice probabilities, and
Y the unknown of the fixed-point equation, such as the value function.

1. Take q steps on the equation, for Y and its derivatives in θ.
2. Read them at the observations, which leaves a mixture logit, and maximise that (the M-step).
3. Move θ as far as the step control allows, Y to the new θ, and P towards the best response.

Where Y is not linear in θ, step 2 is a Gauss–Newton step, with the fixed point of a full M-step.
Near an optimum, a large life cycle takes the step of `score_step.py`, with the same fixed points.
"""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from ddc_torch.estimation.estimation_problem import Problem
from ddc_torch.estimation.m_step import maximise
from ddc_torch.estimation.method.base import Method, ScoreMethod
from ddc_torch.estimation.method.updates import Plain
from ddc_torch.estimation.outer_step.iterate import Iterate
from ddc_torch.estimation.outer_step.linearisation import LinearisedIterate, SolvedEndpoint
from ddc_torch.estimation.outer_step.measures import StepReport, reports, solves_of
from ddc_torch.estimation.outer_step.score_step import is_solved, score_step
from ddc_torch.estimation.step_control import StepMemory
from ddc_torch.solvers.maps import residuals, sup_norm
from ddc_torch.support import workspace
from ddc_torch.support.device_transfers import checking_later
from ddc_torch.support.workspace import into, joined

_NEAR = 0.05
"""From afar, steps with P held find the best optimum more often than those by the score do."""
_NEAR_AMONG_MANY = 0.1
"""The largest of many changes is larger than that of a few."""


def outer_step(
    problem: Problem, method: Method, state: Iterate, memory: StepMemory | None = None
) -> tuple[Iterate, StepReport, StepMemory]:
    """Take one iteration. Without the `memory` of earlier steps, it is the first of a run."""
    state, (report,), memory = outer_steps(problem, method, state, memory or StepMemory())
    return state, report, memory


@torch.no_grad()
def outer_steps(
    problem: Problem, method: Method, state: Iterate, memory: StepMemory
) -> tuple[Iterate, list[StepReport], StepMemory]:
    """Take one iteration of each fit in a batch."""
    step = score_step if is_solved(state, memory) or memory.slope is not None else _outer_steps
    return checking_later(partial(step, problem, method, state, memory), state.theta)


def _outer_steps(
    problem: Problem, method: Method, state: Iterate, memory: StepMemory
) -> tuple[Iterate, list[StepReport], StepMemory]:
    linearisation = LinearisedIterate(problem, method, state)
    masses = [group.ergodic.value for group in linearisation.groups if group.ergodic is not None]
    ergodic, moments = joined(masses) if masses else None, linearisation.moments
    before = moments.design.at_centre(problem.sample, state.logits)
    weights = before.posterior if method.m_step == "em" else None
    m_step = partial(
        maximise,
        moments,
        theta=state.theta,
        logits=state.logits,
        weights=weights,
        tol=method.tol,
        provisional=True,
        many_slopes=memory.lags is not None,
    )
    proposal, end, memory, shortened = problem.control.step(
        method, memory, moments, before, m_step, partial(SolvedEndpoint, linearisation)
    )
    y, normalised, memory, changes = _respond(state, end, memory)
    solves = solves_of(end, before.n_types)
    measured = reports(moments, before, proposal, end, changes, solves, shortened)
    near = _NEAR if memory.lags is None else _NEAR_AMONG_MANY
    if isinstance(method, ScoreMethod) and measured[0].theta_change < near:
        memory = replace(memory, slope=moments.design.slope)
    return Iterate(end.theta, end.logits, y, normalised, ergodic), measured, memory


def _respond(
    state: Iterate, end: SolvedEndpoint, memory: StepMemory
) -> tuple[Tensor, Tensor, StepMemory, tuple[Tensor, Tensor]]:
    """Move Y and P to the new θ. Return them, the memory, and the changes of P and of the level."""
    model, method = end.linearisation.problem.model, end.linearisation.method
    equation, update = method.equation, method.update
    levels, responses, gaps, weights, ccp_changes, value_changes = [], [], [], [], [], []
    for group, solution in zip(end.groups, end.levels, strict=True):
        old, level, last = group.state, solution.value, memory.of_types(group.types)
        theta = group.rows_of(end.theta)
        response = model.normalised(equation.choice_values(group.beliefs, theta, level))
        gap = into(torch.exp, model.shocks_at(theta).log_ccp_of_normalised(response, -3))
        gap = gap.sub_(group.beliefs.ccp).flatten(1)
        ccp_changes.append(sup_norm(gap))
        value_changes.append(residuals(level - old.y[:, :1], old.y[:, :1])[:, 0])
        weight = update.weights(gap, last.gap, last.weights)
        if type(update) is not Plain:
            share = weight.view(-1, 1, 1, 1, 1)
            response = model.normalised(torch.lerp(old.normalised, response, share))
            if equation.sets_beliefs:
                level = torch.lerp(old.y[:, :1], level, weight.view(-1, 1, 1))
        levels.append(level)
        responses.append(response)
        weights.append(weight)
        gaps += [gap] if update.remembers else []
    y = joined([group.inner.value for group in end.groups])
    y = workspace.copy(y) if y.data_ptr() == state.y.data_ptr() else y
    y[:, :1] = joined(levels)
    memory = replace(memory, gap=joined(gaps) if gaps else None, weights=joined(weights))
    return y, joined(responses), memory, (joined(ccp_changes), joined(value_changes))
