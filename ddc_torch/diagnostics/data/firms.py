"""What reading a panel of anonymous firms warned of, where that bears on the estimate.

A simulated panel has no such findings, as its limits are those that made it.
"""

from collections.abc import Iterator

from ddc_torch.diagnostics.evidence import Evidence
from ddc_torch.errors import DataWarning
from ddc_torch.support.finding import Finding


def check(evidence: Evidence) -> Iterator[Finding]:
    """Pass on the panel's findings."""
    for found in evidence.fit.problem.panel.findings:
        data = {"count": found.count, "first": found.first}
        small = f"The industry may be too small for the data: {found.message}"
        misread = f"The firms' data may be misread: {found.message}"
        match found.code:
            case "most_binds":
                yield Finding("most_binds", DataWarning, small, data)
            case "entrants_bind":
                yield Finding("entrants_bind", DataWarning, small, data)
            case "emptied_market":
                yield Finding("emptied_market", DataWarning, misread, data)
            case "final_actions":
                yield Finding("final_actions", DataWarning, misread, data)
            case "mistimed_entrants":
                yield Finding("mistimed_entrants", DataWarning, misread, data)
