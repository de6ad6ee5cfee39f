"""Columns of wages that hold levels or stray values. `data.validation.wages` finds them."""

from collections.abc import Iterator

from ddc_torch.diagnostics.evidence import Evidence
from ddc_torch.errors import DataWarning
from ddc_torch.support.finding import Finding


def check(evidence: Evidence) -> Iterator[Finding]:
    """Yield a finding for each such column."""
    for fault in evidence.wage_faults:
        data = {"column": fault.data["column"], "count": fault.count, "first": fault.first}
        if fault.code == "wage_in_levels":
            message = f"Wages seem not to be in logs: {fault.message}"
            yield Finding("wage_in_levels", DataWarning, message, data)
        else:
            message = f"Some wages stand far off the others: {fault.message}"
            yield Finding("stray_wage", DataWarning, message, data)
