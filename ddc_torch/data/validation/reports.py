"""What a panel's check says of the columns that follow from choices which may be misreported."""

from collections.abc import Iterator

from ddc_torch.data.validation.rows import row_finding, source_of
from ddc_torch.likelihood import Observations
from ddc_torch.likelihood.observed.reported import (
    contradictions,
    following_variables,
    is_taken_as_true,
    report_notes,
    report_probabilities,
)
from ddc_torch.models import Model
from ddc_torch.support.finding import Finding

_FAR_FEWER = 5
"""Contradictions look like slips if the model's rates give this many times as many."""


def report_findings(panel: Observations, model: Model) -> Iterator[Finding]:
    """Say how each such column is taken, and warn if a few slips may have decided that."""
    yield from (Finding("misreport", None, note) for note in report_notes(panel, model))
    for name in following_variables(model):
        if not is_taken_as_true(panel, name):
            continue
        rates = report_probabilities(model, model.theta.detach()).mean(0).detach().cpu().numpy()
        marks, expected = contradictions(panel, model, rates, name)
        if 0 < _FAR_FEWER * (count := int(marks.sum())) < expected:
            fault = f"{source_of(panel, name)} contradicts the reported choices"
            rest = (
                f", so all of it is taken as true. But the rates in misreport would give about "
                f"{expected:,.0f} such rows, not {count:,}. If the column was built from the "
                "reports, a slip hides all misreports, and free rates fall to zero. Then correct "
                "those cells, or leave the column empty after each unit's first row."
            )
            yield row_finding(panel, "few_contradictions", marks, fault, rest)
