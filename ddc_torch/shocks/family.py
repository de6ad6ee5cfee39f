"""The base of the families whose parameters a model can estimate, common or by type.

A family holds its arguments as the user declared them. A model *binds* it to its *inputs* at some
θ: each type's `numbers`, such as standard deviations, and the `means` of any log wages in each
state. The surplus S(v; inputs) and the probabilities are then functions of those too.
"""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from types import MappingProxyType
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from ddc_torch.errors import ModelError
from ddc_torch.shocks.base import ON_OFFER, RULED_OUT, Shocks
from ddc_torch.shocks.wage import Wage
from ddc_torch.support.device_transfers import constant_on
from ddc_torch.support.pickling import picklable_within

_CHUNK = 2**19
"""States are taken in pieces whose work has about so many entries."""
_STEP = 1e-5
"""The length of a central difference, in the inputs' own units."""


@dataclass(frozen=True)
class Argument:
    """One argument of a family, which may be or hold numbers, `ddc.Free` or functions of theta."""

    name: str
    declared: Any
    kind: str
    """Its range: "positive", "not negative" or "correlation"."""
    labels: tuple[str, ...] = ()
    """The actions, if it may have an entry for each, or as a correlation one for each pair."""


@dataclass(frozen=True)
class Setting:
    """What a family may need to know of its model."""

    actions: tuple[str, ...]
    ends: bool
    """Whether the process can end, so that the level of the shocks matters."""
    n_states: int
    n_players: int
    zeros: tuple[bool, ...]
    """Which of the numbers are zero whatever θ is."""


class Shown(NamedTuple):
    """What a model and its data can show of the shocks."""

    together: np.ndarray
    """Whether two actions are ever on offer together, (actions, actions)."""
    has_wage: tuple[bool, ...]
    """Whether each action's wage is ever seen."""


class Inputs(NamedTuple):
    """All that a family reads in some states. Each has its own entries in the last dimension."""

    values: Tensor
    numbers: Tensor
    means: Tensor


@dataclass(frozen=True)
class Choices:
    """Observed choices, each with its `action` and any `log_wage`, and with `luck` of its own."""

    action: Tensor
    log_wage: Tensor | None
    luck: Tensor
    """Fixed uniform numbers, (choices, actions), which keep errors of integration independent."""
    only: int | None = None
    """Their common action, for a family that `takes_actions_apart`."""
    effort: int = 1
    """How many times the usual work each of them is worth."""

    def taking(self, rows: Tensor | slice) -> "Choices":
        """Return some of the choices."""
        log_wage = None if self.log_wage is None else self.log_wage[rows]
        return replace(self, action=self.action[rows], log_wage=log_wage, luck=self.luck[rows])


