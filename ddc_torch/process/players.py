"""What labelled players add to the transition: their own chains, and the rest of those who left."""

import copy
from collections.abc import Sequence

import numpy as np
import scipy.sparse
import torch

from ddc_torch.errors import ModelError
from ddc_torch.operators import Operator, Sparse
from ddc_torch.parts.states import Controlled, Exogenous, Variable
from ddc_torch.parts.states.grid import StateSpace
from ddc_torch.parts.states.properties import is_players_own, name_of, operators_of
from ddc_torch.process.chains import Chain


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


def at_rest(operator: Operator, variables: Sequence[Variable], target: StateSpace) -> Operator:
    """Follow the transition by one that undoes what chance did to the variables of the gone."""
    if target.exits is None or not any(map(operators_of, filter(is_players_own, variables))):
        return operator
    states = torch.arange(target.size, device="cpu")
    entries = (np.ones(target.size), target.at_rest(states).numpy(), np.arange(target.size + 1))
    return operator @ Sparse(scipy.sparse.csr_array(entries, shape=(target.size, target.size)))
