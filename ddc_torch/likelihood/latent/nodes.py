"""A panel's rows, once for each hidden value. Each such pair is a *node*.

Tables over the nodes are (..., hidden values, rows), with the rows *packed*: every unit's first,
then the second of all that have one, and so on, longest unit first. One step of a recursion over
time is then one slice, however unbalanced the panel is.
"""

from itertools import accumulate, pairwise

import numpy as np
import torch
from torch import Tensor

from ddc_torch.likelihood.observed.observations import Observations
from ddc_torch.likelihood.observed.sites import picked
from ddc_torch.parts.states.grid import StateSpace
from ddc_torch.support.torch_modes import outside_transforms


class Nodes:
    """The packed order of a panel's rows, and the copies of the panel for each hidden value."""

    @outside_transforms()
    def __init__(self, space: StateSpace, panel: Observations, device: torch.device) -> None:
        unit, self.size, n_rows = panel.unit.numpy(), len(space.hidden_steps), panel.n_rows
        lengths, firsts = np.bincount(unit), panel.first_rows.numpy()
        rank = np.argsort(np.argsort(-lengths, kind="stable"))
        step = np.arange(n_rows) - firsts[unit]
        self.counts: list[int] = np.bincount(step).tolist()
        """The number of rows in each step."""
        self.steps = [slice(*ends) for ends in pairwise(accumulate(self.counts, initial=0))]
        self.place = np.cumsum([0, *self.counts])[step] + rank[unit]
        """The place of each of the panel's rows among the packed ones."""
        self.row = np.empty(n_rows, np.int64)
        self.row[self.place] = np.arange(n_rows)
        self.unit = torch.from_numpy(unit[self.row]).to(device)
        self.previous = torch.from_numpy(self.place[self.row[panel.n_units :] - 1]).to(device)
        """The place of the previous row, for the packed rows after the first step."""
        self.last = torch.from_numpy(self.place[firsts + lengths - 1]).to(device)
        self.copies = _Copies.of(panel, space.hidden_steps, self.place)

    def in_order(self, rows: Tensor) -> Tensor:
        """Reorder the first dimension, from the rows of `copies` to the nodes."""
        return rows.unflatten(0, (self.size, -1))[:, torch.from_numpy(self.row)].flatten(0, 1)

    def unpacked(self, table: Tensor) -> Tensor:
        """Reorder the last dimension, from the packed rows to the panel's order."""
        return table[..., torch.from_numpy(self.place).to(table.device)]

    def by_unit(self, rows: Tensor) -> Tensor:
        """Sum a table (..., packed rows) over each unit's rows."""
        zeros = rows.new_zeros(*rows.shape[:-1], self.counts[0])
        return zeros.scatter_add(-1, self.unit.expand_as(rows), rows)

    def of_rows(self, units: Tensor) -> Tensor:
        """Repeat a table (..., units) for each unit's rows, as (..., packed rows)."""
        return picked(units, self.unit)

    def one_step_back(self, later: Tensor) -> Tensor:
        """Move (..., rows after the first step) to the rows before them. A last row gets 0."""
        zeros = later.new_zeros(*later.shape[:-1], len(self.unit))
        return zeros.scatter_(-1, self.previous.expand_as(later), later)


class _Copies(Observations):
    """The panel for each hidden value in turn. Its rows count towards their nodes."""

    original: Observations

    @staticmethod
    def of(panel: Observations, steps: list[int], place: np.ndarray) -> "_Copies":
        count, order = len(steps), np.arange(len(steps))[:, None]

        def tiled(values: Tensor) -> Tensor:
            return torch.cat([values] * count)

        copies = _Copies(
            torch.from_numpy((order * panel.n_units + panel.unit.numpy()).ravel()),
            tiled(panel.time),
            torch.cat([panel.state + step for step in steps]),
            tiled(panel.action),
            panel.unit_ids,
            panel.row_labels,
            exact={name: tiled(values) for name, values in panel.exact.items()},
            offered=None if panel.offered is None else tiled(panel.offered),
            firm=None if panel.firm is None else tiled(panel.firm),
            outcomes={name: tiled(values) for name, values in panel.outcomes.items()},
        )
        owners = ((order * panel.n_rows + place).ravel(), count * panel.n_rows)
        vars(copies).update(original=panel, owners=owners, n_copies=count)
        return copies

    def allows_jumps(self, variable: str) -> bool:
        return self.original.allows_jumps(variable)

    def locate(self, bad: Tensor) -> tuple[int, str]:
        return self.original.locate(bad.view(self.n_copies, -1).any(0))
