"""What the likelihood reads of a `Panel` and of a `Model`, which stand in later layers."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar, Protocol

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ddc_torch.parts.continuous.cloud import Cloud
from ddc_torch.parts.declaration import Declaration
from ddc_torch.parts.parameters.constraints import Constraints
from ddc_torch.parts.states.grid import StateSpace
from ddc_torch.parts.utility.flow_utility import Utility
from ddc_torch.process.shock_inputs import ShockInputs
from ddc_torch.shocks import Shocks
from ddc_torch.support.immutable import Unchanging
from ddc_torch.support.torch_modes import underlying


class LikelihoodModel(Protocol):
    """What the likelihood reads of a model, which leaves out its θ and its dynamics."""

    declaration: Declaration
    names: tuple[str, ...]
    constraints: Constraints
    motion_columns: tuple[int, ...]
    has_moved_hidden: bool
    space: StateSpace
    cloud: Cloud | None
    actions: tuple[str, ...]
    n_players: int
    allowed: Tensor | None
    origin: Tensor
    type_covariates: tuple[str, ...]

    @property
    def n_types(self) -> int: ...

    @property
    def is_game(self) -> bool: ...

    @property
    def is_mixture(self) -> bool: ...

    @property
    def shocks(self) -> Shocks: ...

    def shock_inputs(self, states: Tensor, exact: Mapping[str, Tensor]) -> ShockInputs: ...

    def allowed_at(self, states: Tensor, exact: Mapping[str, Tensor]) -> Tensor | None: ...

    def flow_at(self, states: Tensor, exact: Mapping[str, Tensor]) -> Utility: ...


@dataclass(eq=False, repr=False)
class Observations(Unchanging):
    """A panel's rows, sorted by unit and period, on the CPU."""

    stays_on_cpu: ClassVar[bool] = True

    unit: Tensor
    """Each row's unit, counting from 0."""
    time: Tensor
    """The period in which each row was observed."""
    state: Tensor
    """The number of each row's state on the grid."""
    action: Tensor
    """Each row's action numbers, (rows, players)."""
    unit_ids: pd.Index
    """The user's id of each unit."""
    row_labels: pd.Index
    """Each row's label in the user's frame."""
    columns: Mapping[str, str] = field(default_factory=dict)
    """The user's names for "unit", "time", "state", "action 0", …"""
    exact: Mapping[str, Tensor] = field(default_factory=dict)
    """The observed values of variables that lie between grid points."""
    covariates: Mapping[str, Tensor] = field(default_factory=dict)
    """The covariates by name, each with one value for each unit."""
    grid: str | None = None
    """The signature of the state space that numbered the states, if a model's did."""
    true_types: Tensor | None = None
    """Each unit's type, in a simulated panel."""
    offered: Tensor | None = field(default=None, kw_only=True)
    """Which actions were on offer in each row, (rows, players × actions), unless all were."""
    outcomes: Mapping[str, Tensor] = field(default_factory=dict, kw_only=True)
    """What is observed beside the choices: a float64 for each row, and NaN where it is missing."""
    weight: Tensor | None = field(default=None, kw_only=True)
    """Each unit's survey weight, unless all have 1. Means and sums take `full_weight`."""
    frequency: Tensor | None = field(default=None, kw_only=True)
    """How many identical units were observed for each one that is listed, unless just one."""
    cluster: Tensor | None = field(default=None, kw_only=True)
    """Each unit's cluster, counting from 0 with none empty, unless units are independent."""

    true_hidden: Mapping[str, Tensor] = field(default_factory=dict, kw_only=True)
    """In a simulated panel, each hidden variable's place on its grid in each row."""

    true_actions: Tensor | None = field(default=None, kw_only=True)
    """In a simulated panel whose `action` holds reports, the actions that were taken."""

    firm: Tensor | None = field(default=None, kw_only=True)
    """In markets of anonymous firms, the number of each row's firm, or −1 if it has none.

    Each firm's choice is then a row, also a potential entrant's, so a unit's periods are repeated.
    """
    net_only: Tensor | None = field(default=None, kw_only=True)
    """The rows of periods in which only the change of the number of firms was seen, unless none is.

    They hold the way to it with the fewest exits and entries, and the likelihood sums over all.
    """

    unseen: Tensor | None = field(default=None, kw_only=True)
    """Which cells the data lack, (rows, the model's axes + players), unless they lack none.

    `state` and `action` hold placeholders there. A hidden variable is never marked.
    """
    missing: str | None = field(default=None, kw_only=True)
    """Whether to "integrate" over all gaps in time, or to "skip" them, whatever the model is."""

    n_copies: ClassVar[int] = 1
    """How many times over it holds a panel's rows."""

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update({"outcomes": {}, "true_hidden": {}, "missing": "skip"} | state)

    @cached_property
    def owners(self) -> tuple[np.ndarray, int]:
        """The unit or node that each row's densities are summed into, and how many there are."""
        return self.unit.numpy(), self.n_units

    @property
    def has_alternatives(self) -> bool:
        """Whether several of its rows are ways to complete one row of a panel."""
        return self.n_copies > 1

    @cached_property
    def alternative_to(self) -> np.ndarray:
        """The number of the panel's row that each one completes."""
        return np.arange(self.n_rows) % (self.n_rows // self.n_copies)

    @property
    def were_asked(self) -> np.ndarray:
        """Whether each row is so complete that an empty outcome in it is one that did not exist."""
        return np.ones(self.n_rows, bool)

    def in_some_alternative(self, marks: np.ndarray) -> np.ndarray:
        """Mark all ways to complete a row if one of them is marked."""
        return np.asarray(np.bincount(self.alternative_to, marks)[self.alternative_to] > 0)

    @property
    def n_units(self) -> int:
        """The number of units that are listed, each once whatever its frequency."""
        return len(self.unit_ids)

    @property
    def n_rows(self) -> int:
        """The number of rows, one for each listed unit and period."""
        return len(self.unit)

    @cached_property
    def sample_size(self) -> int:
        """N, the number of units that were observed: each counts as often as its frequency says."""
        return self.n_units if self.frequency is None else int(self.frequency.sum())

    @cached_property
    def n_observations(self) -> int:
        """The number of unit-periods of those N units."""
        return self.n_rows if self.frequency is None else int(self.frequency[self.unit].sum())

    @property
    def n_choices(self) -> int:
        """The number of choices of all players in those unit-periods."""
        return self.n_observations * self.action.shape[1]

    @property
    def n_clusters(self) -> int:
        """The number of independent groups of units."""
        return self.sample_size if self.cluster is None else int(self.cluster.max()) + 1

    @property
    def full_weight(self) -> Tensor | None:
        """How often each unit counts in the likelihood: its weight times its frequency."""
        if self.frequency is None:
            return self.weight
        return self.frequency.double() if self.weight is None else self.weight * self.frequency

    @cached_property
    def mean_weight(self) -> float:
        """The mean survey weight of the N units.

        The estimator divides the weights by it, so this turns its log-likelihood into theirs.
        """
        if self.weight is None:
            return 1.0
        if self.frequency is None:
            return float(underlying(self.weight.mean()))
        return float(underlying((self.weight * self.frequency).sum())) / self.sample_size

    def allows_jumps(self, variable: str) -> bool:
        """Whether the user has accepted moves of it that the model cannot make."""
        return False

    @cached_property
    def first_rows(self) -> Tensor:
        """The row of each unit's first period."""
        lengths = torch.bincount(self.unit)
        return underlying(lengths.cumsum(0) - lengths)

    @property
    def unseen_states(self) -> np.ndarray:
        """Whether each row lacks some variable's value."""
        if self.unseen is None:
            return np.zeros(self.n_rows, bool)
        return np.asarray(self.unseen.numpy()[:, : -self.action.shape[1]].any(1))

    @property
    def unseen_actions(self) -> np.ndarray:
        """Whether each row lacks each player's action, (rows, players)."""
        if self.unseen is None:
            return np.zeros(self.action.shape, bool)
        return self.unseen.numpy()[:, -self.action.shape[1] :]

    @cached_property
    def first_known_rows(self) -> np.ndarray:
        """Each unit's first row that lacks no variable's value, or −1 if it has none."""
        first, rows = np.full(self.n_units, -1), np.flatnonzero(~self.unseen_states)[::-1]
        first[self.unit.numpy()[rows]] = rows
        return first

    def column(self, role: str) -> str:
        """Return the user's name for the column that has this role."""
        return self.columns.get(role, "action" if role == "action 0" else role)

    def locate(self, bad: Tensor) -> tuple[int, str]:
        """Return the first marked row, and its place in the user's terms."""
        row, count = int(bad.nonzero()[0]), int(bad.sum())
        return row, self.place(row, f"; {count:,} such rows" if count > 1 else "")

    def place_among(self, rows: Tensor | np.ndarray) -> str:
        """Describe the first of these rows, which are given by their numbers, and their count."""
        bad = torch.zeros_like(self.state, dtype=torch.bool)
        bad[rows] = True
        return self.locate(bad)[1]

    def place(self, row: int, remark: str = "") -> str:
        """Describe a row by the user's labels, for a message."""
        noun = "line" if self.row_labels.name == "line" else "row"
        unit = self.unit_ids[int(self.unit[row])]
        return f"{noun} {self.row_labels[row]} ({self.column('unit')} {unit}{remark})"
