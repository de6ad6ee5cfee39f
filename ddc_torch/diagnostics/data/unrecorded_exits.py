"""An estimated probability of an absorbing state, such as death, that the panel never records."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from ddc_torch.data.validation.departures import absorbing_values, departures, missed_arrivals
from ddc_torch.diagnostics.evidence import Evidence
from ddc_torch.errors import DataWarning
from ddc_torch.support.finding import Finding

_SEVERAL = 5
"""So many units that leave early are not left to chance."""


def check(evidence: Evidence) -> Iterator[Finding]:
    """Report a probability that has gone to zero, although units leave the panel early."""
    panel, model, theta = evidence.fit.problem.panel, evidence.model, evidence.fit.state.theta
    for variable, axis, position in absorbing_values(model, estimated_only=True):
        count = int(departures(panel, model)[0].sum())
        missed = partial(missed_arrivals, panel, model, variable, axis, position)
        if count >= _SEVERAL and missed(theta) < min(0.5, missed(model.origin[None])):
            value = axis.shown(np.array([position])).tolist()[0]
            message = (
                f"No unit is seen to reach {axis.name}={value!r}, so its chance is estimated at "
                f"zero, but {count:,} units leave the panel early. If they leave because they "
                "reach it, keep each one's first row with that value: its choice may stay empty if "
                "only one action is available there. Or fix that chance with model.constrain."
            )
            data = {"variable": axis.name, "value": value, "count": count}
            yield Finding("unrecorded_exits", DataWarning, message, data)
