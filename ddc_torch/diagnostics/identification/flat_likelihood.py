"""Parameters that have no finite estimate, because the likelihood is flat in them."""

from collections.abc import Iterator
from itertools import compress

from ddc_torch.diagnostics.evidence import Evidence
from ddc_torch.errors import DegenerateFitWarning
from ddc_torch.estimation.single_run import Fit
from ddc_torch.likelihood.shares import FIRST
from ddc_torch.support.finding import Finding


def check(evidence: Evidence) -> Iterator[Finding]:
    """Yield a finding for each type that has such parameters, and one for the type covariates."""
    if not evidence.has_likelihood:
        return
    fit, model, types = evidence.fit, evidence.model, evidence.occupied_types
    # Only one type's linear logit is concave, so that a flat direction is straight to its end.
    is_concave = model.has_linear_values and model.envelope_theorem_holds and not model.is_mixture
    is_concave &= fit.problem.sample.lattice is None
    others_stand = fit.converged and is_concave
    for m in types:
        estimates = zip(model.names, fit.state.theta[m].tolist(), strict=True)
        if flat := dict(compress(estimates, fit.flat[m].tolist())):
            listed = ", ".join(f"{name!r} (held at {value:.3g})" for name, value in flat.items())
            message = (
                f"{f'Type {m + 1} has' if model.n_types > 1 else 'There is'} no finite estimate of "
                f"{listed}, or no single one: the likelihood is flat there, as when an action is "
                "never or always taken, or the data identify only a combination. "
                f"{'The other estimates stand. ' * others_stand}Bound, fix or share such "
                "parameters with model.constrain."
                + " If it never left its first value, as a product of parameters at 0 cannot, give "
                "another in parameters={name: value}." * _unmoved(fit, m)
            )
            data = {"type": m + 1, "parameters": [*flat]}
            yield Finding("no_finite_estimate", DegenerateFitWarning, message, data)
    flat_effects = fit.flat[types, len(model.names) + 1 :].any(0).tolist()
    if (names := [*compress(model.type_covariates, flat_effects)]) and len(types) == model.n_types:
        message = (
            f"The effect of {', '.join(map(repr, names))} on type has no finite estimate: it "
            "predicts a type perfectly, or is collinear with the other covariates. Drop or coarsen "
            "it."
            + " To choose among the first state's variables, make them covariates of your own and "
            'use initial_state="conditional".' * any(FIRST in name for name in names)
        )
        yield Finding("no_finite_type_effect", DegenerateFitWarning, message, {"covariates": names})


def _unmoved(fit: Fit, m: int) -> bool:
    """Return whether a flat parameter of type m's nonlinear utility is still at its first value."""
    model = fit.problem.model
    at_first = fit.state.theta[m] == model.origin
    return not model.is_linear and bool((at_first & fit.flat[m, : len(at_first)]).any())
