"""`model(panel)`: the model solved from the last call's solution, and read at the observations."""

import copy
import math
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from ddc_torch.errors import ModelError, OptionError
from ddc_torch.likelihood import (
    Observations,
    Sample,
    build_likelihood,
    check_first_states,
    choice_values,
)
from ddc_torch.likelihood.latent.chain import require_start
from ddc_torch.likelihood.observed.mismatches import require_fitting
from ddc_torch.likelihood.shares import FIRST, covariates_for
from ddc_torch.likelihood.terms.first_state import REMEDY, STATIONARY, require_resolved
from ddc_torch.models.parameters import ParametricStructure
from ddc_torch.models.structure import Structure
from ddc_torch.process.decision_problem import BellmanSolution, DecisionProblem
from ddc_torch.process.discounting import discounted
from ddc_torch.process.policy import Policy
from ddc_torch.process.warm_start import WarmStart
from ddc_torch.solvers import Newton, Solver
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
    sample, theta = Sample(model, panel, once=True), model.constraints.apply(model.theta)
    if initial_state in (*STATIONARY, "pseudo"):
        check_first_states(model.space.over_hidden(model.recurrent_states()), panel)
    require_start(model, initial_state in (*STATIONARY, "pseudo"))
    call = Call(model, sample, theta, model.type_logits(), initial_state, solver, q)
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
    """One call of `model(panel)`, which a device may attempt ahead of its checks."""

    model: Structure
    sample: Sample
    theta: Tensor
    logits: Tensor
    initial_state: str
    solver: Solver
    q: float

    @without_autocast
    def unit_logliks(self, warm: WarmStart) -> tuple[Tensor, WarmStart]:
        """Return them with the next call's start. A call that fails leaves `warm` as it is."""
        bounded = self.q != math.inf or isinstance(self.solver, Newton) or self.model.n_players > 1
        work = partial(self._attempt, warm)
        return warm.plan.run(work, self.theta, ahead=warm.is_warm and bounded)

    def _attempt(self, warm: WarmStart) -> tuple[Tensor, WarmStart]:
        model, sites, warm, mass = self.model, self.sample.sites, copy.copy(warm), None
        terms, motion = model.flow(self.theta), model.motion(self.theta)
        # With β as a tensor, which may be trained.
        problem = DecisionProblem(
            terms, motion.dynamics, motion.discounting, model.shocks, model.allowed
        )
        solution = warm.solve(problem, self.solver, self.q)
        if isinstance(solution, BellmanSolution):
            later = discounted(problem.discounting.choosing, sites.pick(solution.expected_values))
            chosen = choice_values(sites, self.theta, lambda _: problem.flow, later)
        else:
            chosen = sites.masked(sites.pick(solution.grid_values).transpose(1, 2).flatten(2))
        if self.initial_state in (*STATIONARY, "pseudo"):
            dynamics, values = rebound(motion.dynamics, {}), solution.grid_values
            if self.initial_state == "pseudo":
                held = {name: t.detach() for name, t in tracked_tensors(dynamics).items()}
                dynamics, values = rebound(dynamics, held), values.detach()
            policy = Policy(dynamics, model.log_ccp(values))
            mass = warm.long_run(policy, self.sample.first_states, REMEDY)
            require_resolved(model.space.over_hidden(mass.detach().flatten(1)), self.sample.panel)
        mixture = build_likelihood(
            self.sample, chosen, self.logits, theta=self.theta, ergodic=mass, checked=True
        )
        return mixture.checked().unit_loglik, warm
