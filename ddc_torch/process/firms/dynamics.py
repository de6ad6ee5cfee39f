"""The transition of an industry, less what the rivals do, which `AnonymousRivals` averages over."""

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from ddc_torch.parts.endogenous_moves import EndogenousMoves
from ddc_torch.parts.firms.industry import is_own
from ddc_torch.parts.firms.own_moves import own_moves
from ddc_torch.parts.firms.space import FirmSpace
from ddc_torch.process.chains import joined, n_exogenous
from ddc_torch.process.dynamics import Blend, Dynamics
from ddc_torch.process.firms.rivals import AnonymousRivals
from ddc_torch.process.firms.tables import Industry


class FirmDynamics(Dynamics):
    """The `operator` moves the market's variables alone. A firm may end, but no market does."""

    rivals = AnonymousRivals
    moves: Tensor
    """A firm's chance to be of each kind next period, (actions, roles, kinds, Z or 1)."""

    def __init__(self, moves: EndogenousMoves, space: FirmSpace) -> None:
        nn.Module.__init__(self)
        self.shape, self.ends = space.shape, bool(moves.terminal)
        market = [variable for variable in moves.variables if not is_own(variable)]
        _, self.operator = joined(market, space, np.zeros((len(moves.actions), 1, 1), int), [])
        self.n_exogenous, self.going = n_exogenous(market), np.flatnonzero(moves.goes_on).tolist()
        self.industry = Industry(space, len(moves.actions))
        self.register_buffer("profiles", torch.from_numpy(moves.profiles))
        self.register_buffer("moves", torch.from_numpy(own_moves(moves, space)))

    @property
    def units_end(self) -> bool:
        return False

    @property
    def forgets(self) -> bool:
        return True

    def expect(self, values: Tensor, levels: int | None = None) -> Tensor:
        """Return E[values | own action, role, rivals' next counts, z], as (..., those, 1, Z)."""
        industry, moves = self.industry, self.moves.to(values.dtype)
        incumbents = self.operator(values[..., : -industry.n_faced, :])
        by_kind = incumbents.unflatten(-2, (-1, industry.n_faced))
        if moves.shape[3] == 1:
            expected = (moves[..., 0].flatten(0, 1) @ by_kind.flatten(-2)).flatten(-2)
        else:
            expected = torch.einsum("arjz,...jnz->...arnz", moves, by_kind).flatten(-4)
        expected = expected.unflatten(-1, (-1, 1, self.shape[1]))
        # The width tells this from a payoff by tallies of the rivals' actions.
        is_alike = self.shape[0] == industry.actions.sizes[-1]
        return pad(expected, (0, 0, 0, 0, 0, 1)) if is_alike else expected

    def push(self, mass: Tensor) -> Tensor:
        """Move the market's variables, in a mass on next period's levels, (..., L, 1, Z)."""
        return self.operator.adjoint(mass[..., 0, :])

    def blend(self, other: Dynamics, share: float) -> Dynamics:
        assert isinstance(other, FirmDynamics)
        return _FirmBlend(self, other, share)


class _FirmBlend(Blend):
    """The rivals' own moves lie between the two transitions too."""

    rivals = AnonymousRivals

    def __init__(self, first: FirmDynamics, second: FirmDynamics, share: float) -> None:
        super().__init__(first, second, share)
        self.industry, self.going = first.industry, first.going
        self.moves = (1 - share) * first.moves + share * second.moves
