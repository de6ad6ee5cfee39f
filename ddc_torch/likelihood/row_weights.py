"""What is known of a unit's type and hidden value in each row, from more or less of its data."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ddc_torch.likelihood.mixture import Mixture
from ddc_torch.likelihood.observed.observations import Observations
from ddc_torch.likelihood.terms.direct import DirectTerm


class RowWeights(NamedTuple):
    """Log weights, (types, hidden values or 1, the panel's rows)."""

    prior: Tensor
    """Whatever the unit did. A hidden value has its first probability."""
    earlier: Tensor
    """Given all that came before the row's choice, and not yet normalised."""
    posterior: Tensor


def row_weights(mixture: Mixture) -> RowWeights:
    """From a likelihood at the estimate."""
    sample, panel = mixture.sample, mixture.sample.panel
    unit = panel.unit.to(mixture.logits.device)
    prior, posterior = (
        mixture.log_prior[:, None, unit],
        mixture.log_joint.log_softmax(0)[:, None, unit],
    )
    if (nodes := sample.nodes) is None:
        observed = (term.by_row() for term in mixture.terms if isinstance(term, DirectTerm))
        shown = sum(observed, mixture.log_ccp.flatten(1)[:, sample.cell].sum(-1))
        earlier = mixture.log_before_choices[:, unit] + _sum_of_earlier(shown, panel)
        return RowWeights(prior, earlier[:, None], posterior)
    paths = mixture.paths
    forecast = paths.forecast.log()
    for term in (term for term in mixture.terms if term.comes_first):
        forecast[..., : panel.n_units] += term.log_density.unflatten(1, (nodes.size, -1))
    earlier = prior + _sum_of_earlier(nodes.unpacked(paths.row_loglik), panel)[:, None]
    return RowWeights(
        prior + paths.table[:, 0, 0, :, None].log(),
        earlier + nodes.unpacked(forecast),
        posterior + nodes.unpacked(paths.smoothed).log(),
    )


def _sum_of_earlier(terms: Tensor, panel: Observations) -> Tensor:
    """For each row of (types, rows), the sum over its unit's earlier rows."""
    running = pd.DataFrame(terms.T.cpu().numpy()).groupby(panel.unit.numpy()).cumsum()
    earlier = np.roll(running.to_numpy(), 1, axis=0)
    earlier[panel.first_rows.numpy()] = 0
    return torch.from_numpy(earlier).T.to(terms)
