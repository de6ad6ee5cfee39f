"""The dynamics of a finite horizon, in which each period leads into the next period's levels.

The transition is then block triangular, so one backward sweep solves y = offset + β F^P y exactly,
and the Bellman equation too.
"""

import math
from collections.abc import Callable, Iterator
from itertools import accumulate, pairwise
from typing import cast

import numpy as np
import scipy.sparse
import torch
from torch import Tensor, nn

from ddc_torch.operators import Operator, Sparse
from ddc_torch.parts.endogenous_moves import EndogenousMoves
from ddc_torch.parts.states.grid import StateSpace
from ddc_torch.process.chains import n_exogenous
from ddc_torch.process.discounting import Weight, discounted
from ddc_torch.process.dynamics import Dynamics
from ddc_torch.process.layout import on_grid, weigh
from ddc_torch.process.players import with_own_chains
from ddc_torch.solvers import BackwardInduction, Linear, Solver
from ddc_torch.solvers.maps import Triangular
from ddc_torch.support import workspace
from ddc_torch.support.torch_modes import in_any_transform, shallow_copy, tracked

_LARGE = 5000
"""From this number of levels on, sparse products pay in a single agent's sweep."""
_MOST_KEPT = 2**24
"""A sweep keeps its expectations if they have at most so many entries."""


