"""Accepted wages that the estimate cannot give, as they were declared free of measurement error.

A rival's wage is never below zero. So an offer that was seen exactly, and that pays less than a
rival would at a wage of zero, cannot have been accepted. The search gives such a row a finite
penalty, which leads it back to the possible. One that is left is no part of a true likelihood.
"""

from collections.abc import Iterator

import torch

from ddc_torch.diagnostics.evidence import Evidence
from ddc_torch.errors import DegenerateFitWarning
from ddc_torch.shocks import Normal
from ddc_torch.support.finding import Finding

_IMPOSSIBLE = -55.0
"""A lower log probability may be that penalty."""


def check(evidence: Evidence) -> Iterator[Finding]:
    """Yield a finding if some such row is impossible, or as good as that, under every type."""
    model, sample = evidence.model, evidence.fit.problem.sample
    shocks = model.shocks
    if not isinstance(shocks, Normal) or sample.seen is None or not evidence.has_likelihood:
        return
    exact = torch.zeros(sample.sites.cell_shape, dtype=torch.bool, device="cpu").flatten()
    for cells, choices in sample.seen.groups:
        if choices.log_wage is not None and shocks.is_seen_exactly(choices.only):
            exact[sample.seen.cell[cells].cpu()] = True
    logs = evidence.fit.mixture.choices.log_density.flatten(1).amax(0).cpu()
    by_row = (exact & (logs < _IMPOSSIBLE))[sample.sites.cell].any(1)
    # With hidden states, a row must be so under every hidden value.
    panel = sample.latent.rows
    if bool((rows := torch.from_numpy(~panel.in_some_alternative(~by_row.numpy()))).any()):
        message = (
            f"At this estimate nobody would accept the wage that is seen in {panel.locate(rows)[1]}"
            ", so such rows distort it, and the log-likelihood is too high. Without a measurement "
            "error, the lowest wages decide the estimate. Give the Wage an error, such as "
            "error=ddc.Free(0.2)."
        )
        yield Finding("impossible_wage", DegenerateFitWarning, message, {"count": int(rows.sum())})
