"""The transition of the state, as expectations, distributions and draws of the next one:

    E[V(x') | x, a] = Σ_x' F(x' | k(x, a), z) V(x'),    x = (l, z).

The action profile a takes the state to the post-decision state (k, z) for certain, and one operator
F takes that to the next state. Expectations are therefore taken once for each post-decision state.
"""

import copy
import math
from collections.abc import Callable
from dataclasses import replace
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from ddc_torch.operators import Identity, Kronecker, Operator, check_stochastic
from ddc_torch.parts.continuous.cloud import Cloud
from ddc_torch.parts.endogenous_moves import EndogenousMoves, distinct
from ddc_torch.parts.states.grid import StateSpace
from ddc_torch.parts.states.properties import is_continuous, operators_of
from ddc_torch.process.chains import n_exogenous
from ddc_torch.process.discounting import Weight
from ddc_torch.process.players import at_rest, joined_by_player, with_own_chains
from ddc_torch.process.trait_classes import TraitClasses
from ddc_torch.solvers import Linear, Solver
from ddc_torch.support import workspace
from ddc_torch.support.torch_modes import rebound, tracked_tensors, untracked

_TRAINED_ROWS = 1e-5
"""How far from 1 a trained transition's rows may sum. It leaves room for a finite difference."""
_CACHED = 2**17
"""A result of so many numbers stays in the cache, and needs no fresh memory."""


