"""Refusal of features whose parameters no amount of data could tell apart.

It is judged on the choice values, future included. A feature that is the same for all of today's
actions may matter through the future, and one that differs between them may cancel over time.
"""

import torch
from torch import Tensor

from ddc_torch.equations import VALUATION, Beliefs
from ddc_torch.errors import IdentificationError
from ddc_torch.estimation.design import build_design, spread
from ddc_torch.estimation.estimation_problem import Problem
from ddc_torch.estimation.m_step.metric import EXACTLY
from ddc_torch.estimation.outer_step.iterate import ROUGH
from ddc_torch.likelihood import Design
from ddc_torch.solvers.linear import DIRECT_SIZE

_CANCELLED = 1e-16
"""The share of a combination's variation that an accurate solve's error can account for."""


def check_identified(
    problem: Problem,
    beliefs: Beliefs,
    theta: Tensor,
    y: Tensor | None = None,
    design: Design | None = None,
) -> None:
    """Raise if some change of a linear model's θ leaves every observed choice as likely.

    `beliefs` and `theta` are those of one type. Their rough `design`, from `y`, often settles it.
    """
    model, sample = problem.model, problem.sample
    # A parameter that a move or an outcome reads may be identified there.
    others = {*model.motion_columns, *(k for source in sample.sources for k in source.columns)}
    # One that is fixed in some type may be what tells the others apart.
    others |= {model.names.index(each.name) for each in model.constraints.of_types if each.is_fixed}
    features = enumerate(model.declaration.features or ())
    free = [k for k, name in features if name not in model.constraints.fixed and k not in others]
    if not model.is_linear or not free:
        return
    direct = model.n_states * model.n_players <= DIRECT_SIZE or model.has_horizon
    for tol in (ROUGH, 1e-5, 1e-12):
        if design is None or tol < ROUGH:
            y = VALUATION.solved(beliefs, theta, tol, y)
            design = build_design(sample, VALUATION, beliefs, theta, y)
        gram = _variation(problem, design, free)
        # What the solve's error cannot account for is there.
        if float(torch.linalg.eigvalsh(gram)[0]) > max(10 * tol**2, 1e-9):
            return
        if direct:
            break
    lost = gram.diagonal() < _CANCELLED
    size = gram.diagonal().clamp_min(_CANCELLED).sqrt()
    values, vectors = torch.linalg.eigh(gram / size / size[:, None])
    flat = (values < EXACTLY) | (values < _CANCELLED * (vectors / size[:, None]).square().sum(0))
    involved = lost | (vectors[:, flat].square().sum(1) > 1e-12)
    if names := [model.names[k] for k, bad in zip(free, involved.tolist(), strict=True) if bad]:
        raise IdentificationError(_message(names, bool(lost.sum() == len(names))))


def _variation(problem: Problem, design: Design, free: list[int]) -> Tensor:
    """Return how much the slopes vary over actions, relative to the size of their parts."""
    whole, today = design.slope[0, free], problem.static.slope[0, free]
    size = torch.hypot(whole.flatten(1).norm(dim=1), today.flatten(1).norm(dim=1)).clamp_min(1e-150)
    return spread(problem.sample, whole) / size / size[:, None]


def _message(names: list[str], each_alone: bool) -> str:
    listed = f"feature{'s' * (len(names) > 1)} {', '.join(map(repr, names))}"
    fault = "are collinear"
    if each_alone or len(names) == 1:
        fault = f"never favour{'s' * (len(names) == 1)} one action over another"
    return (
        f"In the observed states, {listed} {fault} once the future is counted, so the data cannot "
        "determine θ. "
        + "If that is only nearly so, as for a year and its square, centre the variable first. "
        * (len(names) > 1)
        + f"You can drop one, or fix it with model.constrain(fixed={{{names[-1]!r}: 0}})."
    )
