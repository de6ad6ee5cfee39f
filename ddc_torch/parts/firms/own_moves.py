"""The transition of a firm's own state, from its role and its action to next period's kind."""

from functools import reduce

import numpy as np
import torch
from torch import Tensor

from ddc_torch.errors import ModelError
from ddc_torch.operators import Dense, Identity, Operator, Stack
from ddc_torch.operators.composite import Composite
from ddc_torch.parts.endogenous_moves import EndogenousMoves
from ddc_torch.parts.firms.formulas import FirmDomain, FirmState
from ddc_torch.parts.firms.space import FirmSpace
from ddc_torch.parts.states import Controlled, Endogenous, Exogenous, Rule, Variable
from ddc_torch.parts.states.properties import is_own, name_of, operators_of

_READS_RIVALS = (
    "A firm's Rule may read its own state, its action and the market's variables, but not its "
    "rivals. Firms affect each other only through their payoffs, so put that into the utility."
)


class OwnMoves(Composite):
    """The chance of each kind, in a row for each (action, role, z or 1). Terminal actions have 0.

    It is a product of one entry of each part, which is the transition of one own variable.
    """

    goes_on: Tensor
    rows: Tensor
    """Each part's row, (parts, actions, roles, Z or 1)."""
    columns: Tensor
    """Each part's column, (parts, kinds)."""

    def __init__(self, moves: EndogenousMoves, space: FirmSpace) -> None:
        own = enumerate(filter(is_own, moves.variables))
        laws = [_law(variable, space.roles[:, k], moves, space) for k, variable in own]
        laws.append((Identity(1), np.zeros((len(moves.actions), len(space.roles), 1), np.int64)))
        super().__init__([operator for operator, _ in laws])
        rows = np.stack(np.broadcast_arrays(*(rows for _, rows in laws)))
        if not np.array_equal(
            space.over_hidden(torch.from_numpy(rows)) if rows.shape[3] > 1 else rows, rows
        ):
            raise ModelError(
                "A firm's own variables may not move with a hidden one. Let the hidden variable "
                "enter the utility alone."
            )
        self.shape = (rows[0].size, space.n_kinds)
        tables = {"rows": rows, "goes_on": moves.goes_on[:, None, None, None]}
        tables["columns"] = np.pad(space.roles[:-1].T, ((0, 1), (0, 0)))
        for name, table in tables.items():
            self.register_buffer(name, torch.from_numpy(np.ascontiguousarray(table)), False)

    def to_dense(self) -> Tensor:
        factors = zip(self.parts, self.rows, self.columns, strict=True)
        entries = (part.to_dense()[:, columns][rows] for part, rows, columns in factors)
        return reduce(torch.mul, entries, self.goes_on).flatten(0, 2)

    def forward(self, x: Tensor) -> Tensor:
        return x @ self.to_dense().T.to(x.dtype)

    def adjoint(self, y: Tensor) -> Tensor:
        return y @ self.to_dense().to(y.dtype)

    def sample(self, rows: Tensor, rng: np.random.Generator) -> Tensor:
        return Dense(self.to_dense()).sample(rows, rng)


def _law(
    variable: Variable, positions: np.ndarray, moves: EndogenousMoves, space: FirmSpace
) -> tuple[Operator, np.ndarray]:
    """Return one variable's transition, and its row for each (action or 1, role, z or 1)."""
    name, size = name_of(variable), space.axis(name_of(variable)).size
    if isinstance(variable, Rule):
        return Identity(size), _ruled(variable, moves, space)
    if isinstance(variable, Endogenous):
        return variable.shock or Identity(size), variable.after(moves.actions)[:, positions, None]
    assert isinstance(variable, Controlled | Exogenous)
    matrices = operators_of(variable)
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
    first_rows = np.arange(len(matrices))[:, None, None] * matrices[0].shape[0]
    return Stack(*matrices), first_rows + block * size + positions[:, None]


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
