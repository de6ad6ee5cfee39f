"""How the state variables' chains are joined into one operator for all that moves by chance.

Those are the endogenous variables' shocks, and the chains of z. Where a chain depends on the
action, or on an endogenous variable's present value, that is its *regime*, which the post-decision
state remembers.
"""

import graphlib
import math
from collections.abc import Mapping, Sequence
from typing import cast

import numpy as np
import scipy.sparse
import torch

from ddc_torch.errors import ModelError
from ddc_torch.operators import Dense, Identity, Kronecker, Operator, Product, Stack, as_operator
from ddc_torch.operators.conditional import Conditional
from ddc_torch.operators.stack import SmallStack
from ddc_torch.parts.states import Controlled, Exogenous, Variable
from ddc_torch.parts.states.estimated_transitions import Estimated, estimated_in
from ddc_torch.parts.states.grid import StateSpace
from ddc_torch.parts.states.properties import laws_of
from ddc_torch.support.torch_modes import tracked_tensors

Chain = Controlled | Exogenous
_DENSE_BLOCK = 128
_DENSE_FOR_A_CALL, _DENSE_FOR_A_BLOCK = 30_000, 60_000


def joined(
    variables: Sequence[Variable], space: StateSpace, post: np.ndarray, factors: list[Operator]
) -> tuple[np.ndarray, Operator]:
    """Return the post-decision states by regime, (profiles, L or 1, Z or 1), and the operator."""
    controlled = [variable for variable in variables if isinstance(variable, Controlled)]
    exogenous = [variable for variable in variables if isinstance(variable, Exogenous)]
    for variable in controlled:
        if len(variable.operators) != len(post):
            raise ModelError(
                f"{variable.axes[0].name!r} has {len(variable.operators)} transitions, but there "
                f"are {len(post)} actions or action profiles. Give one for each."
            )
    chains: list[Chain] = [*controlled, *exogenous]
    chains.sort(key=lambda chain: chain.comes_last)
    # Those that neither depend on anything nor are depended on stay plain factors.
    needed = {name for chain in chains for name in _checked_given(chain, space)}
    tied = [
        k + 1
        for k, chain in enumerate(chains)
        if isinstance(chain, Controlled) or chain.given or needed & {a.name for a in chain.axes}
    ]
    first = chains[: max(tied, default=0)]
    rest = [chain.operator for chain in chains[len(first) :] if isinstance(chain, Exogenous)]
    regime_names = [name for name in space.names[: space.n_endogenous] if name in needed]
    if controlled or regime_names:
        post, joint = _by_regime(first, space, regime_names, bool(controlled), post, factors)
        return post, _kronecker([joint, *rest])
    return post, _kronecker([*factors, *_moving(first, space, 0, {}), *rest])


def n_exogenous(variables: Sequence[Variable], known: bool = False) -> int:
    """Count the joint values of the last variables, as far back as no action moves them.

    With `known`, the count also stops at a variable whose transition is estimated.
    """
    if any(isinstance(variable, Controlled) and variable.comes_last for variable in variables):
        return 1
    chains = [variable for variable in variables if isinstance(variable, Exogenous)]
    names = {axis.name for chain in chains for axis in chain.axes}
    while any(set(chain.given) - names or (known and laws_of(chain)) for chain in chains):
        names -= {axis.name for axis in chains.pop(0).axes}
    return math.prod(axis.size for chain in chains for axis in chain.axes)


def _checked_given(chain: Chain, space: StateSpace) -> tuple[str, ...]:
    if chain.given:
        sizes = tuple(space.axis(name).size for name in chain.given)
        if sizes != chain.given_sizes:
            raise ModelError(
                f"The transition of {chain.axes[0].name!r} has the leading dimensions "
                f"{chain.given_sizes}, but {list(chain.given)} have {sizes} values. Give one "
                "matrix for each combination, in that order."
            )
    return chain.given


