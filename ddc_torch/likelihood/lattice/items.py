"""The rows at which the terms of a lattice's factors are evaluated."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ddc_torch.likelihood.lattice.labels import Ints
from ddc_torch.likelihood.observed.observations import LikelihoodModel, Observations
from ddc_torch.likelihood.terms.direct import KnownDensity, Source
from ddc_torch.likelihood.terms.transitions import ObservedTransitions, entry_table
from ddc_torch.parts.states.estimated_transitions import Estimated


class Items(Observations):
    """One row for each factor of a family. It is its own owner, so terms give one entry each."""

    original: Observations
    family: int
    source_rows: Ints
    """The panel's row whose offers and outcomes each one has, or −1."""

    @staticmethod
    def of(panel: Observations, family: int, rows: Ints, state: Ints, action: Ints) -> "Items":
        """List these states and actions, (items, players), with what the panel's `rows` show."""
        taken, lacking = torch.from_numpy(rows.clip(0)), torch.from_numpy(rows < 0)
        items = Items(
            panel.unit[taken],
            panel.time[taken],
            torch.from_numpy(state),
            torch.from_numpy(action),
            panel.unit_ids,
            panel.row_labels,
            panel.columns,
            exact={name: values[taken] for name, values in panel.exact.items()},
            offered=None if panel.offered is None else panel.offered[taken] | lacking[:, None],
            outcomes={
                n: v[taken].masked_fill(lacking, torch.nan) for n, v in panel.outcomes.items()
            },
        )
        owners = (np.arange(len(rows)), len(rows))
        vars(items).update(original=panel, family=family, source_rows=rows, owners=owners)
        return items

    @property
    def has_alternatives(self) -> bool:
        return True

    @cached_property
    def alternative_to(self) -> np.ndarray:
        return np.where(self.source_rows < 0, self.original.n_rows, self.source_rows)

    @property
    def were_asked(self) -> np.ndarray:
        whole = ~self.original.unseen_actions.any(1)
        return np.asarray(np.append(whole, False)[self.source_rows])

    def allows_jumps(self, variable: str) -> bool:
        return self.original.allows_jumps(variable)

    def locate(self, bad: Tensor) -> tuple[int, str]:
        rows = self.source_rows[bad.numpy()]
        place = self.original.place_among(rows[rows >= 0]) if rows.max() >= 0 else "some period"
        return int(bad.nonzero()[0]), place


def without_telling_outcomes(panel: Observations) -> Observations:
    """Empty an outcome in the rows that lack the action, if it is recorded after some actions only.

    Its presence would tell of the action, and so would its absence, by a rate that is not known.
    """
    outcomes, unseen = dict(panel.outcomes), panel.unseen_actions
    for chosen, lacking in zip(panel.action.numpy().T, unseen.T, strict=True):
        taken = np.bincount(chosen[~lacking]) > 0
        for name, values in outcomes.items() if lacking.any() else ():
            recorded = np.bincount(chosen[~lacking], ~np.isnan(values.numpy()[~lacking])) > 0
            if (taken & ~recorded).any():
                outcomes[name] = values.masked_fill(torch.from_numpy(lacking), torch.nan)
    return replace(panel, outcomes=outcomes) if outcomes and unseen.any() else panel


def report_sources(model: LikelihoodModel, choices: Items) -> Iterator[Source]:
    """Yield the source for the reported actions given the true ones, if reports can be wrong."""
    if (misreport := model.declaration.misreport) is None:
        return
    panel, rows = choices.original, choices.source_rows
    item, player = np.nonzero(~panel.unseen_actions[rows] & (rows >= 0)[:, None])
    true, reported = choices.action.numpy()[item, player], panel.action.numpy()[rows[item], player]
    if not len(item):
        return
    entries = entry_table(model, misreport).toarray()[true, reported]
    if isinstance(misreport, Estimated):
        yield ObservedTransitions(model, choices, "misreport", misreport, item, entries - 1)
    else:
        yield KnownDensity(choices, item, np.log(entries), model.origin.device)
