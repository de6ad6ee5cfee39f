"""Gaps in the panel that bias the estimate. `data.validation.gaps` says when they do."""

from collections.abc import Iterator

from ddc_torch.data.validation.gaps import after_gap, cause_of_bias, remedy_for_gaps
from ddc_torch.diagnostics.evidence import Evidence
from ddc_torch.errors import DataWarning
from ddc_torch.likelihood.observed.markets import period_begins
from ddc_torch.support.finding import Finding

_FEW = 0.01
"""Gaps in a smaller share of the steps from row to row draw a note, and no warning."""


def check(evidence: Evidence) -> Iterator[Finding]:
    """Count the gaps, if the state after one is informative about unobserved heterogeneity."""
    panel, model = evidence.fit.problem.panel, evidence.model
    if not (cause := cause_of_bias(model)) or not (count := int(after_gap(panel).sum())):
        return
    steps = int(period_begins(panel).sum()) - panel.n_units
    extent = f"{count:,} of the {steps:,} steps from row to row skip a period"
    if count < _FEW * steps:
        note = f"{extent}, and the state after such a gap is taken as given"
        yield Finding("few_gaps", None, note)
    else:
        message = (
            f"The panel's gaps bias this estimate, and its standard errors do not show it: "
            f"{extent}. {cause}. {remedy_for_gaps(panel, model)}"
        )
        yield Finding("biasing_gaps", DataWarning, message, {"count": count, "steps": steps})