class LifeCycle(Dynamics):
    """A transition for each period. With `closing`, the states after the last one are built too."""

    ends = has_horizon = True
    last_weight = 1.0
    """For how many discounted periods the last one counts."""

    def __init__(self, moves: EndogenousMoves, space: StateSpace, closing: bool) -> None:
        nn.Module.__init__(self)
        variables = with_own_chains(moves.variables, space, moves.profiles)
        self.shape, self.n_exogenous = space.shape, n_exogenous(variables)
        self.register_buffer("profiles", torch.from_numpy(moves.profiles))
        periods = [*map(space.listing, space.by_period(space.codes()))]
        self.sizes = [period.shape[0] for period in periods if period.size]
        """The number of levels in each period that has any."""
        self.stages = nn.ModuleList()
        for now, after in zip(periods, [*periods[1:], None], strict=True):
            if now.size:
                goes_on = after is not None and after.size > 0 and moves.usable(now).any()
                stage = Dynamics(moves, now, after) if goes_on else _Last(self.profiles, now.shape)
                self.stages.append(stage)
        if closing and periods[-1].size and len(ahead := moves.successors(periods[-1])):
            self.after = space.listing(ahead).extended()
            self.closing = Dynamics(moves, periods[-1], self.after)

    @property
    def forgets(self) -> bool:
        return False

    def shortened(self, n_periods: int, beta: float) -> "LifeCycle":
        """Return the first periods alone. The last of them counts for all that would follow it."""
        other, (*early, before, _) = shallow_copy(self), [*self._stages()][:n_periods]
        other.sizes, other.after = self.sizes[:n_periods], None
        other.shape = (sum(other.sizes), self.shape[1])
        other._modules.pop("closing", None)
        last = _Last(self.profiles, (other.sizes[-1], self.shape[1]))
        for _ in self.sizes[n_periods:]:
            other.last_weight = 1 + beta * other.last_weight
        if not isinstance(before := shallow_copy(before), _Last):
            repeated = Sparse(other.last_weight * scipy.sparse.eye(math.prod(last.shape)))
            before.operator = before.operator @ repeated.to(self.profiles.device)
        other.stages = nn.ModuleList([*early, before, last])
        return other

    def operators(self) -> list[Operator]:
        return [stage.operator for stage in self._stages() if not isinstance(stage, _Last)]

    def period_rows(self) -> list[slice]:
        return [slice(*ends) for ends in pairwise(accumulate(self.sizes, initial=0))]

    def stage(self, period: int) -> Dynamics:
        return cast(Dynamics, self.stages._modules[str(period)])

    def following(self, period: int) -> int:
        return -1 if isinstance(self.stage(period), _Last) else period + 1

    def solver(self, iterative: Solver) -> Solver:
        return BackwardInduction()

    def by_period(self, tensor: Tensor) -> tuple[Tensor, ...]:
        if tensor.shape[-2] < self.shape[0]:
            return (tensor,) * len(self.sizes)
        return tensor.split(self.sizes, -2)

    def expect(self, values: Tensor, levels: int | None = None) -> Tensor:
        parts, periods = self.by_period(values), []
        for k, (stage, end) in enumerate(zip(self._stages(), accumulate(self.sizes), strict=True)):
            expected = stage.expect(parts[(k + 1) % len(parts)])
            periods.append(expected.expand(*expected.shape[:-2], *stage.shape))
            if levels is not None and end >= levels:
                break
        return workspace.contiguous(workspace.joined(periods, -2))

    def push(self, mass: Tensor) -> Tensor:
        arrived = [mass.new_zeros(*mass.shape[:-3], size, self.shape[1]) for size in self.sizes]
        for k, (stage, chosen) in enumerate(zip(self._stages(), self.by_period(mass), strict=True)):
            if not isinstance(stage, _Last):
                leaving = chosen.sum(-2, keepdim=True) if stage.forgets else chosen
                arrived[k + 1] = stage.push(leaving)
        return torch.cat(arrived, -2)

    def next_state(self, state: Tensor, action: Tensor, rng: np.random.Generator) -> Tensor:
        next_states = torch.full_like(state, -1)
        firsts = np.cumsum([0, *self.sizes]) * self.shape[1]
        for k in np.unique(np.searchsorted(firsts, state.cpu().numpy(), "right") - 1).tolist():
            first, end, stage = int(firsts[k]), int(firsts[k + 1]), self.stage(k)
            if not isinstance(stage, _Last):
                inside = (state >= first) & (state < end)
                drawn = stage.next_state(state[inside] - first, action[inside], rng)
                next_states[inside] = torch.where(drawn < 0, drawn, drawn + end)
        return next_states

    def sweep(self, step: Callable[[int, Tensor], Tensor], like: Tensor) -> Tensor:
        backwards = [like.new_zeros(*like.shape[:-2], 1, self.shape[1])]
        for k in reversed(range(len(self.sizes))):
            values = step(k, self.stage(k).expect(backwards[-1]))
            backwards.append(values.expand(*values.shape[:-2], *self.stage(k).shape))
        return workspace.contiguous(workspace.joined(backwards[:0:-1], -2))

    def with_inverse(
        self,
        product: Linear,
        ccp: Tensor,
        beta: Weight,
        mean: Callable[[int, Tensor], Tensor],
        keep: Callable[[Tensor, Tensor], None] | None = None,
    ) -> Linear:
        weights = self.by_period(ccp)

        def inverse(offset: Tensor) -> Tensor:
            if self._is_large_chain(ccp, offset, beta):
                return self._sparse_sweep(ccp[:, 0, 0, ..., 0], beta, offset)
            offsets = self.by_period(grid := on_grid(offset, self))
            kept = None if keep is None else self._room_for_expectations(grid)
            places = () if kept is None else self.by_period(kept)

            def step(k: int, expected: Tensor) -> Tensor:
                if places:
                    places[k].copy_(expected)
                return offsets[k] + discounted(beta, weigh(weights[k], mean(k, expected)))

            values = self.sweep(step, grid).flatten(2)
            if keep is not None and kept is not None:
                keep(values, kept)
            return values

        return Triangular(product, inverse)

    def _room_for_expectations(self, values: Tensor) -> Tensor | None:
        """Return an empty result of `expect`, if keeping one is possible and pays."""
        shape = (*values.shape[:-2], self.profiles.shape[1], *self.shape)
        plain = not (torch.is_grad_enabled() or in_any_transform())
        # Without any z, an expectation is a look-up, which costs no more than its copy.
        pays = self.shape[1] > 1 and math.prod(shape) <= _MOST_KEPT
        return workspace.empty(shape, values) if plain and pays else None

    def _is_large_chain(self, ccp: Tensor, offset: Tensor, beta: Weight) -> bool:
        """Say whether `_sparse_sweep`, which has no derivative, applies to these and pays."""
        tensors = [ccp, offset, beta] if isinstance(beta, Tensor) else [ccp, offset]
        plain = offset.is_cpu and not (any(map(tracked, tensors)) or in_any_transform())
        is_chain = (len(self.profiles), self.shape[1]) == (1, 1) and not self.by_type
        return plain and is_chain and self.shape[0] >= _LARGE and offset.shape[1] > 1

    def _sparse_sweep(self, ccp: Tensor, beta: Weight, offset: Tensor) -> Tensor:
        """Solve y = offset + β F^P y for a single agent who has no z.

        Each period is one sparse product, with a state's columns side by side in memory. `ccp` is
        (types, actions, L), and `offset` (types, columns, L).
        """
        values, periods = torch.empty_like(offset), [*enumerate(self.period_rows())]
        betas = torch.as_tensor(beta, dtype=torch.float64, device="cpu").expand(len(ccp)).tolist()
        for type_ccp, factor, payoff, out in zip(ccp, betas, offset, values, strict=True):
            later = payoff
            for k, rows in reversed(periods):
                now = payoff[:, rows].T
                if self.following(k) >= 0:
                    now = self.stage(k).add_mean(factor * type_ccp[:, rows], later, now)
                out[:, rows], later = now.T, now
        return values

    def _stages(self) -> Iterator[Dynamics]:
        return map(self.stage, range(len(self.sizes)))


class _Last(Dynamics):
    """A period after which the process ends, so that its continuation value is zero."""

    def __init__(self, profiles: Tensor, shape: tuple[int, int]) -> None:
        nn.Module.__init__(self)
        self.shape = shape
        self.register_buffer("profiles", profiles.clone())

    def expect(self, values: Tensor, levels: int | None = None) -> Tensor:
        # An empty sum, which unlike new zeros is still a function of the values for autograd.
        zeros = values[..., None, :0, :].sum(-2, keepdim=True)
        return zeros.expand(*values.shape[:-2], self.profiles.shape[1], -1, -1).contiguous()
