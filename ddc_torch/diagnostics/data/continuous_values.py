"""Wild values of continuous variables, and laws that their data contradict.

A panel's own checks find the same, but it may have been simulated, or read with another model.
"""

from collections.abc import Iterator

from ddc_torch.data.validation.checks import jumping_variables
from ddc_torch.data.validation.continuous_values import contradicted_laws, wild_values
from ddc_torch.diagnostics.evidence import Evidence
from ddc_torch.errors import DataWarning
from ddc_torch.support.finding import Finding


def check(evidence: Evidence) -> Iterator[Finding]:
    """Yield a finding for each such variable."""
    panel, model = evidence.fit.problem.panel, evidence.model
    for fault in wild_values(panel, model):
        message = f"A continuous variable has wild values: {fault.message}"
        yield Finding("wild_value", DataWarning, message, {"count": fault.count})
    for fault in contradicted_laws(panel, model, jumping_variables(panel.findings)):
        message = f"The data contradict a law of motion: {fault.message}"
        yield Finding("contradicted_law", DataWarning, message, {"count": fault.count})
