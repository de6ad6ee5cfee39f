"""What a finished estimation leaves: the numbers of a `Result`."""

from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ddc_torch.data.panel import Panel
from ddc_torch.equations.solve import ModelSolution, by_state, solve
from ddc_torch.errors import ModelError, OptionError
from ddc_torch.estimation.approximation import Approximation, Integration
from ddc_torch.estimation.estimation_problem import Problem
from ddc_torch.estimation.method import Method
from ddc_torch.estimation.outer_step.iterate import Guess, first_iterate
from ddc_torch.estimation.single_run import Fit, Run
from ddc_torch.likelihood.shares import category_values
from ddc_torch.models import Model
from ddc_torch.models.formula_probes import formula_values
from ddc_torch.support.device_transfers import moved
from ddc_torch.support.finding import Finding
from ddc_torch.version import versions

_KEPT_ON_MOVING = ("max_loglik", "first_state_test", "_formula_values")


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """The numbers of an estimate, with types by falling share. The fields are all that is saved."""

    model: Model
    """A copy of the model that holds the estimates. To train or change it leaves the result."""
    panel: Panel
    """The data."""
    method: Method
    """The equation, the solver, q and the other settings that were used."""
    initial_state: str
    """How the first state was treated."""
    theta: Tensor
    """The parameters, (types, d), in the order of `names`."""
    pi: Tensor
    """The types' shares."""
    posterior: Tensor
    """Each unit's type probabilities, (units, types), in the order of `panel.unit_ids`."""
    loglik: float
    """The log-likelihood at the estimate."""
    converged: bool
    """Whether the run met its tolerance. If it did not, do not use the estimate."""
    history: pd.DataFrame
    """One row for each outer iteration."""
    seconds: float
    """The time of the starts and the outer steps."""
    undetermined: Tensor
    """Which of each type's θ and logits have no finite estimate, (types, d + 1 + covariates)."""
    equilibrium: Tensor | None
    """A game's estimated choice probabilities, (types, players, states, actions)."""
    warnings: tuple[str, ...] = ()
    """The messages that the estimation raised. `findings` has their codes and data."""
    notes: tuple[str, ...] = ()
    """How the start was found."""
    optima: pd.DataFrame = field(default_factory=pd.DataFrame)
    """The distinct optima, best first, with the number of starts that reached each."""
    covariances: dict[str, Tensor] = field(default_factory=dict)
    """Those computed so far, by kind."""
    versions: dict[str, str] | None = None
    """Of ddc_torch and torch, when the estimate was made. Files of format 1 do not say."""
    trained: tuple[str, ...] = ()
    """The model's own parameters that were fitted beside θ, such as a network's weights."""
    findings: tuple[Finding, ...] = ()
    """What the checks of the fit found: a code, a category and data for each of `warnings`."""
    approximation: Approximation | Integration | None = None
    """Any basis of continuous variables or points of integration, and how far more would move θ."""

    def __post_init__(self) -> None:
        if self.equilibrium is not None:
            self._model.equilibrium = self.equilibrium
        self._model.keeps_basis = True
        self._model.category_values = category_values(self._model, self.panel)

    @property
    def _model(self) -> Model:
        """The model as it was estimated. The package reads this one, which no user is given."""
        model: Model = vars(self)["model"]
        return model

    def _note_formulas(self) -> Self:
        """Record what the model's functions give now, so that a later change is noticed."""
        vars(self)["_formula_values"] = formula_values(self._model, bool(self.panel.exact))
        return self

    def _require_same_formulas(self) -> None:
        """Refuse to compute with functions that have changed since the estimate was made."""
        if (before := vars(self).get("_formula_values")) is None:
            return
        now = formula_values(self._model, bool(self.panel.exact))
        if now is None or not torch.allclose(now, before.to(now), 1e-4, 1e-5, equal_nan=True):
            raise ModelError(
                "A function of the model, or its shocks, gives other values than when this "
                "estimate was made: a variable or a network that it reads from outside has "
                "changed. Restore that, or estimate again. A result keeps its own copy of a "
                "network that is part of the model, or an argument of functools.partial."
            )

    def _fields(self) -> dict[str, Any]:
        """Return the arguments that build this result again."""
        return {each.name: vars(self)[each.name] for each in fields(self)}

    def to(self, device: torch.device | str | int) -> Self:
        """A copy whose model and tensors are on that device. The panel stays on the CPU."""
        if isinstance(device, torch.dtype):
            raise OptionError(
                "A result stays in float64. Give a device, or cast the tensors you take."
            )
        try:
            device = torch.device(device)
        except (RuntimeError, TypeError) as error:
            raise OptionError(
                f'{device!r:.60} names no device here. Give one such as "cpu" or "cuda:0".'
            ) from error
        known = {name: value for name, value in vars(self).items() if name in _KEPT_ON_MOVING}
        other = type(self)(**moved(self._fields(), device))
        vars(other).update(known)
        return other

    @classmethod
    def from_fit(
        cls,
        fit: Fit,
        seconds: float,
        *,
        warnings: tuple[str, ...] = (),
        notes: tuple[str, ...] = (),
        optima: pd.DataFrame | None = None,
        findings: tuple[Finding, ...] = (),
        approximation: Approximation | Integration | None = None,
    ) -> Self:
        """Build the result of a finished run, which took so many `seconds`."""
        state, problem = fit.state, fit.problem
        model = problem.model.with_parameters(state.theta, type_effects=state.logits[:, 1:])
        model.pi_logits.data = state.logits[:, 0].log_softmax(0)
        columns = [key for key in fit.history[0] if key != "iteration"]
        history = pd.DataFrame(
            np.array([[row.get(key, np.nan) for key in columns] for row in fit.history]),
            pd.Index(np.array([int(row["iteration"]) for row in fit.history]), name="iteration"),
            columns,
        )
        if problem.panel.weight is not None:
            history["loglik"] *= problem.panel.mean_weight
        result = cls(
            model,
            problem.panel,
            fit.method,
            problem.initial_state,
            state.theta.clone(),
            fit.mixture.pi,
            fit.mixture.posterior.T.contiguous(),
            fit.loglik,
            fit.converged,
            history,
            seconds,
            fit.flat,
            by_state(state.ccp(model)) if model.is_game else None,
            (*warnings, *(finding.message for finding in findings)),
            notes,
            pd.DataFrame() if optima is None else optima,
            versions=versions(),
            findings=findings,
            approximation=approximation,
        )
        vars(result)["fit"] = fit
        return result._note_formulas()

    @property
    def names(self) -> tuple[str, ...]:
        """The names of θ's columns."""
        return self._model.names

    @property
    def iterations(self) -> int:
        """The number of outer steps that the run took."""
        return len(self.history)

    @cached_property
    def solution(self) -> ModelSolution:
        """The model solved at the estimate; in a game, at the estimated equilibrium."""
        return self._solution_copy()

    def _solution_copy(self) -> ModelSolution:
        """Return the solution with a model of its own, for whatever a user is given."""
        self._require_same_formulas()
        return self._solution._copy()

    @cached_property
    def _solution(self) -> ModelSolution:
        self._require_same_formulas()
        known = vars(self).get("fit")
        start = self.equilibrium if known is None else by_state(known.state.ccp(self._model))
        return solve(self._model, init=start)

    @cached_property
    def fit(self) -> Fit:
        """The last iterate. A loaded result solves for it again."""
        problem = Problem(self._model, self.panel, self.initial_state)
        logits = self._model.type_logits().detach()
        guess = Guess(self.theta, logits, self._solution.beliefs.normalised)
        state = first_iterate(problem, self.method, guess, self.method.inner_tol)
        steps = self.history.assign(loglik=self.history["loglik"] / self.panel.mean_weight)
        history = steps.reset_index().to_dict("records")
        return Run(problem, self.method, state, history, self.undetermined).conclude()  # type: ignore[arg-type]


def require_estimate(result: object) -> None:
    """Refuse anything but a result."""
    if not isinstance(result, Estimate):
        raise OptionError(f"Expected a result of ddc.estimate, not {type(result).__name__}.")
