"""What a run reports of its result: the numbers of result.json, and a comparison with the truth."""

from dataclasses import asdict
from typing import Any

import pandas as pd
import torch

from ddc_torch.inference.resampling.label_matching import match_restricted
from ddc_torch.likelihood.shares import covariate_matrix, log_shares
from ddc_torch.models import Model
from ddc_torch.results.reports import escaping
from ddc_torch.results.result import Result


def estimates(result: Result, kind: str | None) -> dict[str, Any]:
    """Return the estimates, with standard errors of this kind by their labels."""
    record = {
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
        record["type_effects"] = result._model.type_effects.tolist()
    if (approximation := result.approximation) is not None:
        record["approximation"] = asdict(approximation) | {"settled": approximation.settled}
    if kind is not None:
        record["standard_errors"] = result.to_frame(kind)["std_error"].to_dict()
    return record


@torch.no_grad()
def truth(result: Result, model: Model) -> dict[str, Any]:
    """Return the θ and π that a panel was simulated from, in the order of the estimated types."""
    covariates = covariate_matrix(model, result.panel)
    shares = log_shares(covariates, model.type_logits()).exp().mean(1)
    true = torch.cat([model.theta, shares[:, None]], 1).cpu()
    estimated = torch.cat([result.theta, result.pi[:, None]], 1).cpu()
    order = match_restricted(true, estimated, model.theta.cpu(), model.constraints)
    return {
        "theta": true[order, :-1].tolist(),
        "pi": true[order, -1].tolist(),
        "types": order.tolist(),
        "squared_error": float((estimated - true[order]).square().sum()),
    }


def beside_truth(result: Result, true: dict[str, Any]) -> str:
    """Tabulate the estimates beside the true values, with two columns for each type."""
    columns = {}
    for type_index, (theta, share) in enumerate(zip(result.theta, result.pi, strict=True)):
        columns[f"Type {type_index + 1}", "estimate"] = [*theta.tolist(), float(share)]
        columns[f"Type {type_index + 1}", "truth"] = [
            *true["theta"][type_index],
            true["pi"][type_index],
        ]
    frame = pd.DataFrame(columns, index=[*map(escaping.plain, result.names), "pi"])
    if len(result.pi) == 1:
        frame = frame.iloc[:-1].droplevel(0, axis=1)
    table = frame.to_string(float_format="{:.4f}".format, col_space=9)
    return (
        f"Estimates beside the truth\n{table}\nSum of squared errors: {true['squared_error']:.4f}"
    )


def status(record: dict[str, Any], by_design: bool) -> str:
    """Say in one line how a run ended."""
    ending = "stopped by design" if by_design else "DID NOT CONVERGE"
    return (
        f"{'converged' if record['converged'] else ending} after {record['iterations']} "
        f"iteration(s), log-likelihood {record['loglik'] or float('nan'):.4f}"
    )
