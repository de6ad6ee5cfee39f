"""Estimated transition probabilities on which no observed transition is informative."""

from collections.abc import Iterator

import torch

from ddc_torch.diagnostics.evidence import Evidence
from ddc_torch.errors import DDCWarning
from ddc_torch.likelihood import DirectTerm
from ddc_torch.parts.states.properties import is_hidden, laws_of
from ddc_torch.support.finding import Finding

_LISTED = 6


def check(evidence: Evidence) -> Iterator[Finding]:
    """Report parameters such as those of a matrix's row whose state the panel never leaves."""
    model, mixture = evidence.model, evidence.fit.mixture
    observed = [variable for variable in model.declaration.states if not is_hidden(variable)]
    if not (tables := [table for variable in observed for table in laws_of(variable)]):
        return
    information = mixture.logits.new_zeros(len(model.names))
    for term in mixture.other_terms:
        if isinstance(term, DirectTerm):
            information += term.outer(torch.ones_like(term.log_density)).sum(0).diagonal()
    informed = dict(zip(model.names, (information > 1e-20).tolist(), strict=True))
    read = dict.fromkeys(name for table in tables for name in table.reads)
    if names := [n for n in read if not informed[n] and not model.constraints.is_determined(n)]:
        more = f" and {len(names) - _LISTED} more" * (len(names) > _LISTED)
        message = (
            f"No observed move bears on {', '.join(map(repr, names[:_LISTED]))}{more}, so only the "
            "choices can determine them. If that is not meant, fix them with model.constrain, or "
            "tie them to others by a function of theta."
        )
        yield Finding("unseen_transitions", DDCWarning, message, {"parameters": names})
