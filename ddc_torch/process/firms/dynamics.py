"""The transition of an industry: of the market's variables, and of each firm's own.

`expect` and `push` move the market's alone. The firms' own moves depend on their choices, and so
`AnonymousRivals` applies them.
"""

import numpy as np
import torch
from torch import Tensor, nn

from ddc_torch.operators import Dense, Operator
from ddc_torch.parts.endogenous_moves import EndogenousMoves
from ddc_torch.parts.firms.own_moves import OwnMoves
from ddc_torch.parts.firms.space import FirmSpace
from ddc_torch.parts.states.estimated_transitions import estimated_in
from ddc_torch.parts.states.properties import is_own
from ddc_torch.process.chains import joined, n_exogenous
from ddc_torch.process.dynamics import Blend, Dynamics
from ddc_torch.process.firms.rivals import AnonymousRivals
from ddc_torch.process.firms.tables import Industry
from ddc_torch.process.trait_classes import TraitClasses
from ddc_torch.support.torch_modes import tracked_tensors


class FirmDynamics(Dynamics):
    """The `operator` moves the market's variables. A firm may end, but no market does."""

    rivals = AnonymousRivals

    def __init__(self, moves: EndogenousMoves, space: FirmSpace) -> None:
        nn.Module.__init__(self)
        self.shape, self.ends = space.shape, bool(moves.terminal)
        market = [variable for variable in moves.variables if not is_own(variable)]
        _, self.operator = joined(market, space, np.zeros((len(moves.actions), 1, 1), int), [])
        self.n_exogenous, own = n_exogenous(market), OwnMoves(moves, space)
        self.traits = TraitClasses.of(market, space)
        is_estimated = bool(estimated_in(own))
        self.own: Operator = own if is_estimated or tracked_tensors(own) else Dense(own.to_dense())
        self.industry = Industry(space, moves.goes_on, is_estimated)
        self.register_buffer("profiles", torch.from_numpy(moves.profiles))

    @property
    def units_end(self) -> bool:
        return False

    @property
    def forgets(self) -> bool:
        return True

    @property
    def own_moves(self) -> Tensor:
        """A firm's chance to be of each kind next, (types or 1, actions, roles, kinds, Z or 1)."""
        kinds = torch.eye(self.own.shape[1], dtype=torch.float64, device=self.profiles.device)
        return (
            self.own(kinds[None]).unflatten(2, (self.n_actions, len(kinds) + 1, -1)).movedim(1, 3)
        )

    def operators(self) -> list[Operator]:
        return [self.operator, *(self.own.parts if isinstance(self.own, OwnMoves) else ())]

    def expect(self, values: Tensor, levels: int | None = None) -> Tensor:
        """Return E[values | z] at each next level, as (..., those and any spare one, 1, Z)."""
        return self.operator(values[..., : self.industry.n_later, :]).unsqueeze(-2)

    def push(self, mass: Tensor) -> Tensor:
        """Move the market's variables, in a mass on next period's levels, (..., L, 1, Z)."""
        return self.operator.adjoint(mass[..., 0, :])

    def blend(self, other: Dynamics, share: float) -> Dynamics:
        assert isinstance(other, FirmDynamics)
        return _FirmBlend(self, other, share)


class _FirmBlend(Blend):
    """The firms' own moves lie between the two transitions too."""

    rivals = AnonymousRivals

    def __init__(self, first: FirmDynamics, second: FirmDynamics, share: float) -> None:
        super().__init__(first, second, share)
        self.industry = first.industry
        self.own_moves = (1 - share) * first.own_moves + share * second.own_moves
