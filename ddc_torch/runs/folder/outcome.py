"""A result as the plain numbers of result.json, and beside the truth."""

from typing import Any

import pandas as pd
import torch

from ddc_torch.inference.resampling.label_matching import match_types
from ddc_torch.likelihood.shares import covariate_matrix, log_shares
from ddc_torch.models import Model
from ddc_torch.results.reports import escaping
from ddc_torch.results.result import Result


def numbers(result: Result, kind: str | None) -> dict[str, Any]:
    """The estimates, with standard errors of this kind by their labels."""
    found = {
        "names": list(result.names),
        "theta": result.theta.tolist(),
        "pi": result.pi.tolist(),
        "loglik": result.loglik,
        "converged": result.converged,
        "iterations": result.iterations,
        "seconds": result.seconds,
        "warnings": list(result.warnings),
        "standard_error_kind": kind,
        "versions": result.versions,
    }
    if result._model.type_covariates:
        found["type_effects"] = result._model.type_effects.tolist()
    if kind is not None:
        found["standard_errors"] = result.to_frame(kind)["std_error"].to_dict()
    return found


@torch.no_grad()
def truth(result: Result, model: Model) -> dict[str, Any]:
    """The θ and π that a panel was simulated from, in the order of the estimated types."""
    covariates = covariate_matrix(model, result.panel)
    shares = log_shares(covariates, model.type_logits()).exp().mean(1)
    true = torch.cat([model.theta, shares[:, None]], 1).cpu()
    estimated = torch.cat([result.theta, result.pi[:, None]], 1).cpu()
    order = match_types(true, estimated)
    return {
        "theta": true[order, :-1].tolist(),
        "pi": true[order, -1].tolist(),
        "types": order.tolist(),
        "squared_error": float((estimated - true[order]).square().sum()),
    }


def beside_truth(result: Result, true: dict[str, Any]) -> str:
    """A table with two columns for each type."""
    columns = {}
    for kind, (theta, share) in enumerate(zip(result.theta, result.pi, strict=True)):
        columns[f"Type {kind + 1}", "estimate"] = [*theta.tolist(), float(share)]
        columns[f"Type {kind + 1}", "truth"] = [*true["theta"][kind], true["pi"][kind]]
    frame = pd.DataFrame(columns, index=[*map(escaping.plain, result.names), "pi"])
    if len(result.pi) == 1:
        frame = frame.iloc[:-1].droplevel(0, axis=1)
    table = frame.to_string(float_format="{:.4f}".format, col_space=9)
    return (
        f"Estimates beside the truth\n{table}\nSum of squared errors: {true['squared_error']:.4f}"
    )


def status(found: dict[str, Any], by_design: bool) -> str:
    """How a run ended, in one line."""
    ending = "stopped by design" if by_design else "DID NOT CONVERGE"
    return (
        f"{'converged' if found['converged'] else ending} after {found['iterations']} "
        f"iteration(s), log-likelihood {found['loglik'] or float('nan'):.4f}"
    )
