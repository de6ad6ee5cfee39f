"""A run: the outer steps from one start until they stop, and the fit that they leave."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from ddc_torch.errors import SolverError
from ddc_torch.estimation.design import site_values
from ddc_torch.estimation.domain.edges import without_derivative
from ddc_torch.estimation.estimation_problem import Problem
from ddc_torch.estimation.method.base import SLOW, Method
from ddc_torch.estimation.outer_step.iterate import ROUGH, Guess, Iterate, first_iterate
from ddc_torch.estimation.outer_step.measures import StepReport
from ddc_torch.estimation.outer_step.score_step import is_solved
from ddc_torch.estimation.outer_step.step import outer_step
from ddc_torch.estimation.step_control import StepMemory
from ddc_torch.estimation.stopping import MEASURES, History, StoppingRule, last_distance
from ddc_torch.likelihood import Mixture, build_likelihood
from ddc_torch.likelihood.shares import share_name
from ddc_torch.likelihood.terms.first_state import REMEDY
from ddc_torch.models.integration import integrated_shocks
from ddc_torch.parts.states import NormalTrait
from ddc_torch.parts.utility.flow_utility import UndefinedUtility
from ddc_torch.process.ergodic.distribution import long_run
from ddc_torch.support.workspace import joined

_LARGEST_AUTOMATIC_Q = 32
_AT_ZERO, _OFF_ZERO = 1e-7, 1e-3


@dataclass(frozen=True)
class Fit:
    """Where a run ended, with its likelihood, and with the types ordered by falling share."""

    problem: Problem
    method: Method
    state: Iterate
    mixture: Mixture
    history: History
    converged: bool
    flat: Tensor
    """Which of each type's θ and logits the data do not determine, (types, d + 1 + covariates)."""
    memory: StepMemory | None = None
    """The rough slopes of its last step by the score, if other points of integration need them."""

    @property
    def loglik(self) -> float:
        """The log-likelihood, on the scale of the panel's own survey weights."""
        return self.mixture.loglik * self.problem.panel.mean_weight


