"""The methods of a result that give its covariance, standard errors and tests."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ddc_torch.errors import DDCError, DegenerateFitWarning, OptionError, warn
from ddc_torch.estimation.estimated import Estimate
from ddc_torch.estimation.method.updates import Update
from ddc_torch.inference import convergence
from ddc_torch.inference import delta_method as functions
from ddc_torch.inference.cautions import sample_caution
from ddc_torch.inference.covariance import KINDS, covariance, listing, require_fixed_point
from ddc_torch.inference.information import Information, information
from ddc_torch.inference.maximum import is_maximum, nearest_maximum
from ddc_torch.inference.parameters import ParameterLayout
from ddc_torch.inference.resampling.bootstrap import Bootstrap
from ddc_torch.inference.scores import design_effect
from ddc_torch.inference.stationarity import FirstStateTest, first_state_test
from ddc_torch.parts.argument_checks import as_float64, find_name
from ddc_torch.support.misuse import checked_call, refuse_arrays
from ddc_torch.support.spellings import also_spelled

ErrorKind = str | Bootstrap
"""A kind of standard error is "sandwich", "hessian", "bhhh", or what `ddc.bootstrap` returned."""


@dataclass(frozen=True, eq=False, repr=False)
class EstimateWithErrors(Estimate):
    """An estimate with its covariance. The reports read this, and `Result` adds them to it."""

    @cached_property
    def max_loglik(self) -> float:
        """The likelihood's maximum near the estimate, which AIC, BIC and tests of types use.

        It is `loglik` where the estimator is maximum likelihood, or the run did not converge.
        Otherwise it takes a further run, and is NaN if that fails. It is NaN too where a network
        was trained beside θ, whose weights the criteria could not count.
        """
        if self.trained:
            return math.nan
        if is_maximum(self) or not (self.converged or self.method.steps):
            return self.loglik
        try:
            return nearest_maximum(self).loglik
        except DDCError:
            return math.nan

    @cached_property
    def design_effect(self) -> float:
        """The factor by which weights and clusters raise the variance of a typical score."""
        plain = self.panel.weight is None and self.panel.cluster is None
        return 1.0 if plain else design_effect(self.fit)

    @cached_property
    def first_state_test(self) -> FirstStateTest | None:
        """The test of what `initial_state` assumes, if that affects the estimate."""
        return first_state_test(self.fit)

    @property
    def covariance_labels(self) -> tuple[str, ...]:
        """The rows of `covariance`: the free θ type by type, then all shares but the last."""
        return tuple(row.label for row in self._layout.free)

    @checked_call
    def covariance(self, kind: ErrorKind = "sandwich") -> Tensor:
        """Return the covariance of (θ¹, …, θᴹ, π₁, …, π_{M−1}), as in `covariance_labels`."""
        return self._covariance(kind, warns_of_held=True)

    def _covariance(self, kind: ErrorKind, warns_of_held: bool) -> Tensor:
        """A parameter is *held* if it is at a bound or not determined, and so has no error."""
        self._check_kind(kind)
        if isinstance(kind, str) and kind not in self.covariances:
            require_fixed_point(self)
            self.covariances[kind] = covariance(self._information, self._layout, kind)
        if warns_of_held and (held := [row for row in self._layout.free if row.note]):
            warn(
                f"There is no standard error for {listing(held)}: at a bound, or not determined by "
                "the data. Do not read one from the covariance. The other errors take it as known. "
                f"For an interval, see result.profile({held[0].label!r}). If you know its value, "
                f"fix it with model.constrain{', or use fewer types' * (len(self.pi) > 1)}.",
                DegenerateFitWarning,
            )
        if (caution := sample_caution(self, kind)) is not None:
            warn(caution)
        return self.covariances[kind].clone() if isinstance(kind, str) else kind.covariance()

    @checked_call
    def standard_errors(self, kind: ErrorKind = "sandwich") -> Tensor:
        """Return the errors in the order of `covariance_labels`. One that is warned of is NaN."""
        errors = self.covariance(kind).diagonal().clamp_min(0).sqrt()
        held = errors.new_tensor([bool(row.note) for row in self._layout.free]).bool()
        return errors.masked_fill(held, torch.nan)

    @checked_call
    def full_covariance(self, kind: ErrorKind = "sandwich") -> Tensor:
        """Return the singular covariance of all of `torch.cat([theta.flatten(), pi])`."""
        jacobian = self._layout.jacobian[: self.theta.numel() + len(self.pi)]
        return jacobian @ self.covariance(kind) @ jacobian.T

    @checked_call
    def delta(self, function: functions.Function, kind: ErrorKind = "sandwich") -> functions.Delta:
        """Return the value of `function(theta, pi)`, written in torch, with its standard errors."""
        return functions.delta(function, self.theta, self.pi, self.full_covariance(kind))

    @checked_call
    def wald(
        self, hypothesis: functions.Function | Mapping[str, float], kind: ErrorKind = "sandwich"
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
        values = as_float64([*hypothesis.values()], "The hypothesis's values")
        if values.shape != (len(places),):
            raise OptionError('Give each parameter one number, as in {"RC": 10.0}.')
        gap = layout.values[places] - values.to(self.theta)
        return functions.Delta(gap, layout.jacobian[places], self.covariance(kind)).wald()

    @also_spelled(n_draws="n")
    @checked_call
    def draws(
        self, n: int, seed: int = 0, kind: ErrorKind = "sandwich"
    ) -> functions.ParameterDraws:
        """Make `n_draws` draws of `(theta, pi)` from the asymptotic distribution."""
        return functions.draws(self._layout, self.covariance(kind), n, seed)

    @checked_call
    def diagnose(
        self, q: float | None = None, *, update: Update | str | None = None, seed: int = 0
    ) -> convergence.Diagnosis:
        """Measure the outer step's spectral radius at the estimate, by default for the run's q."""
        refuse_arrays(q=q, update=update)
        self._require_same_formulas()
        return convergence.diagnose(self, self.fit.state.normalised, q, update, seed)

    def _check_kind(self, kind: ErrorKind) -> None:
        if not isinstance(kind, Bootstrap):
            if not isinstance(kind, str) or kind not in KINDS:
                raise OptionError(
                    f"kind is {kind!r:.80}. Give {', '.join(map(repr, KINDS))}, or what "
                    "ddc.bootstrap returned."
                )
        elif (part := kind.mismatch(self)) is not None:
            raise OptionError(
                f"This bootstrap is of another result, which differs in its {part}. Run "
                "ddc.bootstrap on this one."
            )

    @cached_property
    def _layout(self) -> ParameterLayout:
        return ParameterLayout(self)

    @cached_property
    def _information(self) -> Information:
        return information(self)
