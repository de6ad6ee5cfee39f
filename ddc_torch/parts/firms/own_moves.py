"""The transition of a firm's own state, from its role and its action to next period's kind."""

import numpy as np
import torch
from torch import Tensor

from ddc_torch.errors import ModelError
from ddc_torch.parts.endogenous_moves import EndogenousMoves
from ddc_torch.parts.firms.formulas import FirmDomain, FirmState
from ddc_torch.parts.firms.industry import is_own
from ddc_torch.parts.firms.space import FirmSpace
from ddc_torch.parts.states import Controlled, Endogenous, Exogenous, Rule, Variable
from ddc_torch.parts.states.properties import name_of, operators_of

_READS_RIVALS = (
    "A firm's Rule may read its own state, its action and the market's variables, but not its "
    "rivals. Firms affect each other only through their payoffs, so put that into the utility."
)


def own_moves(moves: EndogenousMoves, space: FirmSpace) -> np.ndarray:
    """Return the probabilities (actions, roles, kinds, Z or 1), with 0 for a terminal action."""
    table = moves.goes_on[:, None, None, None] * np.ones((1, len(space.roles), space.n_kinds, 1))
    for k, variable in enumerate(filter(is_own, moves.variables)):
        by_position = _next_positions(variable, space.roles[:, k], moves, space)
        table = table * np.moveaxis(by_position[..., space.roles[:-1, k]], -1, 2)
    if table.shape[3] > 1 and not np.array_equal(space.over_hidden(torch.from_numpy(table)), table):
        raise ModelError(
            "A firm's own variables may not move with a hidden one. Let the hidden variable enter "
            "the utility alone."
        )
    return np.asarray(table)


def _next_positions(
    variable: Variable, positions: np.ndarray, moves: EndogenousMoves, space: FirmSpace
) -> np.ndarray:
    """Return one variable's probabilities, (actions or 1, roles, Z or 1, its positions)."""
    name, size = name_of(variable), space.axis(name_of(variable)).size
    matrices = [operator.to_dense().cpu().numpy() for operator in operators_of(variable)]
    if isinstance(variable, Rule):
        return np.asarray(np.eye(size)[_ruled(variable, moves, space)])
    if isinstance(variable, Endogenous):
        after = variable.after(moves.actions)[:, positions, None]
        return np.asarray((matrices[0] if matrices else np.eye(size))[after])
    assert isinstance(variable, Controlled | Exogenous)
    if isinstance(variable, Controlled) and len(matrices) != len(moves.actions):
        raise ModelError(
            f"{name!r} has {len(matrices)} transitions, but there are {len(moves.actions)} "
            "actions. Give one for each, also for a terminal one, where it is not used."
        )
    sizes = tuple(space.axis(given).size for given in variable.given)
    if sizes != variable.given_sizes:
        raise ModelError(
            f"The transition of {name!r} has the leading dimensions {variable.given_sizes}, but "
            f"{list(variable.given)} have {sizes} values. Give one matrix for each combination."
        )
    n_z, block = space.shape[1], np.zeros((1, 1), np.int64)
    states = torch.from_numpy(
        np.arange(len(positions))[:, None] * space.n_faced * n_z + np.arange(n_z)
    )
    for given, count in zip(variable.given, sizes, strict=True):
        block = block * count + space.position(given, states).numpy()
    return np.asarray(np.stack(matrices)[:, block * size + positions[:, None]])


def _ruled(rule: Rule, moves: EndogenousMoves, space: FirmSpace) -> np.ndarray:
    """Return the position that a rule gives, (actions, roles, Z or 1)."""
    domain, usable = (
        _Alone(space, moves.actions, torch.from_numpy(moves.profiles)),
        moves.usable(space),
    )
    everywhere = np.ones((space.shape[0], 1), bool)
    places, usable, _ = np.broadcast_arrays(
        moves.ruled(rule, domain, 0, usable), usable, everywhere
    )
    by_role = (len(moves.actions), len(space.roles), space.n_faced, -1)
    places, usable = places.reshape(by_role), usable.reshape(by_role)
    place = (places * usable).max(2, keepdims=True)
    if (usable & (places != place)).any():
        raise ModelError(_READS_RIVALS)
    return np.asarray(place[:, :, 0])


class _Alone(FirmDomain):
    def _taking(self, x: FirmState, action: int) -> Tensor:
        raise ModelError(_READS_RIVALS)
