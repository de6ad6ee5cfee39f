"""The arguments `x` and `a` of a firm's formulas, and their evaluation on the grid.

A payoff that reads `a.rivals` has an entry for each own action and each *tally* of the rivals'
actions, in the place of action profiles. A tally counts every action but the first, which the
other rivals take.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ddc_torch.errors import ModelError
from ddc_torch.parts.argument_checks import find_name
from ddc_torch.parts.firms.counts import Counts
from ddc_torch.parts.firms.space import FirmSpace
from ddc_torch.parts.states.grid import StateSpace
from ddc_torch.parts.user_formulas import NamedColumns, call_on
from ddc_torch.parts.utility.flow_utility import Domain
from ddc_torch.parts.utility.formula_arguments import Action, State, as_double
from ddc_torch.parts.utility.outcome_formulas import Rows, unchecked
from ddc_torch.support.device_transfers import sent
from ddc_torch.support.memory_limits import require_memory


class FirmState(State):
    """`x` also has `x.entrant`, `x.rivals()`, and the numbers of `x.firms` and `x.entrants`."""

    _space: FirmSpace

    def __getitem__(self, name: str) -> Tensor:
        if name == "entrants":
            return self._copied(self._space.count(name, self._at("entrant")))
        return super().__getitem__(name)

    def rivals(self, weight: Callable[[State], Any] | None = None) -> Tensor:
        """Return the number of other incumbents, or their sum of `weight(their own variables)`."""
        if weight is None:
            return self["firms"] - (1 - self["entrant"])
        if not callable(weight):
            raise ModelError(
                f"x.rivals got {weight!r}. Give nothing, or a function such as lambda r: r.quality."
                " The rivals who take an action are a.rivals(name)."
            )
        total = torch.zeros((), dtype=torch.float64, device=self._device)
        for kind, axis in enumerate(self._space.rival_axes):
            term = as_double(weight(_Rival(self._space, kind, self._device)), self._device)
            count = self[axis.name]
            total = total + torch.where(count > 0, term, 0.0) * count
        return total

    def of_player(self, player: int, name: str) -> Tensor:
        raise ModelError(f"Firms are anonymous. Use x.rivals(lambda r: r[{name!r}]), their sum.")


class _Rival(State):
    """The own variables of one kind of incumbent, as single numbers."""

    _space: FirmSpace

    def __init__(self, space: FirmSpace, kind: int, device: torch.device) -> None:
        first = torch.tensor(kind * space.n_faced * space.shape[1], device="cpu")
        super().__init__(space, 0, device, first)
        self._lead = ()

    def _at(self, name: str) -> Tensor:
        if name not in (own := [axis.name for axis in self._space.own_axes]):
            raise ModelError(f"A rival has only its own variables {own}. Read {name!r} from x.")
        return super()._at(name)


class FirmAction(Action):
    """The firm's own action. `taking(k)` gives the number of rivals who take action k."""

    def __init__(
        self, names: Sequence[str], own: Tensor, taking: Callable[[int], Tensor], flat: bool = False
    ) -> None:
        super().__init__(names, own, 0, flat)
        self._taking, self._read_rivals = taking, False

    def __getitem__(self, name: str) -> Tensor:
        return super().of_player(0, name)

    def of_player(self, player: int, name: str) -> Tensor:
        raise ModelError(f"Firms are anonymous. Use a[{name!r}], or a.rivals({name!r}).")

    def rivals(self, name: str) -> Tensor:
        """Return the number of other firms that take the action, potential entrants included."""
        self._read_rivals = True
        return self._taking(find_name(name, self._names, "action"))


def tallies(space: FirmSpace, n_actions: int) -> Counts:
    """Return the ways in which a firm's rivals can act."""
    return Counts(n_actions - 1, space.firms.most - 1)


@dataclass(frozen=True)
class FirmDomain(Domain):
    """While a formula runs, the tallies are one more dimension in front of the types."""

    space: FirmSpace

    def arguments(self, player: int) -> tuple[State, Action]:
        x = FirmState(self.space, 0, self.profiles.device, self.states, known=self._values)
        return x, FirmAction(self.actions, self.profiles, partial(self._taking, x))

    def by_own_action(self, value: Tensor, player: int) -> Tensor | None:
        return value if value.shape[1] == len(self.actions) else None

    def _shaped(self, value: Tensor, player: int, what: str, n_types: int) -> Tensor:
        if value.ndim != 5:
            return super()._shaped(value, player, what, n_types)
        folded = super()._shaped(value.flatten(0, 1), player, what, value.shape[:2].numel())
        return folded.unflatten(0, value.shape[:2]).transpose(0, 1).flatten(1, 2)

    def _taking(self, x: FirmState, action: int) -> Tensor:
        """A tally of more rivals than there are has no probability, and stands at the first."""
        ways, device = tallies(self.space, len(self.actions)), self.profiles.device
        job = f"A formula of {ways.size:,} ways in which the rivals can act"
        remedy = "Use fewer firms or actions, or let the payoff read x.rivals and not a.rivals."
        require_memory(8.0 * ways.size * len(self.actions) * self.space.size, job, remedy, device)
        table = sent(torch.from_numpy(ways.table).double(), device)[..., None, None, None, None]
        total, rivals = table.sum(1), self.space.count("choosers", x._at("entrant"))
        exists = total <= rivals
        return table[:, action - 1] * exists if action else rivals - total * exists


@dataclass(frozen=True)
class FirmRows(Rows):
    """An outcome's rows, whose `action` has the own one and then how many rivals took each."""

    def arguments(self, player: int, count: int, device: torch.device) -> tuple[State, Action]:
        return arguments_in_rows(self.space, self.actions, self.state, self.action, count, device)

    def reads_rivals(self, theta: Tensor) -> bool:
        """Say whether the formula calls `a.rivals`."""
        x, a = self.arguments(0, 1, theta.device)
        named = NamedColumns(self.names, lambda column: theta[:, column])
        with unchecked():
            call_on(theta.device, self.formula, named, x, a)
        return isinstance(a, FirmAction) and a._read_rivals


def arguments_in_rows(
    space: StateSpace,
    names: Sequence[str],
    state: Tensor,
    action: Tensor,
    count: int,
    device: torch.device,
) -> tuple[State, Action]:
    """Return `x` and `a` for listed rows, `count` times over. An unknown tally is NaN."""
    action = sent(action.T.repeat(1, count), device)

    def taking(number: int) -> Tensor:
        if len(action) == 1:
            # Rows that only probe the formula have no rivals.
            return torch.zeros_like(action[0], dtype=torch.float64)
        return action[1 + number].double().masked_fill(action[1 + number] < 0, torch.nan)

    x = FirmState(space, 0, device, state, repeats=count)
    return x, FirmAction(names, action[:1], taking, flat=True)


def domain_on(
    space: StateSpace,
    actions: tuple[str, ...],
    profiles: Tensor,
    allowed: Tensor | None = None,
    states: Tensor | None = None,
    exact: Mapping[str, Tensor] | None = None,
) -> Domain:
    """Return the `Domain` of the class that suits these states."""
    domain = FirmDomain if isinstance(space, FirmSpace) else Domain
    return domain(space, actions, profiles, allowed, states, exact or {})  # type: ignore[arg-type]
