"""Refusal of features whose parameters no amount of data could tell apart."""

import torch
from torch import Tensor

from ddc_torch.equations import VALUATION, Beliefs
from ddc_torch.errors import IdentificationError
from ddc_torch.estimation.design import build_design, static_design
from ddc_torch.estimation.problem import Problem
from ddc_torch.likelihood import Design


def check_identified(problem: Problem, beliefs: Beliefs, theta: Tensor) -> None:
    """Raise if some change of a linear model's θ leaves every observed choice as likely.

    `beliefs` and `theta` are those of one type.
    """
    model, sample = problem.model, problem.sample
    if not model.is_linear or not _collinear(problem, static_design(sample, beliefs, theta)):
        return
    # A feature that is the same for all of today's actions may still matter through the future.
    y = VALUATION.solved(beliefs, theta, 1e-12)
    design = build_design(sample, VALUATION, beliefs, theta, y)
    if names := _collinear(problem, design):
        fault = "are collinear" if len(names) > 1 else "never favours one action over another"
        raise IdentificationError(
            f"In the observed states, feature{'s' if len(names) > 1 else ''} "
            f"{', '.join(map(repr, names))} {fault}, so the data cannot determine θ. Drop one, "
            f"or fix it with model.constrain(fixed={{{names[-1]!r}: 0}})."
        )


def _collinear(problem: Problem, design: Design) -> list[str]:
    """The parameters in a combination whose slope is the same for all available actions."""
    model, sample = problem.model, problem.sample
    free = [k for k, name in enumerate(model.names) if name not in model.constraints.fixed]
    if not free:
        return []
    slope = design.slope[0, free]
    allowed = torch.ones_like(slope[0]) if sample.allowed is None else sample.allowed.to(slope)
    slope = slope * allowed
    spread = (slope - slope.sum(1, keepdim=True) / allowed.sum(0)).mul_(allowed).flatten(1)
    size = spread.norm(dim=1)
    vanishes = size <= 1e-9 * slope.flatten(1).norm(dim=1)
    if bool(vanishes.any()):
        return [model.names[free[int(vanishes.nonzero()[0])]]]
    values, vectors = torch.linalg.eigh(spread @ spread.T / size / size[:, None])
    involved = vectors[:, values < 1e-13].square().sum(1) > 1e-8
    return [model.names[k] for k, bad in zip(free, involved.tolist(), strict=True) if bad]
