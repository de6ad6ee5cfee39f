"""Whether an ergodic distribution exists and is unique, and which states are recurrent."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ddc_torch.errors import ModelError
from ddc_torch.process.dynamics import Dynamics
from ddc_torch.process.ergodic.moments import with_mixing_points
from ddc_torch.process.policy import Policy
from ddc_torch.solvers.maps import transposed
from ddc_torch.support.torch_modes import underlying

Describe = Callable[[int], str]


def require_long_run(dynamics: Dynamics, remedy: str) -> None:
    """Refuse a process that ends, since it has no ergodic distribution."""
    if dynamics.units_end:
        cause = "its last period" if dynamics.has_horizon else "a terminal action"
        raise ModelError(
            f"This model has no long run, and so no stationary distribution: the process ends with "
            f"{cause}. {remedy}"
        )
    if dynamics.cloud is not None and dynamics.cloud.wandering:
        raise ModelError(
            f"This model has no long run, and so no stationary distribution: its law lets "
            f"{dynamics.cloud.wandering} wander off. {remedy}"
        )


def require_known_traits(dynamics: Dynamics, remedy: str) -> None:
    """Refuse to report a long run in which the shares of a hidden trait's values are not known."""
    for name in dynamics.traits.estimated if dynamics.traits else ():
        raise ModelError(
            f"The ergodic distribution is not unique: each unit keeps its {name!r}, whose first "
            f"probabilities are not known numbers. {remedy}"
        )


def recurrent_states(
    uniform: Policy, remedy: str, describe: Describe = "state {}".format
) -> Tensor:
    """Return which states have a positive ergodic probability, as (states,).

    That is the same under every policy that gives each available action some chance, so it is found
    from the graph of `uniform`. Several closed classes are an error, which `describe`s two states.
    """
    require_long_run(uniform.dynamics, remedy)
    uniform = uniform.unfloored()
    if uniform.dynamics.cloud is not None:
        uniform = uniform.under(with_mixing_points(uniform.dynamics))
    shape = uniform.dynamics.shape
    is_adjoint = uniform.rivals.follows_players
    back = uniform.propagator() if is_adjoint else transposed(lambda y: uniform.push(y[0])[None])

    def closure(origins: list[int], forward: bool) -> Tensor:
        reached = uniform.log_ccp.new_zeros(math.prod(shape), dtype=torch.bool)
        reached[origins] = True
        while True:
            mass = reached.double().view(1, 1, *shape)
            moved = uniform.push(mass) if forward else back(mass[None])
            grown = reached | (moved.flatten() > 0)
            if torch.equal(grown, reached):
                return reached
            reached = grown

    # The classes of hidden traits never meet, so one closure serves an origin in each of them.
    traits = uniform.dynamics.traits
    classes = [np.arange(math.prod(shape))] if traits is None else traits.members
    origins = [int(members[0]) for members in classes]
    while True:
        ahead, behind = closure(origins, True), closure(origins, False)
        if bool(behind.all()):
            return ahead
        reached, cut_off = ahead.cpu().numpy(), ~behind.cpu().numpy()
        for k, members in enumerate(classes):
            lost = members[cut_off[members]]
            if reached[lost].any():
                origins[k] = int(lost[reached[lost]][-1])
            elif len(lost):
                raise ModelError(
                    f"The ergodic distribution is not unique: {describe(int(lost[0]))} and "
                    f"{describe(origins[k])} never lead to each other. {remedy}"
                )


def always_recurrent(
    uniform: Policy, remedy: str, describe: Describe = "state {}".format
) -> Tensor:
    """Mark, on the CPU, the states that are recurrent for every member of a batch of `vmap`."""

    def of_member(dynamics: Dynamics, log_ccp: Tensor) -> Tensor:
        return recurrent_states(Policy(dynamics, log_ccp), remedy, describe).cpu()

    recurrent = uniform.dynamics.on_plain_numbers(of_member, uniform.log_ccp)
    return underlying(recurrent).reshape(-1, math.prod(uniform.dynamics.shape)).all(0)
