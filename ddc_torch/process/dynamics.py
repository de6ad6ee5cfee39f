"""The transition in its shared form: (state, action) → post-decision state → next state.

The action profile takes (l, z) to (k, z) for certain, and one operator takes that to the next
state. Expectations are therefore taken once for each post-decision state.
"""

import copy
import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse
import torch
from torch import Tensor, nn

from ddc_torch.errors import ModelError
from ddc_torch.modes import tracked_tensors
from ddc_torch.operators import Dense, Identity, Kronecker, Operator, Stack, as_operator
from ddc_torch.parts.grid import StateSpace
from ddc_torch.parts.states import Controlled, Endogenous, Exogenous, Variable, operators_of

_DENSE_BLOCK = 128


class Dynamics(nn.Module):
    """Expectations and draws of the next state."""

    profiles: Tensor
    """Each player's action in each action profile, (players, profiles). Player 1 varies slowest."""
    post: Tensor
    """The post-decision k, (profiles, L), or (profiles, 1) if l does not matter."""
    n_exogenous: int = 1
    """The number of values that the exogenous variables take together. They vary fastest."""

    def __init__(
        self, variables: Sequence[Variable], space: StateSpace, actions: Sequence[str]
    ) -> None:
        super().__init__()
        variables = _own_copy(variables)
        self.shape = space.shape
        profiles = np.indices((len(actions),) * space.n_players).reshape(space.n_players, -1)
        post, factors = _endogenous_moves(variables, space, actions, profiles)
        controlled = [variable for variable in variables if isinstance(variable, Controlled)]
        if controlled:
            post, joint = _with_controlled(post, factors, controlled)
            factors = [joint]
        exogenous = [v.operator for v in variables if isinstance(v, Exogenous)]
        self.n_exogenous = math.prod(factor.shape[0] for factor in exogenous)
        self.operator = _kronecker(factors + exogenous)
        self.post_is_profile = np.array_equal(
            post, np.arange(self.operator.shape[0] // self.shape[1])[:, None]
        )
        self.register_buffer("profiles", torch.from_numpy(profiles))
        self.register_buffer("post", torch.from_numpy(post))

    def expect(self, values: Tensor) -> Tensor:
        """E[values(x') | x, profile]: (..., L, Z) to (..., profiles, L or 1, Z)."""
        expected = self.operator(values.flatten(-2)).unflatten(-1, (-1, self.shape[1]))
        if self.post_is_profile:
            return expected.unsqueeze(-2)
        return expected.index_select(-2, self.post.flatten()).unflatten(-2, self.post.shape)

    def push(self, mass: Tensor) -> Tensor:
        """The adjoint of `expect`: mass on (..., profiles, L or 1, Z) to mass on the next state."""
        mass = mass.flatten(-3, -2)
        if not self.post_is_profile:
            size = (*mass.shape[:-2], self.operator.shape[0] // self.shape[1], self.shape[1])
            mass = mass.new_zeros(size).index_add(-2, self.post.flatten(), mass)
        return self.operator.adjoint(mass.flatten(-2)).unflatten(-1, self.shape)

    def post_state(self, state: Tensor, action: Tensor) -> Tensor:
        """The operator's row for each state (rows,) and its players' actions (rows, players)."""
        n_z, n_actions = self.shape[1], int(self.profiles.max()) + 1
        place = n_actions ** torch.arange(len(self.profiles), device=state.device).flip(0)
        level = state // n_z % self.post.shape[1]
        return self.post[(action * place).sum(-1), level] * n_z + state % n_z


def _own_copy(variables: Sequence[Variable]) -> list[Variable]:
    """With all on the CPU, but the tensors that are trained: those stay the user's own."""
    trained = [t for v in variables for op in operators_of(v) for t in tracked_tensors(op).values()]
    copies = copy.deepcopy(list(variables), {id(tensor): tensor for tensor in trained})
    for operator in (op for variable in copies for op in operators_of(variable)):
        if not tracked_tensors(operator):
            operator.cpu()
    return copies


def _kronecker(factors: Sequence[Operator]) -> Operator:
    return Kronecker(*factors) if len(factors) > 1 else factors[0] if factors else Identity(1)


def _endogenous_moves(
    variables: Sequence[Variable], space: StateSpace, actions: Sequence[str], profiles: np.ndarray
) -> tuple[np.ndarray, list[Operator]]:
    """The post-decision l for each (profile, l), and the operators that follow it."""
    levels = np.arange(space.shape[0])
    post = np.zeros((profiles.shape[1], 1), dtype=np.int64)
    factors: list[Operator] = []
    for variable in variables:
        if not isinstance(variable, Endogenous):
            continue
        table = variable.after(actions)
        forgets = bool((table == table[:, :1]).all())
        for player, own in enumerate(profiles):
            stride = space.stride(space.name_for(variable.name, player)) // space.shape[1]
            position = levels[: 1 if forgets else None] // stride % table.shape[1]
            post = post + stride * table[own[:, None], position]
            factors.append(Identity(table.shape[1]) if variable.shock is None else variable.shock)
    return post, factors


def _with_controlled(
    post: np.ndarray, factors: list[Operator], controlled: Sequence[Controlled]
) -> tuple[np.ndarray, Operator]:
    """Let the post-decision state remember the profile, which picks the chains' transitions."""
    for variable in controlled:
        if len(variable.operators) != len(post):
            raise ModelError(
                f"{variable.axes[0].name!r} has {len(variable.operators)} transitions, but there "
                f"are {len(post)} actions or action profiles. Give one for each."
            )
    endogenous = _kronecker(factors)
    blocks, renumbered, count = [], [], 0
    for profile, targets in enumerate(post):
        reached, number = np.unique(targets, return_inverse=True)
        block = [variable.operators[profile] for variable in controlled]
        if factors:
            rows = scipy.sparse.eye_array(endogenous.shape[0], format="csr")[reached]
            block.insert(0, as_operator(rows) @ endogenous)
        blocks.append(_kronecker(block))
        renumbered.append(count + number)
        count += len(reached)
    joint = Stack(*blocks)
    small = max(joint.shape) <= _DENSE_BLOCK and not tracked_tensors(joint)
    return np.stack(renumbered), Dense(joint.to_dense()) if small else joint
