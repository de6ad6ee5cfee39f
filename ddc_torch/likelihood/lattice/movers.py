"""The state variables one at a time, as the lattice moves them.

A node's state is a *key*, with one digit for each variable. After a choice, a random variable's
digit is the row of its transition, which holds all that its move depends on. Its move then
replaces that digit by the new position, so the variables can move in any order.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.sparse
import torch

from ddc_torch.errors import SizeError
from ddc_torch.likelihood.lattice.labels import Ints, Mask, ranges
from ddc_torch.likelihood.lattice.timeline import Timeline
from ddc_torch.likelihood.observed.observations import LikelihoodModel
from ddc_torch.likelihood.terms.transitions import entry_table
from ddc_torch.operators import Operator
from ddc_torch.parts.states import Controlled, Exogenous
from ddc_torch.parts.states.axis import Axis
from ddc_torch.parts.states.estimated_transitions import Estimated
from ddc_torch.parts.states.properties import name_of, operators_of
from ddc_torch.process.players import own_copy


class Mover:
    """One variable, or several that move together. Without `operators` it moves for certain."""

    stride: int

    def __init__(
        self,
        model: LikelihoodModel,
        axes: Sequence[Axis],
        operators: Sequence[Operator],
        given: Sequence[str] = (),
    ) -> None:
        self.model, self.axes, self.operators, space = model, axes, operators, model.space
        self.name, self.sizes = axes[0].name, [axis.size for axis in axes]
        self.given, self.size = [*map(space.axis, given)], math.prod(self.sizes)
        self.columns = [space.names.index(axis.name) for axis in axes]
        self.is_endogenous = self.columns[0] < space.n_endogenous
        owner = space.owner(self.name)
        stem, self.player = (owner[0] if owner else self.name), (owner[1] if owner else None)
        self.resting = None if space.exits is None else space.exits.resting.get(stem)
        """Where it rests once its player is gone, to which the last row of `table` leads."""
        self.radix = max(self.size, sum(operator.shape[0] for operator in operators) + 1)
        self.is_estimated = any(isinstance(operator, Estimated) for operator in operators)
        self.is_chosen = self.is_endogenous or len(operators) > 1 or self.resting is not None
        self.is_autonomous = not (self.is_chosen or self.given or self.is_estimated)
        """Whether its moves have known probabilities, whatever else happens."""

    def digit(self, key: Ints) -> Ints:
        """Read its digit of each key."""
        return key // self.stride % self.radix

    def with_digit(self, key: Ints, digit: Ints) -> Ints:
        """Return the keys with that digit replaced."""
        return key + (digit - self.digit(key)) * self.stride

    def position(self, seen: Ints) -> Ints:
        """Return its position from all axes' in some periods, or −1 where one is not seen."""
        places = seen[:, self.columns]
        return np.where(
            (places >= 0).all(1), np.ravel_multi_index(places.T, self.sizes, "clip"), -1
        )  # type: ignore[arg-type]

    def fits(self, position: Ints, seen: Ints) -> Mask:
        """Mark the positions that agree with what is seen of its own axes."""
        places = np.stack(np.unravel_index(position, self.sizes), 1)
        return np.asarray(((seen < 0) | (places == seen)).all(1))

    def is_shown(self, timeline: Timeline) -> Mask:
        """Mark the periods whose move is seen in full and has a known probability, or is a jump.

        The likelihood leaves such a move out, as it does in a complete panel.
        """
        arrived = np.roll(self.position(timeline.seen) >= 0, -1)
        panel = timeline.panel
        if self.is_estimated:
            return np.zeros_like(arrived)
        if panel.allows_jumps(self.name) or any(axis.name in panel.exact for axis in self.axes):
            return arrived
        causes = [*self.columns, *(self.model.space.names.index(a.name) for a in self.given)]
        is_seen = (timeline.seen[:, causes] >= 0).all(1)
        if self.is_chosen:
            is_seen &= (timeline.action >= 0).all(1) & (timeline.is_known | bool(self.operators))
        return np.asarray(arrived & is_seen)

    @cached_property
    def table(self) -> scipy.sparse.csr_array:
        """The `entry_table` of each of its operators, one below the other."""
        rest = scipy.sparse.csr_array(([1.0], ([0], [self.resting or 0])), (1, self.size))
        tables = [entry_table(self.model, operator) for operator in self.operators]
        return scipy.sparse.csr_array(scipy.sparse.vstack([*tables, rest], dtype=float))

    def moves_from(self, rows: Ints) -> tuple[Ints, Ints, np.ndarray]:
        """List all moves from these rows: each one's place among them, its end and its entry."""
        table = self.table
        entries, owner = ranges(table.indptr[rows], np.diff(table.indptr)[rows])
        return owner, table.indices[entries].astype(np.int64), table.data[entries]

    def operator_of(self, rows: Ints) -> Ints:
        """Return the number of each row's operator. The row of rest has the next one."""
        return rows // self.operators[0].shape[0]


class Movers(list[Mover]):
    """All of a model's variables, and the keys that hold their digits."""

    def __init__(self, model: LikelihoodModel) -> None:
        self.space, self.moves = space, moves = model.space, model.declaration.moves()
        shocks = dict(moves.shocks(space))
        for axis in space.axes[: space.n_endogenous]:
            shock = shocks.get(axis.name)
            self.append(Mover(model, [axis], [] if shock is None else [shock]))
        for chain in model.declaration.states:
            if isinstance(chain, Controlled | Exogenous):
                players = range(model.n_players) if name_of(chain) in space.per_player else ()
                for each in [own_copy(chain, space, player) for player in players] or [chain]:
                    self.append(Mover(model, each.axes, operators_of(each), each.given))
        stride = 1
        for mover in reversed(self):
            mover.stride, stride = stride, stride * mover.radix
        if stride > 2**62:
            raise SizeError("The variables' moves have over 2⁶² combinations. Use fewer variables.")
        self._post = moves.post(space)
        self.rules_read_chains = self._post.shape[2] > 1

    def states(self, key: Ints) -> Ints:
        """Return the number of each key's state, or −1 if the model does not list it."""
        positions: dict[str, torch.Tensor] = {}
        for mover in self:
            places = np.unravel_index(mover.digit(key), mover.sizes)
            positions |= {
                a.name: torch.from_numpy(p) for a, p in zip(mover.axes, places, strict=True)
            }
        return self.space.encode(positions).expand(len(key)).numpy()

    def keys(self, states: Ints) -> Ints:
        """Return each state's key."""
        numbers = torch.from_numpy(states)
        seen = np.stack([self.space.position(n, numbers).numpy() for n in self.space.names], 1)
        return sum((m.position(seen) * m.stride for m in self), np.zeros_like(states))

    def after(self, states: Ints, profiles: Ints) -> Ints:
        """Return the key that follows each state and action profile, before chance has moved."""
        space, post, numbers = self.space, self._post, torch.from_numpy(states)
        level, z = np.divmod(states, space.shape[1])
        code, key = post[profiles, level % post.shape[1], z % post.shape[2]], np.zeros_like(states)
        for mover in self:
            if mover.is_endogenous:
                row = code // space.level_stride(mover.name) % mover.size
            else:
                is_players = mover.player is not None
                row = self.moves.profiles[mover.player, profiles] if is_players else profiles
                row = row % len(mover.operators)
                for axis in (*mover.given, *mover.axes):
                    row = row * axis.size + space.position(axis.name, numbers).numpy()
            if mover.operators and mover.resting is not None:
                row = np.where(self.moves.leaves[mover.player, profiles], mover.radix - 1, row)
            key += row * mover.stride
        return key
