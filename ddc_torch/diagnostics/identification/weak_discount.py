"""An estimated discount factor of which the data say little.

Without a variable that moves the future but not today's utility, only the form of the utility
identifies it.
"""

import math
from collections.abc import Iterator

from ddc_torch.diagnostics.evidence import Evidence
from ddc_torch.errors import DDCWarning
from ddc_torch.inference.scores import local_likelihood
from ddc_torch.support.finding import Finding

_WIDE = 0.1
"""With a larger standard error, a 95% interval is over 0.4 wide."""
_WIDE_IF_PATIENT, _PATIENT = 0.025, 0.99
"""Near 1 the values can move so sharply with β that the curvature there flatters the data."""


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
    errors, figures = {}, []
    for m in range(1 if common else len(theta)):
        gradient = theta.new_zeros(len(theta), theta.shape[1] + fit.state.logits.shape[1])
        gradient[m, columns] = slopes[m]
        error = math.sqrt(local_likelihood(fit).variances(gradient)[0])
        patient = betas[m] > _PATIENT and not model.has_horizon
        if error > (_WIDE_IF_PATIENT if patient else _WIDE):
            errors[discount.reads[0] + f"[{m + 1}]" * (not common)] = error
            size = f"about {error:.2g}" if error < 10 else "over 10"
            owner = f" in type {m + 1}" * (not common)
            figures.append(f"{betas[m]:.4g}{owner}, with an error of {size}")
    if errors:
        message = (
            f"The discount factor beta is weakly identified: it is {'; and '.join(figures)}. The "
            "usual intervals may mislead, also for the other parameters: see "
            f"result.profile({[*errors][-1]!r}). Fix beta, or add a state variable that changes "
            "the future but not today's utility."
        )
        data = {"labels": [*errors], "std_errors": [*errors.values()]}
        yield Finding("weak_discount_factor", DDCWarning, message, data)
