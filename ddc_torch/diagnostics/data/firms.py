"""What reading a panel of anonymous firms warned of, where that bears on the estimate.

A simulated panel has no such findings, as its limits are those that made it.
"""

from collections.abc import Iterator
from dataclasses import replace

from ddc_torch.data.validation.firm_counts import LIMIT_CODES
from ddc_torch.diagnostics.evidence import Evidence
from ddc_torch.support.finding import Finding

_OPENINGS = {
    **dict.fromkeys(LIMIT_CODES, "The industry may be too small for the data"),
    **dict.fromkeys(("emptied_market", "final_actions"), "The firms' rows may be a selection"),
}


def check(evidence: Evidence) -> Iterator[Finding]:
    """Pass on the panel's findings."""
    for found in evidence.fit.problem.panel.findings:
        if found.code in _OPENINGS:
            yield replace(found, message=f"{_OPENINGS[found.code]}: {found.message}")