@dataclass(eq=False)
class Run:
    """Call `advance` until `done`, then `conclude`. Its fields are all that a checkpoint needs."""

    problem: Problem
    method: Method
    state: Iterate
    history: History = field(default_factory=list)
    flat: Tensor | None = None
    peak: Tensor | None = None
    """θ beside the type logits, at the highest likelihood on the way."""
    memory: StepMemory = field(default_factory=StepMemory)

    @staticmethod
    def from_guess(problem: Problem, method: Method, guess: Guess, tol: float = ROUGH) -> "Run":
        """Begin a run at the guess, with its equation solved there to `tol`."""
        state = first_iterate(problem, method, off_zero_loadings(problem, guess), tol)
        lags = state.theta.new_ones(len(state.theta)) if state.y.shape[1] == 1 else None
        return Run(problem, method, state, memory=StepMemory(lags=lags))

    @property
    def distance(self) -> float:
        """The largest stopping measure of the last step."""
        return last_distance(self.history)

    @property
    def highest(self) -> float:
        """The largest log-likelihood of any step."""
        return max((r["loglik"] for r in self.history if r["loglik"] < math.inf), default=-math.inf)

    @property
    def converged(self) -> bool:
        """Whether the run has met its tolerance."""
        return StoppingRule(self.method).converged(self.history)

    @property
    def done(self) -> bool:
        """Whether the run has stopped, for whatever reason."""
        return StoppingRule(self.method, bool(self.problem.sample.sources)).done(self.history)

    def advance(self) -> dict[str, float]:
        """Take one outer step, and return its row of the history."""
        try:
            step = outer_step(self.problem, self.method, self.state, self.memory)
        except (torch.linalg.LinAlgError, SolverError):
            # The iterates overflowed, or have no long run. The last sound one is kept and reported.
            self.history.append(self._row(math.nan) | dict.fromkeys(MEASURES, math.inf))
            return self.history[-1]
        return self.record(*step)

    def record(self, state: Iterate, report: StepReport, memory: StepMemory) -> dict[str, float]:
        """Take note of a step from the present iterate, and return its row."""
        row = self._row(report.loglik)
        row |= {measure: getattr(report, measure) for measure in MEASURES}
        row |= {"products": float(report.products), "stalled": float(report.stalled)}
        estimates = report.estimates
        row |= parameter_columns(self.problem.model.names, estimates[:, :-1], estimates[:, -1])
        self.history.append(row)
        if self.distance < math.inf:
            self.state, self.flat, self.memory = state, report.flat, memory
            if row["loglik"] >= self.highest:
                self.peak = torch.cat([state.theta, state.logits], 1)
        self._adapt_q(report.shrink)
        control = self.problem.control
        self.memory = control.watch(self.method, self.memory, self.history, self.state.theta)
        return row

    def finish(self) -> Fit:
        """Advance to the end, and conclude."""
        while not self.done:
            self.advance()
        return self.conclude()

    def conclude(self) -> Fit:
        """Evaluate the likelihood at the last iterate, and order the types."""
        return self.ending(*evaluated(self.problem, self.method, self.state))

    @torch.no_grad()
    def ending(self, choice_values: Tensor, ergodic: Tensor | None) -> Fit:
        """Conclude from what `evaluated` gave at the last iterate, perhaps for a whole batch."""
        problem, state, history = self.problem, self.state, self.history
        sample = problem.sample
        # A run that could not take its first step has only its starting values to show.
        unmoved = len(history) == 1 and self.distance == math.inf
        if unmoved and (fault := without_derivative(problem.model, sample, state.theta)):
            raise UndefinedUtility(fault)
        if ergodic is not None:
            sample.first.require_resolved(ergodic)
            # The steps used p* unchecked. If the chain hardly mixes, they may have been misled.
            gap = 0.0 if state.ergodic is None else float((ergodic - state.ergodic).abs().sum()) / 2
            if self.converged and gap > max(1e-4, 100 * self.method.tol):
                history = [*history[:-1], history[-1] | {"residual": gap}]
        converged = self.converged and history is self.history
        flat = torch.cat([state.theta, state.logits], 1).isnan() if self.flat is None else self.flat
        state = replace(state, ergodic=ergodic)
        memory = None
        if integrated_shocks(problem.model) and is_solved(state, self.memory):
            memory = StepMemory(slope=self.memory.slope, trusts_twin=self.memory.trusts_twin)
        if len(state.theta) > 1:
            shares = build_likelihood(sample, choice_values, state.logits, shocks_at=state.theta).pi
            order = problem.model.constraints.by_falling(shares)
            state, choice_values, flat = state.of_types(order), choice_values[order], flat[order]
            history = _relabelled(history, problem.model.names, order.tolist())
            memory = memory and memory.of_types(order)
        state = replace(state, logits=state.logits - state.logits[-1])
        mixture = build_likelihood(
            sample, choice_values, state.logits, theta=state.theta, ergodic=state.ergodic
        ).checked()
        converged = converged and math.isfinite(mixture.loglik)
        method = Method(**vars(self.method))
        return Fit(problem, method, state, mixture, list(history), converged, flat, memory)

    def _row(self, loglik: float) -> dict[str, float]:
        return {"iteration": len(self.history) + 1.0, "q": float(self.method.q), "loglik": loglik}

    def _adapt_q(self, shrink: float) -> None:
        """Double q while the inner residual is what holds the run back."""
        if not self.method.raises_q or len(self.history) < 3 or self.method.q == math.inf:
            return
        earlier, last = self.history[-2:]
        lingers = last["residual"] > 0.5 * earlier["residual"]
        if shrink > SLOW and lingers and earlier["q"] == last["q"]:
            self.method = replace(self.method, q=min(2 * self.method.q, _LARGEST_AUTOMATIC_Q))


def off_zero_loadings(problem: Problem, guess: Guess) -> Guess:
    """Move a guess off zero, where a normal trait's loading has no score even at a saddle."""
    model, theta = problem.model, guess.theta
    if not any(isinstance(variable, NormalTrait) for variable in model.declaration.states):
        return guess
    moved = theta.where(theta.abs() > _AT_ZERO, _OFF_ZERO)
    return replace(guess, theta=model.constraints.apply(moved))


@torch.no_grad()
def evaluated(problem: Problem, method: Method, state: Iterate) -> tuple[Tensor, Tensor | None]:
    """Return the choice values at the data, and any ergodic distribution that they need."""
    sample, values, masses = problem.sample, [], []
    for types in problem.chunks(len(state.theta), method.solves_exactly(problem.model)):
        part = state.of_types(types)
        beliefs, level = part.beliefs(problem.model), part.y[:, :1].contiguous()
        values.append(site_values(sample, method.equation, beliefs, part.theta, level))
        if problem.stationary:
            ergodic = long_run(beliefs, sample.first_states, REMEDY, part.ergodic, method.inner_tol)
            masses.append(ergodic.mass)
    return joined(values), joined(masses) if masses else None


def parameter_columns(names: tuple[str, ...], theta: Any, pi: Any) -> dict[str, float]:
    """Return a history's columns for θ and π, named as in "RC[1]" and "pi[1]"."""
    return {
        f"{name}[{number}]": value
        for number, (row, share) in enumerate(zip(theta.tolist(), pi.tolist(), strict=True), 1)
        for name, value in zip((*names, share_name(names)), (*row, share), strict=True)
    }


def _relabelled(history: History, names: tuple[str, ...], order: list[int]) -> History:
    names = (*names, share_name(names))
    source = {f"{n}[{new + 1}]": f"{n}[{old + 1}]" for new, old in enumerate(order) for n in names}
    return [{key: row[source.get(key, key)] for key in row} for row in history]
