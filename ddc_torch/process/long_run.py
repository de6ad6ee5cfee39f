"""The ergodic distribution p = (F^P)ᵀ p, from the adjoint operator."""

import math

import torch
from torch import Tensor

from ddc_torch.errors import ModelError
from ddc_torch.process.policy import Policy
from ddc_torch.solvers import GMRES, AffineMap, Solution
from ddc_torch.solvers.linear import DIRECT_SIZE


def stationary(
    policy: Policy, start: Tensor | None = None, q: float = math.inf, tol: float = 1e-12
) -> Solution:
    """Each type's distribution, (types, L, Z), after q GMRES steps from `start`."""
    shape = policy.dynamics.shape
    size = math.prod(shape)

    def push(mass: Tensor) -> Tensor:
        return policy.push(mass.unflatten(-1, shape)).flatten(-2)

    def linear(mass: Tensor) -> Tensor:
        return push(mass) - mass.mean(-1, keepdim=True)

    # In units where the mean is 1: y = Fᵀy − mean(y) + 1 has the distribution as its only solution.
    ones = policy.log_ccp.new_ones(policy.n_types, 1, size)
    guess = ones if start is None else size * start.flatten(1)[:, None]
    steps = math.inf if size <= DIRECT_SIZE else q
    found = GMRES().solve(AffineMap(linear, ones), guess, steps, tol)
    # The solve is accurate in absolute terms. Plain steps then make rare states' probabilities
    # positive, and far more accurate in relative terms.
    mass = push(push(found.value.clamp_min(0)))
    mass = (mass / mass.sum(-1, keepdim=True)).view(-1, *shape)
    return Solution(mass, found.first_residual, found.last_residual, found.products, found.stalled)


def recurrent_states(uniform: Policy, remedy: str) -> Tensor:
    """Which states have positive ergodic probability, (states,).

    That is the same under every policy that gives each available action some chance, so it is
    found from the graph of `uniform`. Raises if the graph has several closed classes.
    """
    uniform = Policy(uniform.dynamics, uniform.log_ccp, floor=0.0)
    shape = uniform.dynamics.shape
    back = uniform.propagator()

    def closure(origin: int, forward: bool) -> Tensor:
        reached = uniform.log_ccp.new_zeros(math.prod(shape), dtype=torch.bool)
        reached[origin] = True
        while True:
            mass = reached.double().view(1, 1, *shape)
            moved = uniform.push(mass) if forward else back(mass[None])
            grown = reached | (moved.flatten() > 0)
            if torch.equal(grown, reached):
                return reached
            reached = grown

    origin = 0
    while True:
        ahead, behind = closure(origin, True), closure(origin, False)
        if bool(behind.all()):
            return ahead
        if not bool((ahead & ~behind).any()):
            raise ModelError(
                f"The ergodic distribution is not unique: state {int((~behind).nonzero()[0])} and "
                f"state {origin} never lead to each other. {remedy}"
            )
        origin = int((ahead & ~behind).nonzero()[-1])