def _by_regime(
    chains: list[Chain],
    space: StateSpace,
    names: list[str],
    by_profile: bool,
    post: np.ndarray,
    factors: list[Operator],
) -> tuple[np.ndarray, Operator]:
    """Stack a block for each regime: the named variables' values, with the profile if asked."""
    states = torch.arange(space.shape[0] if names else 1, device="cpu") * space.shape[1]
    places = np.stack([0 * states, *(space.position(name, states) for name in names)], 1)
    values, regimes = np.unique(places, axis=0, return_inverse=True)
    post, regimes = np.broadcast_arrays(post, regimes.reshape(-1, 1))
    endogenous, renumbered, blocks, count = _kronecker(factors), np.zeros(post.shape, int), [], 0
    for profile in range(len(post)) if by_profile else [slice(None)]:
        for regime, positions in enumerate(values.tolist()):
            inside = regimes[profile] == regime
            reached, number = np.unique(post[profile][inside], return_inverse=True)
            renumbered[profile][inside], count = count + number, count + len(reached)
            fixed = dict(zip(names, positions[1:], strict=True))
            block = _moving(chains, space, profile if isinstance(profile, int) else 0, fixed)
            if factors and (space.levels is None or endogenous.shape != (1, 1)):
                rows = scipy.sparse.eye_array(endogenous.shape[0], format="csr")[reached]
                block.insert(0, as_operator(rows) @ endogenous)
            blocks.append(_kronecker(block))
    joint = Stack(*blocks)
    small = max(joint.shape) <= _DENSE_BLOCK
    if any(chain.given for chain in chains):
        # Many small regimes cost more in calls than one matrix does in arithmetic.
        affordable = _DENSE_FOR_A_CALL * len(blocks)
        small = space.period is not None and math.prod(joint.shape) <= affordable
    constant = not (tracked_tensors(joint) or estimated_in(joint) or space.points)
    if small and constant:
        return renumbered, Dense(joint.to_dense())
    few = len(blocks) > 1 and math.prod(joint.shape) <= _DENSE_FOR_A_BLOCK * len(blocks)
    given = any(chain.given for chain in chains)
    return renumbered, SmallStack(*blocks) if given and few and constant else joint


def _moving(
    chains: list[Chain], space: StateSpace, profile: int, fixed: Mapping[str, int]
) -> list[Operator]:
    """Return the chains' Kronecker factors in one regime."""
    factors = [c.operators[profile] if isinstance(c, Controlled) else c.operator for c in chains]
    if not any(chain.given for chain in chains):
        return factors
    axes = [axis for chain in chains for axis in chain.axes]
    names, grid = [axis.name for axis in axes], [axis.size for axis in axes]
    steps: dict[str, Operator] = {}
    for k, (chain, matrices) in enumerate(zip(chains, factors, strict=True)):
        if chain.given:
            assert isinstance(matrices, Dense | Estimated)
            name, factors[k] = chain.axes[0].name, Identity(chain.axes[0].size)
            given = [
                (space.axis(g).size, None if g in fixed else names.index(g)) for g in chain.given
            ]
            places = [fixed[g] for g in chain.given if g in fixed]
            steps[name] = Conditional(cast(Dense, matrices), grid, names.index(name), given, places)
    # A chain must move before those on whose present values it depends.
    graph = {chain.axes[0].name: chain.given for chain in chains if chain.given}
    try:
        order = [name for name in graphlib.TopologicalSorter(graph).static_order() if name in steps]
    except graphlib.CycleError as error:
        raise ModelError(
            f"The chains {sorted(set(error.args[1]))} are given each other, or themselves. Declare "
            "variables that move together as one ddc.states.Joint."
        ) from None
    last = [] if all(isinstance(part, Identity) for part in factors) else [_kronecker(factors)]
    return [Product(*(steps[name] for name in reversed(order)), *last)]


def _kronecker(factors: Sequence[Operator]) -> Operator:
    return Kronecker(*factors) if len(factors) > 1 else factors[0] if factors else Identity(1)
