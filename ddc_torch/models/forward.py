"""`model(panel)`: the model solved from the last call's solution, and read at the observations."""

import copy
from functools import partial

import torch
from torch import Tensor

from ddc_torch.errors import ModelError, OptionError
from ddc_torch.likelihood import (
    ObservationIndex,
    Observations,
    Sample,
    build_likelihood,
    choice_values,
)
from ddc_torch.likelihood.latent.chain import require_start
from ddc_torch.likelihood.observed.mismatches import renumbered, require_fitting
from ddc_torch.likelihood.shares import FIRST, covariates_for
from ddc_torch.likelihood.terms.first_state import REMEDY, STATIONARY
from ddc_torch.models.parameters import ParametricStructure
from ddc_torch.models.resolution import following
from ddc_torch.models.score import ScoredValues
from ddc_torch.parts.continuous.network_cloud import NetworkCloud
from ddc_torch.process.decision_problem import BellmanSolution, DecisionProblem, ProblemSolution
from ddc_torch.process.discounting import discounted
from ddc_torch.process.policy import Policy
from ddc_torch.process.warm_start import WarmStart
from ddc_torch.solvers import Solver
from ddc_torch.support.device_transfers import sent
from ddc_torch.support.torch_modes import (
    in_any_transform,
    outside_transforms,
    rebound,
    shallow_copy,
    tracked,
    tracked_tensors,
    underlying,
    untracked,
    without_autocast,
)

FROM_LONG_RUN = (*STATIONARY, "pseudo")
"""The values of `initial_state` that draw the first state from the ergodic distribution."""
_EXACT = 1e-12
"""A squared residual of this size is not worth a step."""


def unit_logliks(
    model: ParametricStructure, panel: Observations, initial_state: str, solver: Solver, q: float
) -> Tensor:
    """Check the model and the panel, and return each unit's weighted log-likelihood."""
    _require_covariates(model, panel, initial_state)
    model.require_valid()
    if model.constants and (torch.is_grad_enabled() or in_any_transform()):
        raise ModelError(
            f"No gradient reaches {model.constants[0]}, which requires one. Pass it with "
            ".detach() if it is known. To train a transition, pass its matrix."
        )
    given = model
    if model.cloud is not None:
        with outside_transforms():
            require_fitting(model, panel := renumbered(panel, model))
        model = following(model, panel.exact, initial_state in FROM_LONG_RUN)
    if model.features_change:
        model.linear_utility = None
    first = "stationary" if initial_state in FROM_LONG_RUN else initial_state
    sample, theta = Sample(model, panel, True, first), model.constraints.apply(model.theta)
    if initial_state in FROM_LONG_RUN:
        sample.first.require_recurrent(model.recurrent_states())
    require_start(model, initial_state in FROM_LONG_RUN)
    units, model._warm = _solve_and_read(model, sample, theta, initial_state, solver, q)
    if given.declaration.basis and model.n_states == given.n_states:
        given._warm.values, given._warm.mass = model._warm.values, model._warm.mass
    if (weight := panel.full_weight) is not None:
        units = units * sent(weight, units.device)
    return units


def _require_covariates(
    model: ParametricStructure, panel: Observations, initial_state: str
) -> None:
    has_first = any(name.startswith(FIRST) for name in model.type_covariates)
    if not has_first and initial_state == "correlated":
        require_fitting(model, panel := renumbered(panel, model))
        if covariates_for(model, panel, model.n_types > 1) != model.type_covariates:
            raise OptionError(
                'With initial_state="correlated" the model needs coefficients for the first state. '
                'Train model.for_panel(panel, "correlated"), which has them.'
            )
    if has_first and initial_state not in ("correlated", "conditional"):
        raise OptionError(
            "This model's types depend on the first state, so that cannot also be a draw from "
            'the long run. Pass initial_state="correlated".'
        )


