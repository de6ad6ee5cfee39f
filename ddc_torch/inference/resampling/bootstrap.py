"""The nonparametric bootstrap over units, or over their clusters."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ddc_torch.data.panel import Panel
from ddc_torch.data.validation.rows import panel_differences
from ddc_torch.errors import ConvergenceWarning, OptionError, SolverError, warn
from ddc_torch.estimation.estimated import Estimate, require_estimate
from ddc_torch.inference.cautions import sample_caution
from ddc_torch.inference.covariance import identified_axes, require_untrained
from ddc_torch.inference.delta_method import critical_value
from ddc_torch.inference.information import information
from ddc_torch.inference.parameters import UNDETERMINED, ParameterLayout
from ddc_torch.inference.resampling import replicates
from ddc_torch.inference.resampling.unit_draws import Outcome, resampled
from ddc_torch.models import Model
from ddc_torch.support.memory_limits import within_memory
from ddc_torch.support.misuse import accepts, checked_call


@dataclass(frozen=True, eq=False, repr=False)
class Bootstrap:
    """The draws that succeeded, with the estimate's labels. Reports take it as their `kind`."""

    theta: Tensor
    """(draws, types, d)"""
    pi: Tensor
    """(draws, types)"""
    failures: dict[str, int]
    """The number of failed draws for each reason."""
    _logits: Tensor
    _layout: ParameterLayout

    @property
    def n_failed(self) -> int:
        """The number of draws that failed, and are left out."""
        return sum(self.failures.values())

    @property
    def description(self) -> str:
        """A phrase that describes these errors in a table's note."""
        failed = f" ({self.n_failed:,} more failed)" if self.failures else ""
        noun = "units" if self._layout.panel.cluster is None else "clusters"
        return f"bootstrap over {noun}, {len(self.theta):,} draws{failed}"

    def covariance(self) -> Tensor:
        """Return the draws' covariance, in the order of `result.covariance_labels`."""
        values = self._values()[:, [row.position for row in self._layout.free]]
        deviations = values - values.mean(0)
        return deviations.T @ deviations / (len(values) - 1)

    def standard_errors(self) -> Tensor:
        """Return the draws' standard deviations, in the order of `result.covariance_labels`."""
        errors = self.covariance().diagonal().sqrt()
        flat = errors.new_tensor([row.note == UNDETERMINED for row in self._layout.free]).bool()
        return errors.masked_fill(flat, torch.nan)

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """Tabulate each parameter's standard error, bias and percentile interval."""
        critical_value(level)
        places = [row.position for row in self._layout.rows]
        values, centre = self._values()[:, places].cpu().numpy(), self._layout.values[places].cpu()
        values[:, [row.note == UNDETERMINED for row in self._layout.rows]] = np.nan
        lower, upper = np.quantile(values, [(1 - level) / 2, (1 + level) / 2], axis=0)
        # Deviations are exactly zero for a fixed parameter, while its mean would be rounded.
        deviations = values - centre.numpy()
        columns = {
            "estimate": centre.numpy(),
            "std_error": deviations.std(0, ddof=1),
            "bias": deviations.mean(0),
            "lower": lower,
            "upper": upper,
            "note": [row.note for row in self._layout.rows],
        }
        return pd.DataFrame(columns, pd.Index([r.label for r in self._layout.rows], name="label"))

    def belongs_to(self, estimate: Estimate) -> bool:
        """Return whether these are draws around that estimate, from its panel as it was sampled."""
        return self.mismatch(estimate) is None

    def mismatch(self, estimate: Estimate) -> str | None:
        """Say in what the result that was bootstrapped differs from this one, if in anything."""
        require_estimate(estimate)
        drawn, model = self._layout, estimate._model
        if different := panel_differences(drawn.panel, estimate.panel):
            return different[0]
        parts = ("names", "constraints", "type_covariates", "known_beta")
        if any(getattr(drawn.model, part) != getattr(model, part) for part in parts):
            return "model"
        pairs = ((drawn.theta, estimate.theta), (drawn.pi, estimate.pi))
        return None if all(torch.equal(a.cpu(), b.cpu()) for a, b in pairs) else "estimates"

    def __repr__(self) -> str:
        return f"Bootstrap({len(self.theta):,} draws, {self.n_failed:,} failed)"

    def _values(self) -> Tensor:
        draws = zip(self.theta, self.pi, self._logits, strict=True)
        return torch.stack([ParameterLayout.stack(*draw) for draw in draws])


@checked_call
@within_memory("The bootstrap")
def bootstrap(
    result: Estimate,
    n_draws: int = 200,
    *,
    seed: int = 0,
    n_jobs: int = 1,
    transitions: Callable[[Panel], Model] | None = None,
    executor: Any = None,
) -> Bootstrap:
    """Estimate again on panels of units drawn with replacement, each time from the estimate.

    Clusters are drawn whole, and units keep their weights. Each of the units that a frequency
    counts is drawn on its own, and a drawn panel has the new counts as its frequencies.

    Args:
        result: What `estimate` returned. Its method and tolerance are used.
        n_draws: The number of panels.
        seed: The same seed gives the same draws, however the work is split.
        n_jobs: Worker processes, or -1 for all cores. With an executor, the number of blocks.
        transitions: Takes a drawn panel, and returns the model with its transitions estimated
            from that panel. Without it they count as known.
        executor: One of `concurrent.futures` or submitit, which then makes the draws in blocks.
    """
    workers = replicates.check_counts(n_draws, n_jobs, executor, seed)
    draws = bootstrap_draws(result, seed, transitions)
    outcomes = draws.first(n_draws, workers, result.theta.device)
    return bootstrap_from(result, outcomes)


def bootstrap_draws(
    result: Estimate, seed: int, transitions: Callable[[Panel], Model] | None = None
) -> replicates.Replicates[Outcome]:
    """Check that the result can be bootstrapped, and return its draws, which are not yet made."""
    require_estimate(result)
    require_untrained(result, "bootstrap draws")
    if not result.converged and result.method.steps is None:
        raise OptionError("The run did not converge. Follow its warning, and then bootstrap.")
    if result.panel.n_clusters < 2:
        noun = "unit" if result.panel.cluster is None else "cluster"
        raise OptionError(
            f"The panel has one {noun}, so every draw would be the same. Add {noun}s."
        )
    if transitions is not None and not accepts(transitions, None):
        raise OptionError(
            f"transitions is {transitions!r:.80}. Give a function from a drawn panel to the "
            "model with transitions estimated from it."
        )
    if result.converged:
        # In a flat direction every draw would stay where it starts, and look precise.
        with suppress(SolverError):
            identified_axes(information(result), ParameterLayout(result))
    return resampled(result, seed, transitions)


def bootstrap_from(result: Estimate, outcomes: Sequence[Outcome | str]) -> Bootstrap:
    """Collect the draws' outcomes into a `Bootstrap`, with a warning for those that failed."""
    (succeeded, failures), n_draws = replicates.sorted_out(outcomes), len(outcomes)
    if failures:
        message = "The standard errors leave failed draws out, and so may be too small. "
        warn(message + replicates.describe_failures(failures, n_draws), ConvergenceWarning)
    if (caution := sample_caution(result, "bootstrap")) is not None:
        warn(caution)
    theta, pi, logits = (torch.stack(parts) for parts in zip(*succeeded, strict=True))
    return Bootstrap(theta, pi, failures, logits, ParameterLayout(result))
