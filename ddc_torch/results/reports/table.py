"""A result's parameters and information criteria, which each report lays out in its own way."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from ddc_torch.errors import DDCError
from ddc_torch.inference.cautions import sample_caution
from ddc_torch.inference.delta_method import Delta, critical_value
from ddc_torch.inference.parameters import ParameterLayout
from ddc_torch.likelihood.lattice.gaps import is_incomplete
from ddc_torch.results.standard_errors import ErrorKind, EstimateWithErrors

_QUICK_STATES = 50_000


@dataclass(frozen=True)
class ParameterTable:
    """A frame with one row for each parameter, and a description of its standard errors."""

    frame: pd.DataFrame
    errors: str
    """The kind of standard error in words, or the reason why there are none."""
    has_errors: bool
    failure: str = ""
    """Why the errors could not be computed, as a note for the rows that have no other."""


def tabulate(
    result: EstimateWithErrors, kind: ErrorKind | None, level: float = 0.95
) -> ParameterTable:
    """Return the table. Where standard errors cannot be computed, it gives the reason."""
    layout, width = ParameterLayout(result), critical_value(level)
    rows, places = layout.rows, [row.position for row in layout.rows]
    value = layout.values[places].cpu().numpy()
    error, notes = np.full(len(rows), np.nan), [row.note for row in rows]
    described, has_errors, missing = "not computed", False, ""
    if kind is not None:
        result._check_kind(kind)
        try:
            # The rows' notes name the parameters that have no error.
            covariance = result._covariance(kind, warns_of_held=False)
        except DDCError as failure:
            described, missing = f"none. {failure}", f"no standard error: {failure}"
        else:
            spread = Delta(layout.values[places], layout.jacobian[places], covariance)
            error = np.where([*map(bool, notes)], np.nan, spread.standard_errors.cpu().numpy())
            described, has_errors = _describe(result, kind), True
            described += f". {caution}" if (caution := sample_caution(result, kind)) else ""

    share = np.array([row.role == "share" for row in rows])
    with np.errstate(divide="ignore", invalid="ignore"):
        # A share of zero is on the boundary, where the normal test fails.
        z = np.where(share, np.nan, value / error)
        odds, half = special.logit(value), width * error / (value * (1 - value))
        columns = {
            "parameter": [row.name for row in rows],
            "type": pd.array([row.type for row in rows], dtype="Int64"),
            "estimate": value,
            "std_error": error,
            "z": z,
            "p_value": 2 * special.ndtr(-np.abs(z)),
            "lower": np.where(share, special.expit(odds - half), value - width * error),
            "upper": np.where(share, special.expit(odds + half), value + width * error),
            "note": notes,
        }
    index = pd.Index([row.label for row in rows], name="label")
    return ParameterTable(pd.DataFrame(columns, index=index), described, has_errors, missing)


def _describe(result: EstimateWithErrors, kind: ErrorKind) -> str:
    if not isinstance(kind, str):
        return kind.description
    panel = result.panel
    if kind == "sandwich":
        grouped = f"{panel.column('cluster')!r} ({counted(panel.n_clusters, 'cluster')})"
        return f"sandwich, clustered by {'unit' if panel.cluster is None else grouped}"
    ignored = "; weights count as repeated units" * (panel.weight is not None)
    ignored += "; clusters are ignored" * (panel.cluster is not None)
    if kind == "hessian":
        return f"Hessian{ignored}"
    model, method = result._model, result.method
    pseudo = not method.gives_likelihood(model)
    pseudo |= model.is_mixture and result.initial_state == "stationary"
    caveat = "; not valid for this estimator, as it leaves out the correction S" if pseudo else ""
    return f"BHHH, by {'unit' if is_incomplete(model, panel) else 'observation'}{caveat}{ignored}"


def criteria(result: EstimateWithErrors, loglik: float | None = None) -> dict[str, float]:
    """Return AIC, BIC and the types' entropy, at the likelihood's maximum.

    BIC counts units, and the entropy is from 0 (sure types) to 1. With weights or clusters, AIC and
    BIC are those of the independent units of equal weight that would say as much, so they do not
    change with the scale of the weights.
    """
    panel, free, n_types = result.panel, len(ParameterLayout(result).free), len(result.pi)
    weight = None if panel.full_weight is None else panel.full_weight.numpy()
    entropy = float(np.average(special.entr(result.posterior.cpu().numpy()).sum(1), weights=weight))
    loglik = result.max_loglik if loglik is None else loglik
    effect = 1.0 if math.isnan(loglik) else result.design_effect
    deviance = -2 * loglik / panel.mean_weight
    return {
        "parameters": free,
        "loglik": loglik,
        "aic": 2 * free * effect + deviance,
        "bic": math.log(panel.sample_size / effect) * free * effect + deviance,
        "entropy": entropy / math.log(n_types) if n_types > 1 else 0.0,
    }


def method_name(result: EstimateWithErrors) -> str:
    """Name the equation, the solver and q, as in "policy_valuation, gmres, q = 4"."""
    method = result.method
    q = "inf" if method.q == math.inf else f"{method.q:g}"
    return f"{method.equation.name}, {method.solver.name}, q = {q}"


def weights_note(result: EstimateWithErrors) -> str | None:
    """Return a note for a table whose log-likelihood and criteria have weights of other scales."""
    panel = result.panel
    if panel.weight is None:
        return None
    return (
        f"Weighted by {panel.column('weight')!r}. The log-likelihood has the weights as given, "
        f"with a mean of {panel.mean_weight:,.4g}. Information criteria have them at a mean of 1, "
        "and allow for the design effect."
    )


def is_quick(result: EstimateWithErrors) -> bool:
    """Return whether the model is so small that a report may compute what was not asked for."""
    return result._model.n_states * result._model.n_players * len(result.pi) <= _QUICK_STATES


def counted(count: int, noun: str) -> str:
    """Return a count with its noun, as in "1,610 units"."""
    return f"{count:,} {noun}{'s' * (count != 1)}"


def number(value: float, digits: int = 4) -> str:
    """Format a number with fixed decimals, unless those would hide it. A missing one is blank."""
    if math.isnan(value):
        return ""
    ordinary = value == 0 or 10.0**-digits <= abs(value) < 1e7
    return f"{value:.{digits}f}" if ordinary else f"{value:.{max(1, digits - 2)}e}"
