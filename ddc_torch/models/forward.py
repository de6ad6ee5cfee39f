"""`model(panel)`: the model solved from the last call's solution, and read at the observations."""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from ddc_torch.errors import ModelError, OptionError
from ddc_torch.likelihood import (
    Mixture,
    ObservationIndex,
    Observations,
    check_first_states,
    choice_values,
    first_state_terms,
)
from ddc_torch.likelihood.latent.chain import require_start
from ddc_torch.likelihood.observed.mismatches import require_fitting
from ddc_torch.likelihood.shares import FIRST, covariates_for
from ddc_torch.likelihood.terms.first_state import REMEDY, STATIONARY, require_resolved
from ddc_torch.models.parameters import ParametricStructure
from ddc_torch.models.structure import Structure
from ddc_torch.process.bellman import BellmanMap, masked, on_grid
from ddc_torch.process.discounted_transition import DiscountedTransition, discounted
from ddc_torch.process.dynamics import Dynamics
from ddc_torch.process.games.best_response import Game
from ddc_torch.process.policy import Policy
from ddc_torch.process.warm_start import WarmStart
from ddc_torch.solvers import FixedPointMap, Newton, Parametrised, Solver
from ddc_torch.support.device_transfers import sent
from ddc_torch.support.torch_modes import (
    in_any_transform,
    rebound,
    tracked_tensors,
    without_autocast,
)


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
    if model.features_change:
        model.linear_utility = None
    sites, theta = ObservationIndex(model, panel, once=True), model.constraints.apply(model.theta)
    if initial_state in (*STATIONARY, "pseudo"):
        check_first_states(model.space.over_hidden(model.recurrent_states()), panel)
    require_start(model, initial_state in (*STATIONARY, "pseudo"))
    call = Call(model, sites, theta, model.type_logits(), initial_state, solver, q)
    units, model._warm = call.unit_logliks(model._warm)
    if (weight := panel.full_weight) is not None:
        units = units * sent(weight, units.device)
    return units


def _require_covariates(
    model: ParametricStructure, panel: Observations, initial_state: str
) -> None:
    has_first = any(name.startswith(FIRST) for name in model.type_covariates)
    if not has_first and initial_state == "correlated":
        require_fitting(model, panel)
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


@dataclass(frozen=True)
class Call:
    """The arguments of one call."""

    model: Structure
    sites: ObservationIndex
    theta: Tensor
    logits: Tensor
    initial_state: str
    solver: Solver
    q: float

    @without_autocast
    def unit_logliks(self, warm: WarmStart) -> tuple[Tensor, WarmStart]:
        """They come with the next call's start. A call that fails leaves `warm` as it is."""
        bounded = self.q != math.inf or isinstance(self.solver, Newton) or self.model.n_players > 1
        work = partial(self._attempt, warm)
        return warm.plan.run(work, self.theta, ahead=warm.is_warm and bounded)

    def _attempt(self, warm: WarmStart) -> tuple[Tensor, WarmStart]:
        model, sites, warm, mass = self.model, self.sites, copy.copy(warm), None
        terms, motion = model.flow(self.theta), model.motion(self.theta)
        problem = _problem(motion, terms, model.allowed)
        built = problem.map
        if isinstance(built, BellmanMap):
            values = warm.solve(problem, self.solver, self.q)
            expected = built.dynamics.expect(on_grid(values, built.dynamics))[:, 0]
            later = discounted(built.beta, sites.pick(expected))
            chosen = choice_values(sites, self.theta, lambda _: terms[0], later)

            def everywhere() -> Tensor:
                return terms[0] + discounted(built.beta, expected)

        else:
            grid = (len(self.theta), model.n_players, model.n_actions, *model.space.shape)
            everywhere = partial(warm.equilibrium(problem).view, grid)
            chosen = sites.masked(sites.pick(everywhere()).transpose(1, 2).flatten(2))
        if self.initial_state in (*STATIONARY, "pseudo"):
            dynamics, values = rebound(motion.dynamics, {}), everywhere()
            if self.initial_state == "pseudo":
                held = {name: t.detach() for name, t in tracked_tensors(dynamics).items()}
                dynamics, values = rebound(dynamics, held), values.detach()
            policy = Policy(dynamics, model.log_ccp(values))
            mass = warm.long_run(policy, sites.first_states, REMEDY)
            require_resolved(model.space.over_hidden(mass.detach().flatten(1)), sites.panel)
        observed = (*first_state_terms(sites, mass), *sites.row_terms(self.theta, checked=True))
        return Mixture(sites, chosen, self.logits, observed).checked().unit_loglik, warm


def _problem(
    motion: DiscountedTransition, terms: Sequence[Tensor], mask: Tensor | None
) -> Parametrised:
    """The Bellman map or the game. It stays as it is when `functional_call` restores the model."""
    moving = tracked_tensors(motion.dynamics)
    allowed = [] if mask is None else [mask]
    build = partial(_built, rebound(motion.dynamics, {}), tuple(moving), len(terms))
    return Parametrised(build, motion.beta.double(), *terms, *moving.values(), *allowed)


def _built(
    dynamics: Dynamics, moving: tuple[str, ...], n_terms: int, beta: Tensor, *tensors: Tensor
) -> FixedPointMap:
    terms, rest = tensors[:n_terms], tensors[n_terms:]
    dynamics = rebound(dynamics, dict(zip(moving, rest, strict=False))) if moving else dynamics
    allowed = rest[-1] if len(rest) > len(moving) else None
    if len(dynamics.profiles) > 1:
        return Game(terms, dynamics, beta, allowed)
    return BellmanMap(masked(terms[0], allowed), dynamics, beta)
