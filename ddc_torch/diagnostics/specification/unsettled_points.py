"""Points of integration over normal shocks with which the estimate has not settled."""

import math
from collections.abc import Iterator

from ddc_torch.diagnostics.evidence import Evidence
from ddc_torch.errors import ConvergenceWarning
from ddc_torch.estimation.approximation import ROUGH_LOGLIK, Approximation
from ddc_torch.models.integration import integrated_shocks
from ddc_torch.support.finding import Finding


def check(evidence: Evidence) -> Iterator[Finding]:
    """Yield a finding if twice the points move the estimate, or its likelihood, too far."""
    report, shocks, fit = evidence.approximation, integrated_shocks(evidence.model), evidence.fit
    report = report.integration if isinstance(report, Approximation) else report
    if report is None or shocks is None or (report.settled and report.loglik_change < ROUGH_LOGLIK):
        return
    if evidence.job is not None and not fit.converged and fit.method.steps is None:
        return
    more = f"ddc.shocks.Normal(..., points={4 * report.n_points})"
    if shocks.points != "auto":
        remedy = 'Give Normal more points, or leave them at "auto".'
    elif evidence.job is None or fit.method.steps is not None:
        remedy = f"This estimator keeps its points. Declare more, as in {more}."
    else:
        remedy = f'"auto" goes no further. Declare {more}, and pass this result as init.'
    if report.settled:
        fault = "Allow for that in the AIC, the BIC and any likelihood ratio."
    else:
        fault = "The standard errors leave that error out."
    doubt = "may not be" if math.isnan(report.change) else "is not"
    message = (
        f"The integral over the normal shocks {doubt} accurate enough for these data: it has "
        f"{report}. {fault} {remedy}"
    )
    data = {"change": report.change, "parameter": report.parameter, "points": report.n_points}
    yield Finding("unsettled_points", ConvergenceWarning, message, data)
