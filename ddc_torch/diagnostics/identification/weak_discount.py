"""An estimated discount factor of which the data say little.

Without a variable that moves the future but not today's utility, only the form of the utility
identifies it.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from ddc_torch.diagnostics.evidence import Evidence
from ddc_torch.errors import DDCError, DDCWarning
from ddc_torch.estimation.estimated import Estimate
from ddc_torch.inference.covariance import covariance, require_fixed_point
from ddc_torch.inference.information import information
from ddc_torch.inference.parameters import ParameterLayout
from ddc_torch.inference.scores import local_likelihood
from ddc_torch.support.finding import Finding

_WIDE = 0.1
"""With a larger standard error, a 95% interval is over 0.4 wide."""
_WIDE_IF_PATIENT, _PATIENT = 0.025, 0.99
"""Near 1 the values can move so sharply with β that the curvature there flatters the data."""
_WORTH_A_COVARIANCE = 0.5
"""The share of those limits that a rough error must reach, as the summary's is dear."""


def check(evidence: Evidence) -> Iterator[Finding]:
    """Yield one finding for all the types in which β has a wide standard error."""
    fit, model, theta = evidence.fit, evidence.model, evidence.fit.state.theta
    discount, constraints = model.declaration.discount, model.constraints
    if discount is None or {*discount.reads} <= {*constraints.fixed} or not evidence.has_likelihood:
        return
    arguments = discount.inputs(theta, model.names)
    columns = [model.names.index(name) for name in discount.reads]
    betas = discount(arguments)[:, 0].tolist()
    slopes = discount.derivatives(arguments).slopes()[..., 0].to(theta)
    common = len(theta) == 1 or {*discount.reads} <= {*constraints.shared, *constraints.fixed}
    types = range(1 if common else len(theta))
    gradients = theta.new_zeros(len(types), len(theta), theta.shape[1] + fit.state.logits.shape[1])
    for m in types:
        gradients[m, m, columns] = slopes[m]
    rough = [math.sqrt(local_likelihood(fit).variances(gradient)[0]) for gradient in gradients]
    patient = [beta > _PATIENT and not model.has_horizon for beta in betas]
    limits = [_WIDE_IF_PATIENT if each else _WIDE for each in patient]
    if not any(rough[m] > _WORTH_A_COVARIANCE * limits[m] for m in types):
        return
    errors, figures = {}, []
    for m, reported in enumerate(_reported_errors(evidence, gradients[..., : theta.shape[1]])):
        error = rough[m] if reported is None else reported
        if max(error, rough[m]) > limits[m]:
            errors[discount.reads[0] + f"[{m + 1}]" * (not common)] = error
            size = f"about {error:.2g}" if error < 10 else "over 10"
            owner = f" in type {m + 1}" * (not common)
            source = "where the curvature suggests an" if reported is None else "with a standard"
            figures.append(f"{betas[m]:.4g}{owner}, {source} error of {size}")
    if errors:
        message = (
            f"The discount factor beta is weakly identified: it is {'; and '.join(figures)}. The "
            "usual intervals may mislead, also for the other parameters: see "
            f"result.profile({[*errors][-1]!r}). Fix beta, or add a state variable that changes "
            "the future but not today's utility."
        )
        data = {"labels": [*errors], "std_errors": [*errors.values()]}
        yield Finding("weak_discount_factor", DDCWarning, message, data)


def _reported_errors(evidence: Evidence, gradients: Tensor) -> list[float | None]:
    """Return the summary's error for each gradient in θ, or None if it has none, as at a bound."""
    estimate = Estimate.from_fit(evidence.fit, 0.0)
    try:
        require_fixed_point(estimate)
        layout = ParameterLayout(estimate)
        matrix = covariance(information(estimate), layout, "sandwich")
    except DDCError:
        return [None] * len(gradients)
    evidence.covariances["sandwich"] = matrix
    slopes = gradients.flatten(1) @ layout.jacobian[: estimate.theta.numel()]
    errors = torch.linalg.vecdot(slopes @ matrix, slopes).clamp_min(0).sqrt().tolist()
    held = [k for k, row in enumerate(layout.free) if row.note]
    lacking = (slopes[:, held] != 0).any(1).tolist()
    return [None if lacks else error for error, lacks in zip(errors, lacking, strict=True)]