@without_autocast
def _solve_and_read(
    model: ParametricStructure,
    sample: Sample,
    theta: Tensor,
    initial_state: str,
    solver: Solver,
    q: float,
) -> tuple[Tensor, WarmStart]:
    """Return the units' log-likelihoods and the next call's start. The model stays as it is."""
    sites, warm, ergodic = sample.sites, copy.copy(model._warm), None
    if _is_scored(model, theta):
        by_autograd = partial(_chosen_by_autograd, copied := shallow_copy(model), sites)
        chosen = ScoredValues.apply(theta, copied, sites, by_autograd)
        mixture = build_likelihood(sample, chosen, model.type_logits(), theta=theta, checked=True)
        return mixture.checked().unit_loglik, warm
    terms, motion = model.flow(theta), model.motion(theta)
    # Unlike `model.decision_problem`, this keeps β a tensor, as it may be trained.
    problem = DecisionProblem(
        terms, motion.dynamics, motion.discounting, model.shocks_at(theta), model.allowed
    )
    solution = warm.solve(problem, solver, q)
    if isinstance(solution, BellmanSolution):
        later = discounted(problem.discounting.choosing, sites.pick(solution.expected_values))
        chosen = choice_values(sites, theta, lambda _: problem.flow, later)
    else:
        chosen = sites.masked(sites.pick(solution.grid_values).transpose(1, 2).flatten(2))
    if initial_state in FROM_LONG_RUN:
        dynamics, values, held = rebound(motion.dynamics, {}), solution.grid_values, theta
        if initial_state == "pseudo":
            fixed = {name: t.detach() for name, t in tracked_tensors(dynamics).items()}
            dynamics, values, held = rebound(dynamics, fixed), values.detach(), theta.detach()
        policy = Policy(dynamics, model.log_ccp(values, held))
        ergodic = warm.long_run(policy, sample.first_states, REMEDY)
        sample.first.require_resolved(ergodic)
    logits = model.type_logits()
    mixture = build_likelihood(sample, chosen, logits, theta=theta, ergodic=ergodic, checked=True)
    units = mixture.checked().unit_loglik
    if (basis := model.declaration.basis) and tracked_tensors(basis) and torch.is_grad_enabled():
        units = units - _basis_loss(model, solution, theta)
    return units, warm


def _is_scored(model: ParametricStructure, theta: Tensor) -> bool:
    """Say whether it is a life cycle under draws, in which nothing but θ needs a derivative."""
    if not (model.has_draws and model.has_horizon) or in_any_transform() or model.declaration.basis:
        return False
    held = model.decision_problem(theta.detach()[:1])
    others = [*held.payoffs(), model.beta_tensor, *tracked_tensors(held.dynamics).values()]
    return not any(map(tracked, others))


def _chosen_by_autograd(
    model: ParametricStructure, sites: ObservationIndex, theta: Tensor
) -> Tensor:
    problem = model.decision_problem(theta)
    picked = sites.pick(problem.solve().grid_values)
    return choice_values(sites, theta, lambda _: problem.flow, picked, includes_flow=True)


def _basis_loss(model: ParametricStructure, solution: ProblemSolution, theta: Tensor) -> Tensor:
    """Return zero, with the gradient of the log of the Bellman residual in the basis's weights.

    The log keeps the gradient of one size while the residual falls.
    """
    cloud, basis = model.cloud, model.declaration.basis
    assert isinstance(cloud, NetworkCloud) and basis is not None

    def tables(theta: Tensor, surplus: Tensor, choice_values: Tensor) -> Tensor:
        # The data read a game's whole choice values from their fit.
        gaps = (choice_values - choice_values.mean(-3, keepdim=True)).cpu().reshape(-1, cloud.size)
        return torch.cat(
            [cloud.to_fit(surplus, theta, model.names), *[gaps] * (model.n_players > 1)]
        )

    surplus = solution.surplus
    squares = cloud.squared_errors(basis, untracked(tables, theta, surplus, solution.grid_values))
    # The conditional means hold the noise of their draws, so only the values' error is shown.
    basis.residual = float(
        underlying(squares[: surplus.numel() // cloud.size].mean()).mean().sqrt()
    )
    loss = (squares.mean() + _EXACT).log() / 2
    return (loss - loss.detach()).to(theta.device)
