"""The result of an estimation."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING
from warnings import warn

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ddc_torch.data.panel import Panel
from ddc_torch.equations.solve import ModelSolution, by_state, solve
from ddc_torch.errors import DegenerateFitWarning, OptionError
from ddc_torch.estimation.guess import Guess, first_state
from ddc_torch.estimation.method import Method
from ddc_torch.estimation.problem import Problem
from ddc_torch.estimation.run import Fit, Run
from ddc_torch.estimation.updates import Update
from ddc_torch.inference import convergence, functions
from ddc_torch.inference.bootstrap import Bootstrap
from ddc_torch.inference.covariance import KINDS, covariance, listing, require_fixed_point
from ddc_torch.inference.information import Information, information
from ddc_torch.inference.parameters import Parameters
from ddc_torch.models import Model
from ddc_torch.models.checks import as_float64, find_name
from ddc_torch.results.summary import html_summary, plain_summary
from ddc_torch.results.table import counted, tabulate

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ddc_torch.results.prediction import Prediction

Kind = str | Bootstrap
"""Of standard error: "sandwich", "hessian", "bhhh", or what `ddc.bootstrap` returned."""

_QUICK_STATES = 50_000


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """Estimates, with types by falling share. The fields are all that is saved."""

    model: Model
    """A copy of the model that holds the estimates."""
    panel: Panel
    method: Method
    initial_state: str
    theta: Tensor
    """(types, d)"""
    pi: Tensor
    posterior: Tensor
    """Each unit's type probabilities, (units, types), in the order of `panel.unit_ids`."""
    loglik: float
    converged: bool
    history: pd.DataFrame
    """One row for each outer iteration."""
    seconds: float
    undetermined: Tensor
    """Which of each type's θ and logits have no finite estimate, (types, d + 1 + covariates)."""
    equilibrium: Tensor | None
    """A game's estimated choice probabilities, (types, players, states, actions)."""
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    """How the start was found."""
    optima: pd.DataFrame = field(default_factory=pd.DataFrame)
    """The distinct optima, best first, with the number of starts that reached each."""
    covariances: dict[str, Tensor] = field(default_factory=dict)
    """Those computed so far, by kind."""

    @classmethod
    def from_fit(
        cls,
        fit: Fit,
        seconds: float,
        *,
        warnings: tuple[str, ...] = (),
        notes: tuple[str, ...] = (),
        optima: pd.DataFrame | None = None,
    ) -> "Result":
        """Package a finished run."""
        state, problem = fit.state, fit.problem
        model = problem.model.with_parameters(state.theta, type_effects=state.logits[:, 1:])
        model.pi_logits.data = state.logits[:, 0].log_softmax(0)
        columns = [key for key in fit.history[0] if key != "iteration"]
        history = pd.DataFrame(
            np.array([[row.get(key, np.nan) for key in columns] for row in fit.history]),
            pd.Index(np.array([int(row["iteration"]) for row in fit.history]), name="iteration"),
            columns,
        )
        result = cls(
            model,
            problem.panel,
            fit.method,
            problem.initial_state,
            state.theta.clone(),
            fit.mixture.pi,
            fit.mixture.posterior.T.contiguous(),
            fit.mixture.loglik,
            fit.converged,
            history,
            seconds,
            fit.flat,
            by_state(state.log_ccp.exp()) if model.n_players > 1 else None,
            warnings,
            notes,
            pd.DataFrame() if optima is None else optima,
        )
        vars(result)["fit"] = fit
        return result

    @property
    def names(self) -> tuple[str, ...]:
        """The names of θ's columns."""
        return self.model.names

    @property
    def iterations(self) -> int:
        """Outer steps taken."""
        return len(self.history)

    @cached_property
    def solution(self) -> ModelSolution:
        """The model solved at the estimate; in a game, at the estimated equilibrium."""
        known = vars(self).get("fit")
        start = self.equilibrium if known is None else by_state(known.state.log_ccp.exp())
        return solve(self.model, start=start)

    @cached_property
    def fit(self) -> Fit:
        """The last iterate. A loaded result solves for it again."""
        problem = Problem(self.model, self.panel, self.initial_state)
        guess = Guess(self.theta, self.model.type_logits().detach(), self.solution.beliefs.log_ccp)
        state = first_state(problem, self.method, guess, self.method.inner_tol)
        history = self.history.reset_index().to_dict("records")
        return Run(problem, self.method, state, history, self.undetermined).conclude()  # type: ignore[arg-type]

    def summary(self, kind: Kind | None = "sandwich", *, level: float = 0.95) -> str:
        """A report in plain text. `kind=None` skips the standard errors."""
        return plain_summary(self, kind, level)

    def to_frame(self, kind: Kind | None = "sandwich", *, level: float = 0.95) -> pd.DataFrame:
        """One row for each parameter. Where a standard error is missing, `note` says why."""
        return tabulate(self, kind, level).frame

    @property
    def covariance_labels(self) -> tuple[str, ...]:
        """The rows of `covariance`: the free θ type by type, then all shares but the last."""
        return tuple(row.label for row in self._layout.free)

    def covariance(self, kind: Kind = "sandwich") -> Tensor:
        """Of the free parameters (θ¹, …, θᴹ, π₁, …, π_{M−1}); see `covariance_labels`."""
        self._check_kind(kind)
        if isinstance(kind, str) and kind not in self.covariances:
            require_fixed_point(self)
            self.covariances[kind] = covariance(self._information, self._layout, kind)
        if held := [row for row in self._layout.free if row.note]:
            warn(
                f"There is no standard error for {listing(held)}: at a bound, or not determined by "
                "the data. Do not read one from the covariance. Fix such parameters with "
                "model.constrain, or use fewer types.",
                DegenerateFitWarning,
                stacklevel=2,
            )
        return self.covariances[kind].clone() if isinstance(kind, str) else kind.covariance()

    def standard_errors(self, kind: Kind = "sandwich") -> Tensor:
        """In the order of `covariance_labels`. One that a warning names is NaN."""
        errors = self.covariance(kind).diagonal().clamp_min(0).sqrt()
        held = errors.new_tensor([bool(row.note) for row in self._layout.free]).bool()
        return errors.masked_fill(held, torch.nan)

    def full_covariance(self, kind: Kind = "sandwich") -> Tensor:
        """Of `torch.cat([theta.flatten(), pi])`, whatever is fixed or shared. It is singular."""
        return functions.full_covariance(self._layout, self.covariance(kind))

    def intervals(self, level: float = 0.95, kind: Kind = "sandwich") -> pd.DataFrame:
        """Confidence intervals. Those of shares are symmetric in the log odds."""
        self.covariance(kind)
        return self.to_frame(kind, level=level)[["lower", "upper"]]

    def delta(self, function: functions.Function, kind: Kind = "sandwich") -> functions.Delta:
        """The value of `function(theta, pi)`, written in torch, with its standard errors."""
        return functions.delta(function, self.theta, self.pi, self.full_covariance(kind))

    def wald(
        self, hypothesis: functions.Function | Mapping[str, float], kind: Kind = "sandwich"
    ) -> functions.WaldTest:
        """Test that `hypothesis(theta, pi)` is zero, or that labelled parameters have values."""
        if not isinstance(hypothesis, Mapping):
            return self.delta(hypothesis, kind).wald()
        rows, layout = self._layout.rows, self._layout
        labels = [row.label for row in rows]
        chosen = [rows[find_name(label, labels, "parameter", OptionError)] for label in hypothesis]
        if not chosen or any(row.note for row in chosen):
            named = listing([row for row in chosen if row.note]) or "an empty hypothesis"
            raise OptionError(f"There is no standard error to test {named}. Name free parameters.")
        places = [row.position for row in chosen]
        gap = layout.values[places] - as_float64([*hypothesis.values()], "Values").to(self.theta)
        return functions.Delta(gap, layout.jacobian[places], self.covariance(kind)).wald()

    def draws(self, n: int, seed: int = 0, kind: Kind = "sandwich") -> functions.Draws:
        """`(theta, pi)` from the asymptotic distribution, with π in the simplex."""
        return functions.draws(self._layout, self.covariance(kind), n, seed)

    def diagnose(
        self, q: float | None = None, *, update: Update | str | None = None, seed: int = 0
    ) -> convergence.Diagnosis:
        """The spectral radius of the outer step at the estimate, by default for the run's own q."""
        return convergence.diagnose(self, self.fit.state.log_ccp, q, update, seed)

    def plot_convergence(self) -> "Figure":
        """The stopping measures and the log-likelihood, by iteration."""
        from ddc_torch.results import plots

        return plots.convergence(self)

    def plot_fit(self, by: str | None = None) -> "Figure":
        """Observed against predicted choices, or both along a state variable or "time"."""
        from ddc_torch.results import plots

        return plots.fit(self, by)

    def predict(self, panel: Panel | None = None) -> "Prediction":
        """Choice and type probabilities for a panel, by default the estimated one."""
        from ddc_torch.results import prediction

        return prediction.predict(self, panel)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result, for `ddc.load`."""
        from ddc_torch.results import storage

        storage.save(self, path)

    def __repr__(self) -> str:
        return (
            f"Result({type(self.model).__name__}, {counted(len(self.pi), 'type')}, "
            f"loglik={self.loglik:.4f}, converged={self.converged})"
        )

    def _repr_html_(self) -> str:
        # Showing a result in a notebook must not start a long computation.
        quick = self.model.n_states * self.model.n_players * len(self.pi) <= _QUICK_STATES
        return html_summary(self, next(iter(self.covariances), "sandwich" if quick else None))

    def _check_kind(self, kind: Kind) -> None:
        if not isinstance(kind, Bootstrap):
            if kind not in KINDS:
                raise OptionError(
                    f"kind is {kind!r}. Give {', '.join(map(repr, KINDS))}, or what ddc.bootstrap "
                    "returned."
                )
        elif not kind.belongs_to(self):
            raise OptionError("This bootstrap is of another result. Run ddc.bootstrap on this one.")

    @cached_property
    def _layout(self) -> Parameters:
        return Parameters(self)

    @cached_property
    def _information(self) -> Information:
        return information(self)
