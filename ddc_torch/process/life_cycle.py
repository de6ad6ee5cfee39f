"""A finite horizon. Each period has dynamics of its own, into the next period's levels."""

from collections.abc import Callable, Iterator
from itertools import accumulate
from typing import cast

import numpy as np
import torch
from torch import Tensor, nn

from ddc_torch.operators import Operator
from ddc_torch.parts.endogenous_moves import Moves
from ddc_torch.parts.states.grid import StateSpace
from ddc_torch.process.chains import n_exogenous
from ddc_torch.process.dynamics import Dynamics
from ddc_torch.support.torch_modes import in_any_transform, tracked

_LARGE = 5000


class LifeCycle(Dynamics):
    """With `closing`, the states that follow the last period are built too, for their worth."""

    ends = True

    def __init__(self, moves: Moves, space: StateSpace, closing: bool) -> None:
        nn.Module.__init__(self)
        self.shape, self.n_exogenous = space.shape, n_exogenous(moves.variables)
        self.register_buffer("profiles", torch.from_numpy(moves.profiles))
        periods = [space.listing(own) for own in space.by_period(space.codes())]
        self.sizes = [period.shape[0] for period in periods if period.size]
        """The number of levels in each period that has any."""
        self.stages = nn.ModuleList(
            Dynamics(moves, now, after) if after and moves.usable(now).any() else _Last(moves, now)
            for now, after in zip(periods, [*(p.size and p for p in periods[1:]), 0], strict=True)  # type: ignore[arg-type]
            if now.size
        )
        self.after: StateSpace | None = None
        """The states that follow the last period, if they matter."""
        if closing and periods[-1].size and len(ahead := moves.successors(periods[-1])):
            self.after = space.listing(ahead).extended()
            self.closing = Dynamics(moves, periods[-1], self.after)

    @property
    def forgets(self) -> bool:
        return False

    def operators(self) -> list[Operator]:
        return [stage.operator for stage in self._stages() if not isinstance(stage, _Last)]

    def by_period(self, tensor: Tensor) -> tuple[Tensor, ...]:
        """Views of (..., L or 1, Z or 1)."""
        if tensor.shape[-2] < self.shape[0]:
            return (tensor,) * len(self.sizes)
        return tensor.split(self.sizes, -2)

    def expect(self, values: Tensor, levels: int | None = None) -> Tensor:
        parts, found = self.by_period(values), []
        for k, (stage, end) in enumerate(zip(self._stages(), accumulate(self.sizes), strict=True)):
            expected = stage.expect(parts[(k + 1) % len(parts)])
            found.append(expected.expand(*expected.shape[:-2], *stage.shape))
            if levels is not None and end >= levels:
                break
        return torch.cat(found, -2)

    def push(self, mass: Tensor) -> Tensor:
        found = [mass.new_zeros(*mass.shape[:-3], size, self.shape[1]) for size in self.sizes]
        for k, (stage, own) in enumerate(zip(self._stages(), self.by_period(mass), strict=True)):
            if not isinstance(stage, _Last):
                found[k + 1] = stage.push(own.sum(-2, keepdim=True) if stage.forgets else own)
        return torch.cat(found, -2)

    def next_state(self, state: Tensor, action: Tensor, rng: np.random.Generator) -> Tensor:
        found, firsts = torch.full_like(state, -1), np.cumsum([0, *self.sizes]) * self.shape[1]
        for k in np.unique(np.searchsorted(firsts, state.cpu().numpy(), "right") - 1).tolist():
            first, end, stage = int(firsts[k]), int(firsts[k + 1]), self.stage(k)
            if not isinstance(stage, _Last):
                inside = (state >= first) & (state < end)
                drawn = stage.next_state(state[inside] - first, action[inside], rng)
                found[inside] = torch.where(drawn < 0, drawn, drawn + end)
        return found

    def sweep(self, step: Callable[[int, Tensor], Tensor], like: Tensor) -> Tensor:
        """Backward induction, to values (..., L, Z) whose leading dimensions are those of `like`.

        `step(k, expected)` gives period k's values from the expectation of the next one's.
        """
        found = [like.new_zeros(*like.shape[:-2], 1, self.shape[1])]
        for k in reversed(range(len(self.sizes))):
            values = step(k, self.stage(k).expect(found[-1]))
            found.append(values.expand(*values.shape[:-2], *self.stage(k).shape))
        return torch.cat(found[:0:-1], -2)

    def is_chain(self, *inputs: Tensor) -> bool:
        """Whether `valued` applies to these, and pays."""
        plain = all(x.is_cpu and not tracked(x) for x in inputs) and not in_any_transform()
        plain = plain and not self.by_type
        return plain and (len(self.profiles), self.shape[1]) == (1, 1) and self.shape[0] >= _LARGE

    def valued(self, ccp: Tensor, beta: float | Tensor, offset: Tensor) -> Tensor:
        """The sweep of y = offset + β F^P y for a single agent who has no z.

        Each period is one sparse product, with a state's columns side by side in memory. `ccp` is
        (types, actions, L), and `offset` (types, columns, L).
        """
        found, ends = torch.empty_like(offset), list(accumulate(self.sizes))
        betas = torch.as_tensor(beta, dtype=torch.float64, device="cpu").expand(len(ccp)).tolist()
        for own, factor, given, out in zip(ccp, betas, offset, found, strict=True):
            later = given
            for k in reversed(range(len(ends))):
                stage, rows = self.stage(k), slice(ends[k] - self.sizes[k], ends[k])
                now = given[:, rows].T.clone(memory_format=torch.contiguous_format)
                if not isinstance(stage, _Last):
                    now += stage.mean(factor * own[:, rows], later)
                out[:, rows], later = now.T, now
        return found

    def goes_past(self, k: int) -> bool:
        """Whether anything follows period k."""
        return not isinstance(self.stage(k), _Last)

    def stage(self, k: int) -> Dynamics:
        """Period k's."""
        return cast(Dynamics, self.stages._modules[str(k)])

    def _stages(self) -> Iterator[Dynamics]:
        return map(self.stage, range(len(self.sizes)))


class _Last(Dynamics):
    """A period that no other follows."""

    def __init__(self, moves: Moves, space: StateSpace) -> None:
        nn.Module.__init__(self)
        self.shape = space.shape
        self.register_buffer("profiles", torch.from_numpy(moves.profiles))

    def expect(self, values: Tensor, levels: int | None = None) -> Tensor:
        # An empty sum, which unlike new zeros is still a function of the values for autograd.
        zeros = values[..., None, :0, :].sum(-2, keepdim=True)
        return zeros.expand(*values.shape[:-2], self.profiles.shape[1], -1, -1).contiguous()
