"""First states that contradict what `initial_state` assumes of the initial conditions."""

from collections.abc import Iterator

from ddc_torch.diagnostics.evidence import Evidence
from ddc_torch.errors import DataWarning
from ddc_torch.support.finding import Finding

FIRST_STATES_REJECTED = "first_states_rejected"


def check(evidence: Evidence) -> Iterator[Finding]:
    """Note the outcome of the test in `inference.stationarity`, and warn if it rejects."""
    if (test := evidence.first_state_test) is None:
        return
    yield Finding("first_states_tested", None, str(test))
    if test.rejects:
        data = {"statistic": test.statistic, "df": test.df, "p_value": test.p_value}
        yield Finding(FIRST_STATES_REJECTED, DataWarning, test.warning, data)
