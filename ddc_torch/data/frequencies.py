"""Frequency weights: panels in which one listed unit stands for several identical ones."""

from dataclasses import replace

import numpy as np
import pandas as pd
import torch

from ddc_torch.data.panel import Panel
from ddc_torch.support.memory_limits import require_memory

_BY_CHANCE = 0.01
"""The most often that a sample with whole survey weights may be taken for a table of counts."""


def recounted(panel: Panel, counts: np.ndarray) -> Panel:
    """Return the panel with these frequencies, and without the units whose count is zero."""
    return replace(panel.select(counts > 0), frequency=torch.from_numpy(counts[counts > 0]))


def written_out(panel: Panel, job: str, remedy: str) -> Panel:
    """List each unit as often as its frequency says. `job` names the work that needs this."""
    if panel.frequency is None:
        return panel
    require_memory(12 * panel.n_observations, f"{job} of {panel.sample_size:,} units", remedy)
    repeated = panel.select(torch.repeat_interleave(panel.frequency))
    return replace(repeated, frequency=None, unit_ids=pd.RangeIndex(repeated.n_units, name="unit"))


def has_whole_weights(panel: Panel) -> bool:
    """Return whether the weights could be counts of identical units."""
    if panel.weight is None or panel.frequency is not None:
        return False
    return bool((panel.weight.frac() == 0).all() & (panel.weight > 1).any())


def looks_counted(panel: Panel, by_chance: float = _BY_CHANCE) -> bool:
    """Return whether the weights are whole, and identical units seem to have been merged.

    Two sampled units that agree in all but their last choice often agree in that too. A panel
    with many such pairs, and no two equal units, is therefore a table of counts. A sample looks
    so with a probability of at most `by_chance`.
    """
    if not has_whole_weights(panel):
        return False
    actions = panel.action.numpy()
    if len(np.unique(_histories(panel, actions))) < panel.n_units:
        return False
    without_last = actions.copy()
    without_last[np.append(panel.first_rows.numpy()[1:], panel.n_rows) - 1] = -1
    near_pairs = panel.n_units - len(np.unique(_histories(panel, without_last)))
    n_profiles = len(np.unique(actions, axis=0))
    return bool((1 - 1 / n_profiles) ** near_pairs < by_chance)


def _histories(panel: Panel, actions: np.ndarray) -> np.ndarray:
    """Hash all that is observed of each unit, with these actions in place of its own."""
    tensors = [panel.time, panel.state, *panel.exact.values(), *panel.outcomes.values()]
    tensors += [values[panel.unit] for values in panel.covariates.values()]
    tensors += [] if panel.offered is None else [*panel.offered.T]
    tensors += [] if panel.net_only is None else [panel.net_only]
    tensors += [] if panel.unseen is None else [*panel.unseen.T]
    columns = [*actions.T, *(tensor.numpy() for tensor in tensors)]
    rows = pd.util.hash_pandas_object(pd.DataFrame(dict(enumerate(columns))), index=False)
    return np.add.reduceat(rows.to_numpy(), panel.first_rows.numpy())
