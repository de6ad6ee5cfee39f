"""The states of an industry of anonymous firms, as one firm sees them.

A *kind* is a combination of a firm's own variables. A firm's *role* is its kind if it is an
incumbent, and one further role is that of a potential entrant. A level l is a role with the number
of other incumbents of each kind, and z holds the market's variables.

A *structure* is the number of all incumbents of each kind. Several levels belong to one structure,
and the first of them stands for it wherever the market is meant and not a firm.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ddc_torch.errors import ModelError
from ddc_torch.parts.argument_checks import distinct_names, find_name
from ddc_torch.parts.firms.counts import Counts
from ddc_torch.parts.firms.industry import RESERVED, Firms, require_suitable
from ddc_torch.parts.states import Axis, Endogenous, LaggedAction, Variable
from ddc_torch.parts.states.grid import StateSpace
from ddc_torch.parts.states.properties import is_own
from ddc_torch.support.device_transfers import constant_on
from ddc_torch.support.memory_limits import require_memory
from ddc_torch.support.torch_modes import outside_transforms

_MOST_KINDS = 10_000


class FirmSpace(StateSpace):
    """The numbering of those states. Its tables are NumPy arrays, and are built when first read."""

    def __init__(
        self,
        firms: Firms,
        variables: Sequence[Variable],
        actions: Sequence[str],
        terminal: Sequence[str],
    ) -> None:
        super().__init__([variable for variable in variables if not is_own(variable)], actions, 1)
        require_suitable(firms, variables, terminal)
        self.firms, self.market_axes = firms, self.axes
        own = [variable for variable in variables if is_own(variable)]
        self.own_axes = [
            v.axis(v.name, actions) if isinstance(v, Endogenous) else v.axes[0] for v in own
        ]
        for axis in (axis for axis in (*self.own_axes, *self.axes) if axis.name in RESERVED):
            raise ModelError(f"x.{axis.name} is given by ddc.Firms. Rename that state variable.")
        kinds = _kinds(own, self.own_axes, [k for k, a in enumerate(actions) if a not in terminal])
        self.roles = np.array([*kinds, _entrant_positions(firms.at, self.own_axes)], np.int64)
        """Each role's positions on the own variables' grids, (kinds + 1, own variables)."""
        self.n_kinds, self.counts = len(kinds), Counts(len(kinds), firms.most)
        """The structures. Those with room for one more firm are also what a firm can face."""
        self.n_faced = self.counts.up_to(firms.most - 1)
        self.rival_axes = [Axis(self._name("rivals", kind), firms.most) for kind in kinds]
        self.kind_axes = [Axis(self._name("firms", kind), firms.most + 1) for kind in kinds]
        """The numbers of all incumbents of each kind, which can be read like the `axes`."""
        self._counting = {
            axis.name: axis for axis in (Axis("firms", firms.most + 1), *self.kind_axes)
        }
        self.axes = [Axis("entrant", 2), *self.own_axes, *self.rival_axes, *self.market_axes]
        self.names = distinct_names([axis.name for axis in self.axes], "state variables")
        self.n_endogenous = len(self.axes) - len(self.market_axes)
        self.shape = (len(self.roles) * self.n_faced, self.shape[1])
        self.size = math.prod(self.shape)

    def require_room(
        self, n_actions: int, n_types: int, n_vectors: int, device: torch.device | None = None
    ) -> None:
        """Refuse a job that holds the rivals' moves and `n_vectors` further arrays of states."""
        half, rest = (
            self.counts.up_to(n) for n in (self.firms.most // 2, (self.firms.most - 1) // 2)
        )
        stages = Counts(self.n_kinds + 1, self.firms.most // 2).size
        per_state = 2 * stages + (4 + 2 * n_actions) * half + 3 * self.firms.most * len(self.roles)
        per_state = n_types * (per_state + 5 * n_actions) + n_vectors
        sums = (
            half * (half + rest) * (2 * self.n_kinds + len(self.roles) * n_actions * self.shape[1])
        )
        job = f"An industry of {self.firms.most:,} firms, with {min(self.size, 10**100):,} states"
        remedy = "Lower most, or give the firms' own variables and the market's fewer values."
        require_memory(float(min(self.size * per_state + sums, 10**200)), job, remedy, device)

    @property
    def entrant_role(self) -> int:
        """The role of a potential entrant, which follows the incumbents' kinds."""
        return self.n_kinds

    @cached_property
    def choosers(self) -> np.ndarray:
        """How many firms of each role choose in each structure, (structures, roles)."""
        room = self.firms.most - self.counts.table.sum(1)
        return np.column_stack([self.counts.table, room.clip(max=self.firms.entrants)])

    @cached_property
    def structure(self) -> np.ndarray:
        """The structure that each level belongs to, (L,)."""
        itself = np.eye(len(self.roles), self.n_kinds, dtype=np.int64)[:, None]
        return self.counts.number(self.counts.table[: self.n_faced] + itself).ravel()

    @cached_property
    def role(self) -> np.ndarray:
        """The role at each level, (L,)."""
        return np.arange(self.shape[0]) // self.n_faced

    @cached_property
    def level_of(self) -> np.ndarray:
        """The level of each role in each structure, or −1 if it has none, (structures, roles)."""
        table = np.full(self.choosers.shape, -1)
        table[self.structure, self.role] = np.arange(self.shape[0])
        return table

    @cached_property
    def first_level(self) -> np.ndarray:
        """The level that stands for each structure. An empty market's is that of an entrant."""
        return np.asarray(np.where(self.level_of < 0, self.shape[0], self.level_of).min(1))

    @cached_property
    def rivals(self) -> np.ndarray:
        """How many other firms of each role choose at each level, (L, roles)."""
        itself = np.eye(len(self.roles), dtype=np.int64)[self.role]
        return np.asarray((self.choosers[self.structure] - itself).clip(0))

    def kind_of(self, positions: np.ndarray) -> np.ndarray:
        """Return the kinds with these own positions (..., own variables), or −1 where none has."""
        sizes = [axis.size for axis in self.own_axes]
        strides = np.array([math.prod(sizes[k + 1 :]) for k in range(len(sizes))], np.int64)
        table = np.full(math.prod(sizes), -1)
        table[self.roles[:-1] @ strides] = np.arange(self.n_kinds)
        return np.asarray(table[positions @ strides])

    @property
    def unit_axes(self) -> list[Axis]:
        return [*self.kind_axes, *self.market_axes]

    @property
    def role_names(self) -> list[str]:
        """The variables in which the firms of one market differ."""
        return ["entrant", *(axis.name for axis in self.own_axes)]

    def axis(self, name: str) -> Axis:
        return self._counting.get(name) or super().axis(name)

    def stride(self, name: str) -> int:
        """The firms' variables have no stride of their own, and lie beyond all of the market's."""
        return self.shape[1] if self._in_l(name) else super().stride(name)

    def market_state(self, state: Tensor) -> Tensor:
        level, z = state // self.shape[1], state % self.shape[1]
        return constant_on(self._columns["first"], state.device)[level] * self.shape[1] + z

    def position(self, name: str, state: Tensor) -> Tensor:
        if not self._in_l(name):
            return super().position(name, state)
        return constant_on(self._columns[f"of {name}"], state.device)[state // self.shape[1]]

    def count(self, name: str, state: Tensor) -> Tensor:
        """Return the potential "entrants", or the other "choosers", in each of these states."""
        return constant_on(self._columns[name], state.device)[state // self.shape[1]].double()

    def encode(self, positions: Mapping[str, Tensor]) -> Tensor:
        table = np.stack(np.broadcast_arrays(*(positions[n].numpy() for n in self.names)), -1)
        entrant, own, rivals, market = np.split(
            table, [1, 1 + len(self.own_axes), self.n_endogenous], -1
        )
        as_entrant = np.where((own == self.roles[-1]).all(-1), self.entrant_role, -1)
        role = np.where(entrant[..., 0] > 0, as_entrant, self.kind_of(own))
        exists = (role >= 0) & (rivals.sum(-1) < self.firms.most)
        level = role * self.n_faced + self.counts.number(rivals * exists[..., None])
        z = market @ np.array([self.stride(axis.name) for axis in self.market_axes], np.int64)
        return torch.from_numpy(np.where(exists, level * self.shape[1] + z, -1))

    @cached_property
    def signature(self) -> str:
        at = "".join(f".{position}" for position in self.roles[-1])
        return f"{super().signature}+{self.firms.entrants}{at}.{self.n_kinds}"

    @cached_property
    @outside_transforms()
    def _columns(self) -> dict[str, Tensor]:
        """What is read at each level, with the positions of the variables."""
        is_entrant, choosers = self.role == self.entrant_role, self.choosers[self.structure]
        positions = np.column_stack([is_entrant, self.roles[self.role], self.rivals[:, :-1]])
        columns = {
            f"of {name}": column for name, column in zip(self.names, positions.T, strict=False)
        }
        columns |= {f"of {a.name}": n for a, n in zip(self.kind_axes, choosers.T, strict=False)}
        columns |= {"of firms": choosers[:, :-1].sum(1), "entrants": choosers[:, -1]}
        columns |= {"choosers": self.rivals.sum(1), "first": self.first_level[self.structure]}
        return {name: torch.from_numpy(column.copy()) for name, column in columns.items()}

    def _in_l(self, name: str) -> bool:
        return name in self._counting or super()._in_l(name)

    def _name(self, counted: str, kind: Sequence[int]) -> str:
        pairs = zip(self.own_axes, kind, strict=True)
        shown = (a.labels[k] if a.labels else f"{a.values[k]:.10g}" for a, k in pairs)
        return "_".join([counted, *shown])


def _kinds(
    variables: Sequence[Variable], axes: Sequence[Axis], going_on: Sequence[int]
) -> list[tuple[int, ...]]:
    """List the own positions that an incumbent can have. Its last action was not terminal."""
    if not going_on:
        raise ModelError("Every action is terminal, so no firm could last. Add one that is not.")
    pairs = zip(variables, axes, strict=True)
    positions = [going_on if isinstance(v, LaggedAction) else range(a.size) for v, a in pairs]
    if (count := math.prod(map(len, positions))) > _MOST_KINDS:
        raise ModelError(
            f"A firm's own variables have {count:,} combinations, and the rivals are counted in "
            "each of them. Give them far fewer values."
        )
    return list(itertools.product(*positions))


def _entrant_positions(at: object, axes: Sequence[Axis]) -> list[int]:
    """Read the argument `at`, which may be a bare value if firms have one variable of their own."""
    names = [axis.name for axis in axes]
    if at is not None and not names:
        raise ModelError(
            "at gives an entrant's own state, but no variable is a firm's own. Declare one with "
            "each_player=True, or leave at out."
        )
    if at is not None and not isinstance(at, Mapping) and len(names) > 1:
        raise ModelError(f"at is {at!r}. Give {{variable: value}} for some of {names}.")
    values = at if isinstance(at, Mapping) else {} if at is None else {names[0]: at}
    positions = [0] * len(names)
    for name, value in values.items():
        k = find_name(name, names, "own variable")
        if (places := axes[k].places(value, "at")).size != 1:
            raise ModelError(f"at gives {name!r} several values. Give it one.")
        positions[k] = int(places.item())
    return positions