class Dynamics(nn.Module):
    """The transition from the states of `space` to those of `target`, by default the same."""

    profiles: Tensor
    """Each player's action in each action profile, (players, profiles). Player 1 varies slowest."""
    post: Tensor
    """The post-decision k, (profiles, L or 1), with a further dimension if it depends on z."""
    n_exogenous: int = 1
    """The number of values that the exogenous variables take together. They vary fastest."""
    ends: bool = False
    """Whether an agent's process can end. Values then have a level."""
    rivals: ClassVar[type | None] = None
    """The subclass of `Rivals` that goes with these dynamics, unless the players are labelled."""
    has_horizon: bool = False
    """Whether it ends with a last period, as a life cycle does."""
    after: StateSpace | None = None
    """The states that follow that last period, if they have a value."""
    closing: "Dynamics"
    """The transition into those states. It exists only if they do."""
    by_type: bool = False
    """Whether each type has its own transition. The type is then every input's first dimension."""
    cloud: Cloud | None = None
    """The points of the continuous variables, if there are any. Some weights are then negative."""
    traits: TraitClasses | None = None
    """The classes of states that any hidden traits keep apart, each with its own long run."""
    goes_on: Tensor
    """Whether a profile is not terminal, (profiles, 1, 1). It exists only if some are."""

    def __init__(
        self, moves: EndogenousMoves, space: StateSpace, target: StateSpace | None = None
    ) -> None:
        super().__init__()
        self.shape, self.ends = space.shape, bool(moves.terminal)
        target = space if target is None else target
        variables = with_own_chains(moves.variables, space, moves.profiles)
        post, factors = _endogenous_moves(moves, space, target)
        post, operator = joined_by_player(variables, space, moves.profiles, post, factors)
        self.operator = at_rest(operator, variables, target)
        self.n_exogenous, self.traits = n_exogenous(variables), TraitClasses.of(variables, space)
        post = post[..., 0] if post.shape[2] == 1 else post
        self.post_is_profile = post.shape[1:] == (1,) and np.array_equal(
            post, np.arange(self.operator.shape[0] // self.shape[1])[:, None]
        )
        self.register_buffer("profiles", torch.from_numpy(moves.profiles))
        self.register_buffer("post", torch.from_numpy(np.ascontiguousarray(post)))
        if self.ends:
            self.register_buffer("goes_on", torch.from_numpy(moves.goes_on[:, None, None]))

    @property
    def units_end(self) -> bool:
        """Whether a panel's units can end, so that there is no long run."""
        return self.ends

    @property
    def forgets(self) -> bool:
        """Whether the next state is independent of the present level l."""
        return self.post.shape[1:] == (1,)

    @property
    def n_actions(self) -> int:
        """The number of actions that each player has."""
        n_players, n_profiles = self.profiles.shape
        return round(math.pow(n_profiles, 1 / n_players))

    def operators(self) -> list[Operator]:
        """Return all the operators that move the state by chance."""
        return [self.operator]

    def expect(self, values: Tensor, levels: int | None = None) -> Tensor:
        """Return E[values(x') | x, profile], from (..., L, Z) to (..., profiles, L or 1, Z).

        If only so many first `levels` are needed, the result may lack later ones.
        """
        operator, flat = self.operator, values.flatten(-2)
        if len(self.profiles) > 1 and isinstance(operator, Kronecker):
            # A game's means are one product for each z, which needs the profiles together.
            expected = operator.by_lead(flat, operator.shape[0] // self.shape[1])
        else:
            expected = operator(flat).unflatten(-1, (-1, self.shape[1]))
        if self.post_is_profile:
            expected = expected.unsqueeze(-2)
        elif self.post.ndim == 2 and self.shape[1] > 1:
            expected = expected.index_select(-2, self.post.flatten()).unflatten(-2, self.post.shape)
        else:
            expected = expected.gather(-2, self._index(expected)).unflatten(-2, self.post.shape[:2])
        return expected * self.goes_on if self.ends else expected

    def expect_exogenous(self, values: Tensor) -> Tensor:
        """Return the expectation of a function of the exogenous variables alone."""
        size, operator = self.n_exogenous, self.operator
        if isinstance(operator, Kronecker) and (tail := operator.last(size)) is not None:
            return tail(values)
        repeats = [1] * (values.ndim - 1) + [operator.shape[1] // size]
        return operator(values.repeat(repeats))[..., :size]

    def expect_at(self, levels: Tensor, values: Tensor) -> Tensor:
        """Return E[values] at some levels without any z, from (L', n) to (levels, profiles, n)."""
        expected = self.operator(values.T).T[self.post.expand(-1, self.shape[0]).T[levels]]
        return expected * self.goes_on[..., 0] if self.ends else expected

    def add_mean(self, weights: Tensor, values: Tensor, payoff: Tensor) -> Tensor:
        """Return payoff + Σ weights · E[values] without any z, with a state's columns side by side.

        `weights` is (profiles, L), `values` (L', n), and `payoff` and the result (L, n).
        """
        expected = self.operator(values.T).T.contiguous()
        weights = weights * self.goes_on[..., 0] if self.ends else weights
        places = torch.stack(self.post.expand_as(weights).unbind(), 1)
        total, size = workspace.copy(payoff), _CACHED // payoff.shape[1] + 1
        tables = (places, torch.stack(weights.unbind(), 1), total)
        for at, weight, out in zip(*(table.split(size) for table in tables), strict=True):
            out += nn.functional.embedding_bag(at, expected, mode="sum", per_sample_weights=weight)
        return total

    def push(self, mass: Tensor) -> Tensor:
        """Move a mass on (..., profiles, L or 1, Z) to the next state: the adjoint of `expect`."""
        mass = (mass * self.goes_on if self.ends else mass).flatten(-3, -2)
        if not self.post_is_profile:
            size = (*mass.shape[:-2], self.operator.shape[0] // self.shape[1], self.shape[1])
            if self.post.ndim == 2 and self.shape[1] > 1:
                mass = mass.new_zeros(size).index_add(-2, self.post.flatten(), mass)
            else:
                mass = mass.new_zeros(size).scatter_add(-2, self._index(mass), mass)
        return self.operator.adjoint(mass.flatten(-2)).unflatten(-1, (-1, self.shape[1]))

    def post_state(self, state: Tensor, action: Tensor) -> Tensor:
        """Return the operator's row for each state (rows,) and its actions (rows, players)."""
        level, z = state // self.shape[1] % self.post.shape[1], state % self.shape[1]
        place = (self._profile(action), level, z)
        return self.post[place[: self.post.ndim]] * self.shape[1] + z

    def next_state(self, state: Tensor, action: Tensor, rng: np.random.Generator) -> Tensor:
        """Draw the next state of each row, which is −1 where the process ends."""
        drawn = self.operator.sample(self.post_state(state, action), rng)
        if not self.ends:
            return drawn
        return drawn.where(self.goes_on.flatten()[self._profile(action)], -1)

    def period_rows(self) -> list[slice]:
        """Return the periods' levels. A stationary process has one period, which follows itself."""
        return [slice(0, self.shape[0])]

    def by_period(self, tensor: Tensor) -> tuple[Tensor, ...]:
        """Return each period's view of a tensor (..., L or 1, Z or 1)."""
        return (tensor,)

    def stage(self, period: int) -> "Dynamics":
        """Return the transition from this period to the one that follows it."""
        return self

    def following(self, period: int) -> int:
        """Return the period that follows this one, or −1 if none does."""
        return period

    def solver(self, iterative: Solver) -> Solver:
        """Return the given solver for the Bellman equation, unless there is an exact one."""
        return iterative

    def sweep(self, step: Callable[[int, Tensor], Tensor], like: Tensor) -> Tensor | None:
        """Return values (..., L, Z) by backward induction, or None if there is no last period.

        `step(period, expected)` gives a period's values from the expectation of the next one's.
        The leading dimensions are those of `like`.
        """
        return None

    def with_inverse(
        self,
        product: Linear,
        ccp: Tensor,
        beta: Weight,
        mean: Callable[[int, Tensor], Tensor],
        keep: Callable[[Tensor, Tensor], None] | None = None,
    ) -> Linear:
        """Return `product`, which is y ↦ β Σ_a ccp · E y, with (I − product)⁻¹ if that is known.

        `mean(period, payoff)` averages over the rivals' actions. The inverse may hand each result
        to `keep`, together with what `expect` would give for it.
        """
        return product

    def blend(self, other: "Dynamics", share: float) -> "Dynamics":
        """Return the transition that lies this share of the way to the other."""
        return Blend(self, other, share)

    def require_stochastic(self) -> None:
        """Refuse a trained transition whose rows are no longer probabilities."""

        def check(dynamics: Dynamics) -> Tensor:
            for operator in dynamics.operators():
                check_stochastic(operator, "The trained transition", _TRAINED_ROWS)
            return dynamics.profiles

        if tracked_tensors(self):
            self.on_plain_numbers(check)

    def on_plain_numbers(self, function: Callable[..., Tensor], *others: Tensor) -> Tensor:
        """Call `function(dynamics, *others)` with no derivative; under `vmap`, for each member."""
        trained = tracked_tensors(self)

        def plain(*tensors: Tensor) -> Tensor:
            dynamics = rebound(self, dict(zip(trained, tensors, strict=False)))
            return function(dynamics, *tensors[len(trained) :])

        return untracked(plain, *trained.values(), *others)

    def _profile(self, action: Tensor) -> Tensor:
        place = self.n_actions ** torch.arange(len(self.profiles), device=action.device)
        return (action * place.flip(0)).sum(-1)

    def _index(self, like: Tensor) -> Tensor:
        rows = self.post.view(math.prod(self.post.shape[:2]), -1)
        return rows.expand(*like.shape[:-2], -1, self.shape[1])


class Blend(Dynamics):
    """A lottery between two transitions on one grid, which takes the second with this `share`."""

    def __init__(self, first: Dynamics, second: Dynamics, share: float) -> None:
        nn.Module.__init__(self)
        self.shape, self.ends, self.profiles = first.shape, first.ends, first.profiles
        self._parts, self._share = (first, second), share

    def expect(self, values: Tensor, levels: int | None = None) -> Tensor:
        first, second = (part.expect(values, levels) for part in self._parts)
        return torch.lerp(first, second, self._share)


def moves_on_cpu(moves: EndogenousMoves, cloud: Cloud | None = None) -> EndogenousMoves:
    """Copy the variables to the CPU, but for trained tensors, which stay the user's own.

    The points of a `cloud` take the place of the continuous variables.
    """
    variables = [variable for variable in moves.variables if not is_continuous(variable)]
    trained = [t for v in variables for op in operators_of(v) for t in tracked_tensors(op).values()]
    copies = copy.deepcopy(variables, {id(tensor): tensor for tensor in trained})
    for operator in (op for variable in copies for op in operators_of(variable)):
        if not tracked_tensors(operator):
            operator.cpu()
    return replace(moves, variables=copies if cloud is None else [*copies, cloud.chain()])


def _endogenous_moves(
    moves: EndogenousMoves, space: StateSpace, target: StateSpace
) -> tuple[np.ndarray, list[Operator]]:
    """Return the post-decision l, (profiles, L or 1, Z or 1), and the operators that follow it."""
    shocks = moves.shocks(space)
    if target.levels is None:
        factors = [Identity(space.axis(n).size) if shock is None else shock for n, shock in shocks]
        return moves.post(space), factors
    usable, levels = moves.usable(space), target.codes()
    post = moves.post(space, usable)
    # What is never played may lead out of the listed levels, so it is sent to some other place.
    used = usable.any(tuple(k for k in (1, 2) if post.shape[k] == 1), keepdims=True)
    if all(shock is None for _, shock in shocks):
        codes, factor = levels, Identity(len(levels))
    else:
        codes = distinct(post[np.broadcast_to(used, post.shape)])
        factor = moves.shocked(space, codes).operator(len(codes), levels)  # type: ignore[assignment]
    post = np.searchsorted(codes, post).clip(max=len(codes) - 1)
    return (post[:, :1] if (post == post[:, :1]).all() else post), [factor]
