"""The checks of a finished fit, one in each file, and the list of them.

A check is a module whose function `check(evidence)` yields findings. One with a category becomes
a warning and an entry of `result.findings`; one without becomes a note in the summary. To add a
check, write its file, list it in `CHECKS`, and add its codes to docs/how-to/findings.md.
"""

import torch

from ddc_torch.diagnostics.data import (
    continuous_values,
    firms,
    gaps,
    outcomes,
    unrecorded_exits,
    wages,
)
from ddc_torch.diagnostics.evidence import Evidence
from ddc_torch.diagnostics.identification import (
    degenerate_types,
    flat_likelihood,
    unseen_transitions,
    unused_hidden_states,
    weak_discount,
)
from ddc_torch.diagnostics.search import convergence, equilibria
from ddc_torch.diagnostics.specification import (
    first_states,
    frozen_parameters,
    impossible_wages,
    outgrown_grids,
    random_coefficients,
    shock_limits,
    stock_overflow,
    unsettled_basis,
    unsettled_points,
    wrong_derivatives,
)
from ddc_torch.support.finding import Finding

__all__ = ["CHECKS", "Evidence", "Finding", "run_checks"]

CHECKS = [
    # A faulty wage can be the cause of any other finding.
    wages,
    convergence,
    equilibria,
    unsettled_basis,
    unsettled_points,
    frozen_parameters,
    degenerate_types,
    impossible_wages,
    shock_limits,
    flat_likelihood,
    random_coefficients,
    unused_hidden_states,
    weak_discount,
    unseen_transitions,
    outgrown_grids,
    wrong_derivatives,
    stock_overflow,
    unrecorded_exits,
    outcomes,
    continuous_values,
    gaps,
    firms,
    first_states,
]
"""Every check, in the order in which a result reports their findings."""


@torch.no_grad()
def run_checks(evidence: Evidence) -> list[Finding]:
    """Return the findings of all the checks."""
    return [finding for module in CHECKS for finding in module.check(evidence)]
