"""A nonlinear utility that takes θ out of torch, so that its derivatives are wrong."""

from collections.abc import Iterator

from ddc_torch.diagnostics.evidence import Evidence
from ddc_torch.parts.utility.gradient_check import lost_slope
from ddc_torch.support.finding import Finding


def check(evidence: Evidence) -> Iterator[Finding]:
    """Compare the utility's derivatives at the estimate with finite differences."""
    model, theta = evidence.model, evidence.fit.state.theta
    if not model.is_linear and (finding := lost_slope(model.formula(), theta)):
        yield finding
