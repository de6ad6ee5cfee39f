"""A basis of the continuous variables on which the estimate has not settled."""

import math
from collections.abc import Iterator

from ddc_torch.diagnostics.evidence import Evidence
from ddc_torch.errors import ConvergenceWarning
from ddc_torch.estimation.approximation import ROUGH_LOGLIK, SETTLED, Approximation
from ddc_torch.support.finding import Finding

_SMOOTHER = (
    "Polynomials are slow to follow a jump or a kink in the utility, and a very persistent "
    "variable with a steep effect. Smooth the jump, put that one variable on a fine grid as an "
    "AR1, or use fewer continuous variables."
)
_FIRST_STATE = (
    "The stationary first state needs the variables' long-run density, which is hard to fit where "
    "it has narrow peaks, as after a reset. Put that variable on a fine grid, as a Counter. "
    'initial_state="correlated" needs no density, but is biased unless the log odds of the types '
    "are linear in the first state."
)
_PEAKS = (
    "The usual cause is the density of a stationary first state. Where it has narrow peaks, as "
    "after a reset, put that variable on a fine grid. In many persistent variables it is noisy: "
    'use fewer of them or, with one type, initial_state="conditional", which needs no density.'
)
_OTHER_CAUSES = (
    "Check that the variables' law agrees with the data, or estimate it with ddc.Free(). In a "
    "game, the other basis may also have reached another equilibrium."
)
_NETWORK = (
    "ddc.estimate holds the network as it is. Train it, or train it longer, on -model(panel) or "
    "with trainer=gradient; give it more features; or drop basis= for the polynomials."
)


def check(evidence: Evidence) -> Iterator[Finding]:
    """Yield a finding if another basis moves the estimate by a tenth of a standard error."""
    approximation, cloud, fit = evidence.approximation, evidence.model.cloud, evidence.fit
    if not isinstance(approximation, Approximation) or cloud is None:
        return
    if approximation.change < SETTLED:
        yield from _rough_likelihood(approximation, bool(fit.problem.stationary))
        return
    if evidence.job is not None and not fit.converged and fit.method.steps is None:
        return
    if evidence.model.declaration.basis is not None:
        remedy = _NETWORK
    elif not cloud.is_automatic:
        remedy = 'Raise the degree, or leave it at "auto".'
    elif evidence.job is None or fit.method.steps is not None:
        remedy = (
            "This estimator keeps its basis. Run ddc.estimate to convergence, which enriches it, "
            "or declare a higher degree."
        )
    elif fit.problem.needs_long_run and cloud.follows_action and any(cloud.region.bounded):
        remedy = _FIRST_STATE
    else:
        remedy = f"No richer basis could be afforded or solved. {_SMOOTHER}"
    doubt = "may not be" if math.isnan(approximation.change) else "is not"
    message = (
        f"The value function of the continuous variables {doubt} accurate enough for these data: "
        f"it is {approximation}. The standard errors leave that error out. {remedy}"
    )
    data = {"change": approximation.change, "parameter": approximation.parameter}
    yield Finding("unsettled_basis", ConvergenceWarning, message, data)


def _rough_likelihood(approximation: Approximation, is_stationary: bool) -> Iterator[Finding]:
    if approximation.loglik_change > ROUGH_LOGLIK and not approximation.is_likeliest:
        message = (
            f"The log-likelihood differs by {approximation.loglik_change:.1f} on another basis, "
            "though a step from the estimate barely moves. Allow for that in the AIC, the BIC and "
            "any likelihood ratio, where the error can be several times as large. "
            + (_PEAKS if is_stationary else _OTHER_CAUSES)
        )
        data = {"change": approximation.loglik_change}
        yield Finding("unsettled_likelihood", ConvergenceWarning, message, data)