class Family(Shocks):
    """A family with parameters. A subclass writes `arguments`, `surplus_of` and `log_ccp_of`."""

    wages: Mapping[str, Wage] = MappingProxyType({})
    """The wage offer of each action that has one."""
    takes_actions_apart = False
    """Whether one action's probability costs much less than all of them."""
    has_draws = False
    """Whether the grid is so large that it is integrated by draws, which are most of the work."""
    reveals = ""
    """A sentence on what choices can show of the family, apart from its scale."""
    setting: Setting
    numbers: Tensor | None = None
    """The entries of the `arguments`, (types or 1, entries), once it is bound."""
    means: Tensor | None = None
    """The mean log wages, laid out as the values are, with the wages in place of the actions."""

    @abstractmethod
    def arguments(self, actions: Sequence[str]) -> list[Argument]:
        """Check the family against the model's actions, and list its arguments."""

    @abstractmethod
    def surplus_of(self, inputs: Inputs) -> Tensor:
        """Return S, (types, states), from inputs that are (types or 1, states or 1, entries)."""

    @abstractmethod
    def log_ccp_of(self, inputs: Inputs) -> Tensor:
        """Return log P from such inputs, with the actions last."""

    def revealed(self, numbers: Tensor, shown: Shown) -> tuple[list[Tensor], list[Tensor]]:
        """Return the functions of each type's numbers that determine all choices and wages.

        The first have no units, and the second are in units of utility. By default every number
        counts, and so does the scale.
        """
        return [*numbers.unbind(1)], [numbers.new_ones(len(numbers))]

    def sizes(self, numbers: Tensor, means: Tensor) -> dict[int, float]:
        """Return the size of each shock in units of utility, by the number that it is linear in.

        The arguments are one type's numbers, and a typical mean of each log wage.
        """
        return {}

    def log_chosen(self, inputs: Inputs, choices: Choices) -> Tensor:
        """Return the log probability of each choice given any wage, from (choices, entries)."""
        return self.log_ccp_of(inputs).gather(-1, choices.action[:, None])[:, 0]

    def work(self) -> int:
        """Return about how many numbers are computed for one state."""
        return len(self.setting.actions)

    def work_at_data(self) -> int:
        """Return about how many are computed for one observed choice."""
        return self.work()

    def efforts(self, counts: np.ndarray) -> np.ndarray:
        """Return the `effort` for choices that so many rows have made."""
        return np.ones(len(counts), np.int64)

    def at_data(self, n_choices: int) -> Self:
        """Return the family as it reads so many distinct observed choices."""
        return self

    def probes(self, inputs: Inputs) -> list[Tensor]:
        """Return numbers that tell it from another family, and rest on no rule of integration."""
        return [self.surplus_of(inputs), self.log_ccp_of(inputs).exp()]

    def for_twin(self) -> Self:
        """Return the family with a cheaper rule of integration, for a model that only proposes."""
        return self

    def are_valid(self, numbers: Tensor) -> Tensor:
        """Mark the types whose numbers, each within its own range, also go together."""
        return numbers.new_ones(len(numbers), dtype=torch.bool)

    def has_curved_edge(self, moving: Sequence[int], by_formula: bool) -> bool:
        """Say whether bounds on these `moving` numbers cannot keep them valid together."""
        return False

    def margins(self, numbers: Tensor) -> Tensor:
        """Return how far each type's numbers are from that edge, which is 0 a little inside it."""
        return numbers.new_ones(len(numbers))

    def units(self, numbers: Tensor) -> Tensor:
        """Return a change of each number that would matter, which by default is its own size."""
        return numbers.where(numbers > 0, 1.0)

    def prepared(self, setting: Setting) -> Self:
        """Return an unbound copy for a model."""
        return self._with(setting=setting, numbers=None, means=None)

    def bound(self, numbers: Tensor, means: Tensor | None = None) -> Self:
        """Return the family at these inputs."""
        return self._with(numbers=numbers, means=means)

    def tensors(self) -> list[Tensor]:
        return [tensor for tensor in (self.numbers, self.means) if tensor is not None]

    def with_tensors(self, tensors: Sequence[Tensor]) -> Self:
        return self.bound(*tensors)

    def located(self, read: Callable[[Tensor], Tensor]) -> Self:
        return self if self.means is None else self._with(means=read(self.means))

    def surplus(self, values: Tensor, dim: int) -> Tensor:
        return self.by_state(
            lambda inputs: self.surplus_of(inputs)[..., None], values, dim
        ).squeeze(dim)

    def log_ccp(self, values: Tensor, dim: int) -> Tensor:
        return self.by_state(self.log_ccp_of, values, dim)

    def normalised(self, values: Tensor, dim: int) -> Tensor:
        # Any constant gives the same choices, and this one holds whatever θ is.
        return values - values.amax(dim, keepdim=True)

    def surplus_of_normalised(self, normalised: Tensor, dim: int) -> Tensor:
        return self.surplus(normalised, dim)

    def ccp_of_normalised(self, normalised: Tensor, dim: int) -> Tensor:
        return self.ccp(normalised, dim)

    def ruled_out(self) -> Tensor | float:
        largest = 1.0 if self.numbers is None else self.numbers.detach().max().clamp_min(1.0)
        return RULED_OUT * largest

    def surplus_gradient(self, values: Tensor, dim: int, entries: Sequence[int]) -> Tensor:
        """Return ∂S/∂(numbers, means) in each state, with these `entries` in place of actions."""
        return self.by_state(lambda inputs: self.gradient_of(inputs, entries), values, dim)

    @torch.enable_grad()
    def gradient_of(self, inputs: Inputs, entries: Sequence[int]) -> Tensor:
        """Return that gradient from inputs as `surplus_of` takes them, with the entries last."""
        values, numbers, means = inputs
        tables = [table.expand(*values.shape[:-1], -1) for table in (numbers, means)]
        point = torch.cat(tables, -1).detach().requires_grad_()
        parts = point.split([numbers.shape[-1], means.shape[-1]], -1)
        total = self.surplus_of(Inputs(values.detach(), *parts)).sum()
        gradient = torch.autograd.grad(total, point, materialize_grads=True)[0]
        return torch.stack([gradient[..., entry] for entry in entries], -1)

    def responses(self, values: Tensor, entries: Sequence[int], wanted: Tensor) -> Tensor:
        """Return P, and after it `surplus_gradient`, for values (types, 1, actions, L, Z).

        Both may be 0 in the states that are not `wanted`, which marks (L, Z).
        """
        if not values.is_cpu or not self.has_draws:
            return self.by_state(partial(self.responses_of, entries=entries), values, -3)
        places = wanted.flatten().nonzero()[:, 0]

        def taken(table: Tensor) -> Tensor:
            rows = table.expand(-1, -1, -1, *wanted.shape).flatten(-2)
            return rows.gather(-1, places.expand(*rows.shape[:-1], -1)).unsqueeze(-1)

        result = values.new_zeros(len(values), 1, values.shape[2] + len(entries), wanted.numel())
        if len(places):
            some, both = self.located(taken), partial(self.responses_of, entries=entries)
            part = some.by_state(both, taken(values), -3)[..., 0]
            result.scatter_(-1, places.expand_as(part), part)
        return result.unflatten(-1, wanted.shape)

    def responses_of(self, inputs: Inputs, entries: Sequence[int]) -> Tensor:
        """Return P and `gradient_of` side by side, which draws give in one pass."""
        parts = [self.log_ccp_of(inputs).exp()]
        return torch.cat([*parts, self.gradient_of(inputs, entries)], -1) if entries else parts[0]

    def log_ccp_change(self, values: Tensor, dim: int, changes: Sequence[Tensor]) -> Tensor:
        """Return the derivative of log P along a change of each of the `tensors`."""
        numbers, *means = self.tensors()
        sizes = [changes[0] / self.units(numbers), *changes[1:]]
        step = _STEP / torch.stack([size.abs().max() for size in sizes]).max().clamp_min(1e-150)
        pairs = [*zip((numbers, *means), changes, strict=True)]
        ahead, behind = (
            self.bound(*(point + side * change for point, change in pairs)).log_ccp(values, dim)
            for side in (step, -step)
        )
        return ((ahead - behind) / (2 * step)).where(ahead > ON_OFFER, 0.0)

    def by_state(self, function: Callable[[Inputs], Tensor], values: Tensor, dim: int) -> Tensor:
        """Apply a function of `Inputs` in pieces. Its entries take the place of the actions."""
        if self.numbers is None or (self.wages and self.means is None):
            raise ModelError(
                f"These {type(self).__name__} shocks have no values yet. Pass them to a model, and "
                "read them with model.shocks_at(model.theta)."
            )
        place = dim % values.ndim - values.ndim
        table = values.movedim(dim, -1) if values.ndim > 1 else values[None]
        ones = [1] * (table.ndim - 2)
        numbers = constant_on(self.numbers, values.device) if self.numbers.is_cpu else self.numbers
        means = numbers.new_zeros(1, *ones, 0)
        if self.means is not None:
            means = self.means.movedim(place, -1)
            means = means[(slice(None), *[None] * (table.ndim - means.ndim))]
        shape = [*map(max, table.shape[:-1], means.shape[:-1], (len(numbers), *ones))]
        table, means = (
            each.expand(*shape, -1).flatten(1, -2) if ones else each.expand(*shape, -1)[:, None]
            for each in (table, means)
        )
        size = max(1, _CHUNK // (len(table) * self.work())) * (1 if values.is_cpu else 16)
        pieces = [
            function(Inputs(some_values, numbers[:, None], some_means))
            for some_values, some_means in zip(
                table.split(size, 1), means.split(size, 1), strict=True
            )
        ]
        result = torch.cat([piece.mT for piece in pieces], 2) if len(pieces) > 1 else pieces[0].mT
        result = result.mT.reshape(*shape, -1)
        return result[0] if values.ndim == 1 else result.movedim(-1, dim).contiguous()

    def _with(self, **changes: Any) -> Self:
        other = object.__new__(type(self))
        vars(other).update(vars(self), **changes)
        return other

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    def __getstate__(self) -> dict[str, Any]:
        return {name: picklable_within(value) for name, value in vars(self).items()}


def written(argument: Any) -> str:
    """Return a declared argument on one line, much as it was typed."""
    if hasattr(argument, "items"):
        return f"{{{', '.join(f'{key!r}: {written(item)}' for key, item in argument.items())}}}"
    argument = argument.tolist() if hasattr(argument, "tolist") else argument
    if isinstance(argument, list | tuple):
        return f"[{', '.join(map(written, argument))}]"
    if hasattr(argument, "start"):
        return f"Free({written(argument.start)})"
    if isinstance(argument, float):
        return f"{argument:g}"
    return "f(theta)" if callable(argument) else repr(argument)


def wage_offers(shocks: Shocks) -> Mapping[str, Wage]:
    """Return the offer of each action that has one, under any shocks."""
    return shocks.wages if isinstance(shocks, Family) else {}


def family_name(shocks: Shocks) -> str:
    """Return the name by which a user made these shocks."""
    return getattr(shocks, "declared_as", type(shocks).__name__)
