"""Whether the data say little of an estimated discount factor.

Without a variable that moves the future but not today's utility, only the form of the utility
identifies it.
"""

import math

import torch

from ddc_torch.estimation.run import Fit
from ddc_torch.inference.scores import local

WEAK = "The discount factor beta is weakly identified"

_WIDE = 0.1
"""With a larger standard error, a 95% interval is over 0.4 wide."""

_WIDE_IF_PATIENT, _PATIENT = 0.025, 0.99
"""Near 1 the values can move so sharply with β that the curvature there flatters the data."""


@torch.no_grad()
def weak_discount(fit: Fit) -> list[str]:
    """A warning, if it is."""
    model, theta = fit.problem.model, fit.state.theta
    law, rules = model.declaration.discount, model.constraints
    if law is None or set(law.reads) <= set(rules.fixed) or not math.isfinite(fit.mixture.loglik):
        return []
    own, columns = law.own(theta, model.names), [model.names.index(name) for name in law.reads]
    betas, slopes = law(own)[:, 0].tolist(), law.derivatives(own).slopes()[..., 0].to(theta)
    common = len(theta) == 1 or set(law.reads) <= {*rules.shared, *rules.fixed}
    found = []
    for kind in range(1 if common else len(theta)):
        gradient = theta.new_zeros(len(theta), theta.shape[1] + fit.state.logits.shape[1])
        gradient[kind, columns] = slopes[kind]
        error = math.sqrt(local(fit).variances(gradient)[0])
        patient = betas[kind] > _PATIENT and not model.has_horizon
        if error > (_WIDE_IF_PATIENT if patient else _WIDE):
            size = f"about {error:.2g}" if error < 10 else "over 10"
            found.append(
                f"{betas[kind]:.4g}{f' in type {kind + 1}' * (not common)}, with an error of {size}"
            )
            label = law.reads[0] + f"[{kind + 1}]" * (not common)
    if not found:
        return []
    message = (
        f"{WEAK}: it is {'; and '.join(found)}. The usual intervals may mislead, also for the "
        f"other parameters: see result.profile({label!r}). Fix beta, or add a state variable that "
        "changes the future but not today's utility."
    )
    return [message]
