"""The differentiable log-likelihood behind `model(panel)`."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ddc_torch.errors import OptionError, SolverError
from ddc_torch.models.bellman import UNAVAILABLE, BellmanMap, continuation
from ddc_torch.models.checks import find_name, inner_steps, named_solver
from ddc_torch.models.policy import Policy
from ddc_torch.models.sites import Observations, Sites
from ddc_torch.models.stationary import check_first_states, log_density, stationary
from ddc_torch.solvers import Newton, Solver

if TYPE_CHECKING:
    from ddc_torch.models.base import Model

_TOL = 1e-11


@dataclass
class WarmStart:
    """The last call's solutions. A copy of a model starts cold."""

    values: Tensor | None = None
    mass: Tensor | None = None

    def __deepcopy__(self, memo: Any) -> "WarmStart":
        return WarmStart()


def log_likelihood(
    model: "Model",
    panel: Observations,
    initial_state: str,
    solver: Solver | str,
    q: float,
    warm: WarmStart,
) -> Tensor:
    """Each unit's log-likelihood."""
    find_name(initial_state, ("stationary", "conditional", "pseudo"), "initial_state", OptionError)
    solver, q = named_solver(solver), inner_steps(q)
    if model.n_players > 1:
        raise OptionError(
            "model(panel) is for single agents, because a game's likelihood depends on which "
            "equilibrium is played. Use ddc.estimate."
        )
    if solver.needs_affine:
        raise OptionError(
            f'{solver.name!r} cannot solve the nonlinear Bellman equation. Use "newton", '
            '"anderson" or "sa".'
        )
    sites = Sites(model, panel)
    theta = model.constraints.apply(model.theta)
    (flow,) = model.flow(theta)
    bellman = BellmanMap(model.masked(flow), model.dynamics, model.beta)
    values = _values(bellman, theta.new_zeros(len(theta), 1, model.n_states), solver, q, warm)

    later = sites.pick(continuation(values, model.dynamics, model.beta, None))[:, 0, 0]
    now = sites.pick(flow) if sites.exact_flow is None else sites.exact_flow(theta)[0][..., 0, :]
    choice_values = now[:, 0] + later
    if sites.allowed is not None:
        choice_values = torch.where(sites.allowed, choice_values, UNAVAILABLE)
    chosen = torch.log_softmax(choice_values, 1).flatten(1)[:, sites.cell[:, 0]].T
    by_type = torch.log_softmax(sites.covariates @ model.type_logits().T, 1)
    by_type = by_type.index_add(0, panel.unit.to(theta.device), chosen)

    if initial_state != "conditional":
        check_first_states(model.uniform_policy(), panel)
        with torch.set_grad_enabled(torch.is_grad_enabled() and initial_state == "stationary"):
            policy = Policy(model.dynamics, model.log_ccp(bellman.choice_values(values)[:, 0]))
            mass = stationary(policy, None if warm.mass is None else warm.mass.to(theta)).value
        warm.mass = mass.detach()
        by_type = by_type + log_density(mass, sites.first_states)
    return torch.logsumexp(by_type, 1)


def _values(
    bellman: BellmanMap, zeros: Tensor, solver: Solver, q: float, warm: WarmStart
) -> Tensor:
    if warm.values is None:
        with torch.no_grad():
            warm.values = Newton().solve(bellman, zeros, tol=_TOL).value
    found = solver.solve(bellman, warm.values.to(zeros), q, _TOL)
    failed = not found.last_residual <= (1e-8 if q == math.inf else math.inf)
    warm.values = None if failed else found.value.detach()
    if failed:
        raise SolverError(
            f"The Bellman equation stopped at a residual of {found.last_residual:.1e}. Check that "
            "θ is finite, and lower the learning rate if it is not."
        )
    return found.value
