"""Where an estimate would go on another basis, by one Newton step:

    θ(basis) − θ̂ ≈ information⁻¹ · score(basis).

Only the model's solution is computed on the other basis. The score takes its slopes, and the step
its information, from the estimate's own basis, whose error in them matters little. The other basis
has points of its own, so this also tests the fit where it was not made. More points of
integration over the shocks count as another basis here.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ddc_torch.errors import SolverError
from ddc_torch.estimation.estimation_problem import Problem
from ddc_torch.estimation.m_step import Curvature
from ddc_torch.estimation.outer_step.iterate import Iterate
from ddc_torch.estimation.single_run import Fit
from ddc_torch.inference.parameters import room_to_bounds
from ddc_torch.inference.scores import LocalLikelihood, local_with_design
from ddc_torch.likelihood import build_likelihood, choice_values
from ddc_torch.likelihood.terms.first_state import REMEDY, FirstState
from ddc_torch.models.resolution import carried_values
from ddc_torch.process.decision_problem import ProblemSolution
from ddc_torch.process.ergodic.distribution import long_run
from ddc_torch.process.policy import Policy

_TOL, _TOLERATED, _TOUCHING = 1e-7, 1e-5, 1e-5


@dataclass(frozen=True)
class OnBasis:
    """The problem on some basis, with its choice values at a fit's θ and the step from there."""

    problem: Problem
    choice_values: Tensor
    step: Tensor
    """The change of each type's θ and logits that would maximise its likelihood."""
    loglik: float
    solved: Iterate | None = None
    """A large life cycle's solution, from which steps by the score can go on."""


class Move(NamedTuple):
    """How far an estimate moves from one basis to another."""

    size: float
    """The largest move of a parameter, in its standard errors."""
    parameter: str
    loglik: float
    """The size of the log-likelihood's change."""


class BasisError:
    """The derivatives of a fit's likelihood, by which other bases are compared with its own."""

    def __init__(self, fit: Fit) -> None:
        self._fit, state = fit, fit.state
        local, self._moments = local_with_design(fit)
        self._hold_edges(local)
        level, beliefs = state.y[:, :1].contiguous(), state.beliefs(fit.problem.model)
        values = fit.method.equation.choice_values(beliefs, state.theta, level)
        self.original = self._solved(fit.problem, values)
        """The fit's own basis. It is solved again, so that the fit's tolerance does not count."""

    def on(self, problem: Problem, near: OnBasis) -> OnBasis:
        """Solve the problem, which has another basis, beginning at the solution on a `near` one."""
        theta, values = self._fit.state.theta, near.choice_values
        if problem.model.cloud is not near.problem.model.cloud:
            values = carried_values(near.problem.model, problem.model, theta, values)
        return self._solved(problem, values)

    def between(self, one: OnBasis, other: OnBasis) -> Move:
        """Return the move from one basis to the other."""
        model, change = one.problem.model, (other.step - one.step).abs()
        errors = self._local.errors.view_as(change)
        sizes = torch.where(self._held | (errors == 0), 0.0, change / errors)
        type_index, column = divmod(int(sizes.argmax()), sizes.shape[1])
        name = [*model.names, "the share", *model.type_covariates][column]
        name += f" of type {type_index + 1}" * (len(sizes) > 1)
        return Move(float(sizes.max()), name, abs(other.loglik - one.loglik))

    def _hold_edges(self, local: LocalLikelihood) -> None:
        """Let no step leave a bound, or the edge of the correlations, that the fit has reached."""
        model, theta, flat = self._fit.problem.model, self._fit.state.theta, self._fit.flat
        extra, (low, high) = (0, flat.shape[1] - theta.shape[1]), model.constraints.limits(theta)
        at_bound = pad((room_to_bounds(model, theta) == 0) & (low < high), extra)
        normals = at_bound.flatten().to(theta).diag()[at_bound.flatten()]
        if model.shocks_vary and (inputs := model.shock_inputs()).has_curved_edge:
            margins, gradient = inputs.margins(theta)
            by_type = torch.block_diag(*pad(gradient, extra))
            normals = torch.cat([normals, by_type[(margins < _TOUCHING).to(theta.device)]])
        self._local, self._held = local.holding(normals) if len(normals) else local, flat | at_bound

    def _solved(self, problem: Problem, start: Tensor) -> OnBasis:
        model, sample, state = problem.model, problem.sample, self._fit.state
        start = start.expand(-1, -1, -1, *model.space.shape)
        solutions = []
        # A game is solved one type at a time.
        together = len(start) if model.n_players == 1 else 1
        for theta, values in zip(state.theta.split(together), start.split(together), strict=True):
            agents = model.decision_problem(theta)
            near = ProblemSolution(agents, values.reshape(len(values), 1, -1))
            solutions.append(
                agents.solve(near if model.n_players == 1 else near.policy.log_ccp, _TOL)
            )
        if not all(solution.residual <= _TOLERATED for solution in solutions):
            raise SolverError("The model cannot be solved again at the estimate.")
        values = torch.cat([solution.grid_values for solution in solutions])
        picked, flow = sample.sites.pick(values), lambda theta: model.flow(theta)[0]
        at_data = choice_values(sample.sites, state.theta, flow, picked, includes_flow=True)
        return self._read(problem, values, at_data)

    def _read(self, problem: Problem, values: Tensor, at_data: Tensor) -> OnBasis:
        state, terms, moved = self._fit.state, self._moments.design.terms, None
        if terms and isinstance(first := terms[0], FirstState):
            model, sample = problem.model, problem.sample
            policy = Policy(model.motion(state.theta).dynamics, model.log_ccp(values, state.theta))
            level = sample.first.log_density(
                long_run(policy, sample.first_states, REMEDY, None, _TOL).mass
            )
            terms, moved = (
                (replace(first, log_density=level), *terms[1:]),
                level - first.log_density,
            )
        sample = self._moments.sample.with_shocks_of(problem.model)
        mixture = build_likelihood(sample, at_data, state.logits, terms, shocks_at=state.theta)
        curvature = Curvature.of(self._moments, mixture)
        score = curvature.gradient.view(len(values), -1)
        if moved is not None and problem.fits_first_state:
            # A density's score has mean zero under it, so it moves against the density's change.
            _, weights = curvature.weighted_terms[1]
            score[:, : state.theta.shape[1]] -= torch.einsum(
                "mdu,mu->md", terms[0].scores(), weights * moved
            )
        step = (self._local.inverse @ score.flatten()).view_as(score)
        return OnBasis(problem, values, step, mixture.loglik)
