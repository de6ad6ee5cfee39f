"""What a result must say of its data: gaps, unrecorded deaths, and coded outcomes."""

from ddc_torch.data.validation.departures import UNRECORDED, unrecorded_ends
from ddc_torch.data.validation.gaps import BIASED, gap_bias
from ddc_torch.estimation.outcome_checks import CODED, outcome_notes, outcome_warnings
from ddc_torch.estimation.run import Fit

ON_DATA = (BIASED, CODED, UNRECORDED)
"""How the warnings that concern the data begin."""


def data_checks(fit: Fit) -> tuple[list[str], list[str]]:
    """The warnings, and the notes for the summary."""
    panel, model = fit.problem.panel, fit.problem.model
    warnings = [*unrecorded_ends(panel, model, fit.state.theta), *outcome_warnings(fit)]
    notes = outcome_notes(fit)
    if gaps := gap_bias(panel, model):
        message, many = gaps
        (warnings if many else notes).append(message)
    return warnings, notes
