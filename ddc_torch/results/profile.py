"""What `result.profile` returns: a profile likelihood, with its interval and its plot."""

import math
from typing import TYPE_CHECKING, Any

import pandas as pd

from ddc_torch.errors import ConvergenceWarning, ModelError, OptionError, warn
from ddc_torch.estimation.estimated import Estimate
from ddc_torch.inference.cautions import sample_caution
from ddc_torch.inference.delta_method import critical_value
from ddc_torch.inference.profile import ProfileLikelihood
from ddc_torch.parts.argument_checks import as_float64
from ddc_torch.support.console import printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Profile:
    """The likelihood's maximum over the other parameters, at several values of one."""

    frame: pd.DataFrame
    """For each value, `loglik` and the likelihood ratio's `statistic` and `p_value`."""

    def __init__(self, estimate: Estimate, label: str, values: Any, level: float) -> None:
        self.label, self.level, self._critical = label, level, critical_value(level)
        try:
            points = None if values is None else as_float64(values, "values").flatten().tolist()
        except ModelError as error:
            raise OptionError(str(error)) from None
        self._path = path = ProfileLikelihood(estimate, label)
        if path.effect != 1 and (caution := sample_caution(estimate, "sandwich")) is not None:
            warn(caution)
        self.estimate = path.centre
        """The value at which the likelihood is highest."""
        low, high = path.limits
        if points is not None and not (points and low <= min(points) and max(points) <= high):
            raise OptionError(f"Give one or more values of {label!r} from {low:g} to {high:g}.")
        self._ends = self._searched() if points is None else None
        self.frame = path.frame(points)
        if points is None:
            self.frame = self.frame.dropna()
        elif failed := self.frame.index[self.frame["loglik"].isna()].tolist():
            message = (
                f"No maximum was found with {label!r} at {failed}. Add values on the way there."
            )
            warn(message, ConvergenceWarning)

    @property
    def interval(self) -> tuple[float, float]:
        """The values around the estimate that the likelihood ratio does not reject.

        Where it rejects none on one side, that end is the parameter's own limit.
        """
        self._ends = self._ends or self._searched()
        return self._ends

    def plot(self) -> "Figure":
        """Plot the likelihood ratio against its critical value."""
        from ddc_torch.results.reports import plots

        return plots.profile(self.frame, self._critical**2, self.level, self._ends)

    @printable
    def __repr__(self) -> str:
        ends = (
            self._ends
            and f", {100 * self.level:g}% interval {self._ends[0]:.6g} to {self._ends[1]:.6g}"
        )
        return f"Profile({self.label!r}, highest at {self.estimate:.6g}{ends or ''})"

    def _searched(self) -> tuple[float, float]:
        ends = (self._path.end(-1, self._critical), self._path.end(1, self._critical))
        if any(map(math.isnan, ends)):
            warn(
                f"An end of the interval for {self.label!r} was not found, as the fits on the way "
                "failed. Bound the parameter to where the model is defined.",
                ConvergenceWarning,
            )
        return ends
