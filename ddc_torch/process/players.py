"""What labelled players add to the transition: their own chains, and the rest of those who left."""

import copy
import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse
import torch

from ddc_torch.errors import ModelError
from ddc_torch.operators import Identity, Kronecker, Operator, Product, Sparse, Stack
from ddc_torch.parts.states import Controlled, Exogenous, Variable
from ddc_torch.parts.states.grid import StateSpace
from ddc_torch.parts.states.properties import is_own, name_of, operators_of
from ddc_torch.process.chains import Chain, joined

_FEW_PROFILES = 9


def with_own_chains(
    variables: Sequence[Variable], space: StateSpace, profiles: np.ndarray
) -> list[Variable]:
    """Replace each chain that every player has by a copy for each, which shares its matrices."""
    listed: list[Variable] = []
    for variable in variables:
        if isinstance(variable, Controlled | Exogenous) and name_of(variable) in space.per_player:
            listed += [_by_profile(variable, space, *player) for player in enumerate(profiles)]
        else:
            listed.append(variable)
    return listed


def own_copy(chain: Chain, space: StateSpace, player: int) -> Chain:
    """Return one player's chain, which is given that player's own variables."""
    own = copy.copy(chain)
    own.axes = [space.axis(space.name_for(name_of(chain), player))]
    own.given = tuple(space.name_for(name, player) for name in chain.given)
    return own


def _by_profile(chain: Chain, space: StateSpace, player: int, actions: np.ndarray) -> Chain:
    """Return that chain with a matrix for each profile, in which the player takes `actions`."""
    if isinstance(own := own_copy(chain, space, player), Controlled):
        if len(own.operators) != (count := actions.max() + 1):
            raise ModelError(
                f"{name_of(chain)!r} has {len(own.operators)} transitions, but a player has "
                f"{count} actions. With each_player=True, give one for each of a player's own."
            )
        own.operators = [own.operators[action] for action in actions]
    return own


def joined_by_player(
    variables: Sequence[Variable],
    space: StateSpace,
    profiles: np.ndarray,
    post: np.ndarray,
    factors: list[Operator],
) -> tuple[np.ndarray, Operator]:
    """Do what `joined` does, but where that pays, apply the own chains one player at a time.

    That takes a product for each player and action, and not for each action profile.
    """
    controlled = [variable for variable in variables if isinstance(variable, Controlled)]
    exogenous = [variable for variable in variables if isinstance(variable, Exogenous)]
    owners = [space.owner(name_of(chain)) for chain in controlled]
    tied = any(chain.given for chain in (*controlled, *exogenous))
    if tied or not (owners and all(owners)) or profiles.shape[1] <= _FEW_PROFILES:
        return joined(variables, space, post, factors)
    still = [Identity(chain.axes[0].size) for chain in controlled]
    n_z = math.prod(same.shape[0] for same in still)
    steps: list[Operator] = [Kronecker(*factors, *still)]
    for player, actions in reversed([*enumerate(profiles)]):
        # A row of this step is an action of the player, with a row of the step before.
        count, blocks = steps[0].shape[0] // n_z, []
        for profile in np.unique(actions, return_index=True)[1]:
            moves = [
                chain.operators[profile] if owner and owner[1] == player else same
                for chain, owner, same in zip(controlled, owners, still, strict=True)
            ]
            blocks.append(Kronecker(Identity(count), *moves))
        pairs = actions[:, None, None] * count + post
        reached, places = np.unique(pairs, return_inverse=True)
        post = places.reshape(pairs.shape)
        steps.insert(0, Stack(*blocks))
        if len(reached) < len(blocks) * count:
            steps.insert(0, Kronecker(_picking(reached, len(blocks) * count), Identity(n_z)))
    return post, Kronecker(Product(*steps), *(chain.operator for chain in exogenous))


def at_rest(operator: Operator, variables: Sequence[Variable], target: StateSpace) -> Operator:
    """Follow the transition by one that undoes what chance did to the variables of the gone."""
    if target.exits is None or not any(map(operators_of, filter(is_own, variables))):
        return operator
    states = torch.arange(target.size, device="cpu")
    return operator @ _picking(target.at_rest(states).numpy(), target.size)


def _picking(columns: np.ndarray, size: int) -> Operator:
    """Return the transition that takes each row to its column, for certain."""
    entries = (np.ones(len(columns)), columns, np.arange(len(columns) + 1))
    return Sparse(scipy.sparse.csr_array(entries, shape=(len(columns), size)))
