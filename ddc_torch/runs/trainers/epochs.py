"""How far an epoch of training has come, and when to stop.

After each epoch one outer step of EM-NPL is computed and thrown away. The log-likelihood that it
would gain is half the squared distance to the estimate in standard errors, which ends the run.
That says nothing of a network's weights, which are trained until the likelihood stops rising.
A basis is trained first, until the Bellman residual stops falling, and is then held as it is.
"""

import copy
import math
from dataclasses import dataclass

import torch

from ddc_torch.data.panel import Panel
from ddc_torch.equations.solve import solve
from ddc_torch.estimation.estimation_problem import Problem
from ddc_torch.estimation.method import Method
from ddc_torch.estimation.outer_step.iterate import Guess, first_iterate
from ddc_torch.estimation.outer_step.measures import StepReport
from ddc_torch.estimation.outer_step.step import outer_step
from ddc_torch.estimation.single_run import Run, parameter_columns
from ddc_torch.estimation.stopping import MEASURES
from ddc_torch.likelihood.shares import log_shares
from ddc_torch.likelihood.terms.first_state import STATIONARY
from ddc_torch.models import Model
from ddc_torch.models.frozen_parameters import frozen_copy, has_networks
from ddc_torch.runs.trainers.recorder import Recorder

History = list[dict[str, float]]

_GAIN = 0.01
"""An epoch that adds less to the best log-likelihood counts as no better."""
_FALL = 0.95
"""Nor does one whose Bellman residual is above this share of the best."""


@dataclass(frozen=True)
class Schedule:
    """The trainer's settings, and what they make of a history."""

    lr: float
    network_lr: float
    max_epochs: int
    tol: float
    patience: int
    trained: tuple[str, ...]
    """The model's own parameters that require a gradient, but for those of a basis."""
    basis: tuple[str, ...] = ()

    def basis_waited(self, history: History) -> int:
        """Count the epochs since the basis last gained. With `patience` of them it is finished."""
        best, waited = math.inf, 0 if self.basis else self.patience
        for row in history:
            falls = waited < self.patience and row["basis_residual"] < _FALL * best
            best, waited = (row["basis_residual"], 0) if falls else (best, waited + 1)
        return waited

    def trains_basis(self, history: History) -> bool:
        """Return whether the next epoch moves the weights of a basis."""
        return self.basis_waited(history) < self.patience

    def best_epoch(self, history: History) -> int:
        """Return the position in the history of the epoch that the result holds."""
        heights = [row.get("val_loglik", row["loglik"]) for row in history]
        # The likelihood must not choose among the states of a basis.
        since_basis = max(self.basis_waited(history) - self.patience, 0) if self.trained else 0
        best = max(len(history) - 1 - since_basis, 0)
        for epoch in range(best + 1, len(history)):
            best = epoch if heights[epoch] > heights[best] + _GAIN else best
        return best

    def waited(self, history: History) -> int:
        """Count the epochs since the one that the result holds."""
        return len(history) - 1 - self.best_epoch(history)

    def converged(self, history: History) -> bool:
        """Return whether the run ends by its own rule."""
        if self.trains_basis(history):
            return False
        if self.trained:
            return self.waited(history) >= self.patience
        return bool(history) and history[-1]["distance"] <= self.tol

    def done(self, history: History) -> bool:
        """Return whether the run has converged, or has used up its epochs."""
        return self.converged(history) or len(history) >= self.max_epochs

    def describe(self, history: History) -> tuple[str, str]:
        """Say where the run ended: for a note, and for the warning if it has not converged."""
        if self.trained:
            measure = "held-out " * ("val_loglik" in history[-1]) + "log-likelihood"
            note = (
                f"The model's own parameters were trained too. The result is that of epoch "
                f"{self.best_epoch(history) + 1}, which had the best {measure}."
            )
            state, remedy = f"the {measure} may still rise", " or trainer.network_lr"
        else:
            distance = f"{history[-1]['distance']:.2g} standard errors from the estimate"
            note = f"The last epoch ended {distance}, against trainer.tol = {self.tol:g}."
            state, remedy = f"it is {distance}", ", or try trainer.optimizer=lbfgs or trainer=em"
        if self.basis:
            residual = f"{history[-1]['basis_residual']:.2g}"
            note += f" The basis was trained on the Bellman residual, which ended at {residual}."
        if self.trains_basis(history):
            state, remedy = "the Bellman residual may still fall", ", or lower trainer.patience"
        return note, f"after {len(history)} epochs {state}. Raise trainer.max_epochs{remedy}."


@dataclass
class EpochEvaluator:
    """Measures a model on the whole panel. Only a run's first process has one."""

    problem: Problem
    method: Method
    validation: Panel | None
    recorder: Recorder

    @torch.no_grad()
    def solved(self, model: Model, history: History) -> tuple[Run, StepReport]:
        """Solve the model at its θ, and report what an outer step from there would do."""
        problem, theta = self.problem, model.constraints.apply(model.theta.detach().clone())
        if model.is_game:
            model(problem.panel.select([0]), initial_state="conditional")
        settled = frozen_copy(model)
        if has_networks(model):
            problem = Problem(settled, problem.panel, problem.initial_state)
        normalised = solve(settled, init=model.equilibrium).beliefs.normalised
        guess = Guess(theta, model.type_logits(), normalised)
        state = first_iterate(problem, self.method, guess, self.method.inner_tol)
        report = outer_step(problem, self.method, state)[1]
        return Run(problem, self.method, state, history, report.maximum.flat), report

    @torch.no_grad()
    def measure(self, model: Model, history: History) -> dict[str, float]:
        """Return the next row of the history."""
        run, report = self.solved(model, history)
        state, problem = run.state, run.problem
        gain = report.maximum.mixture.loglik - report.maximum.loglik_before
        row = {"iteration": len(history) + 1.0, "q": float(self.method.q)}
        row["loglik"] = report.maximum.loglik_before
        if self.validation is not None:
            first = STATIONARY[0] if problem.needs_long_run else "conditional"
            current = model if problem is self.problem else problem.model
            # The validation's values must not move the points of the run itself.
            current = copy.deepcopy(current) if current.cloud else current
            row["val_loglik"] = float(current(self.validation, initial_state=first))
        row["distance"] = math.sqrt(2 * abs(gain))
        row |= {measure: getattr(report, measure) for measure in MEASURES}
        prior = log_shares(problem.sample.units.covariates, state.logits).exp()
        shares = problem.sample.units.weighted(prior).sum(1) / problem.panel.sample_size
        return row | parameter_columns(model.names, state.theta, shares)
