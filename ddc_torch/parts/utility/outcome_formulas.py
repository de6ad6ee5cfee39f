"""Outcomes: what is observed beside the choices, each with a density from `torch.distributions`."""

import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from ddc_torch.errors import DDCWarning, ModelError, warn
from ddc_torch.parts.states.grid import StateSpace
from ddc_torch.parts.user_formulas import FAILURES, NamedColumns, call_on, failure
from ddc_torch.parts.utility.formula_arguments import Action, State
from ddc_torch.support.device_transfers import sent

Outcome = Callable[[Any, State, Action], Distribution]

_validation = threading.RLock()


def checked_outcomes(outcomes: Any) -> dict[str, Outcome] | None:
    """Check a model's argument `outcomes`, and return it as a dict, or None if it is empty."""
    if outcomes is None:
        return None
    named = isinstance(outcomes, Mapping) and all(isinstance(name, str) for name in outcomes)
    if not named or not all(map(callable, outcomes.values())):
        raise ModelError(
            "Give outcomes as {column: f(theta, x, a)}, where f returns a distribution of "
            "torch.distributions."
        )
    return dict(outcomes) or None


@dataclass(frozen=True)
class Rows:
    """One outcome at listed states and actions. A formula sees them once for each type."""

    name: str
    formula: Outcome
    names: Sequence[str]
    space: StateSpace
    actions: Sequence[str]
    state: Tensor
    action: Tensor
    """Each player's action in each row, (rows, players)."""
    exact: Mapping[str, Tensor]
    _values: dict[str, Tensor] = field(default_factory=dict, init=False, repr=False, compare=False)

    def taking(self, rows: Tensor) -> "Rows":
        """Return the same outcome at a subset of the rows."""
        exact = {name: values[rows] for name, values in self.exact.items()}
        return replace(self, state=self.state[rows], action=self.action[rows], exact=exact)

    def distinct(self) -> tuple["Rows", Tensor]:
        """Return the outcome at the rows that differ, and each row's place among them."""
        place = np.zeros(len(self.state), np.int64)
        for column in (self.state, *self.action.T, *self.exact.values()):
            values, codes = np.unique(column.numpy(force=True), return_inverse=True)
            _, first, place = np.unique(place * len(values) + codes, True, True)
        return self.taking(torch.from_numpy(first)), torch.from_numpy(place)

    @property
    def player(self) -> int | None:
        """In a game, the player whose outcome it is: the second's name ends in "_2"."""
        endings = (f"_{player + 1}" for player in range(self.space.n_players))
        named = next((j for j, ending in enumerate(endings) if self.name.endswith(ending)), None)
        return 0 if self.space.n_players == 1 else named

    @property
    def gone(self) -> np.ndarray:
        """Mark the rows in which the outcome's player has left the game, and so has none."""
        if self.space.exits is None or self.player is None:
            return np.zeros(len(self.state), bool)
        return ~self.space.active(self.state.cpu())[self.player].numpy()

    def arguments(self, player: int, count: int, device: torch.device) -> tuple[State, Action]:
        """Return the `x` and `a` of one player's formula, with the rows `count` times over."""
        x = State(self.space, player, device, self.state, self.exact, count, self._values)
        action = sent(self.action.T.repeat(1, count), device)
        return x, x._actions(self.actions, action, flat=True)

    def distribution(
        self, theta: Tensor, player: int | None = None, unmoved: Mapping[int, Tensor] | None = None
    ) -> tuple[Distribution, dict[int, Tensor]]:
        """Return the distribution, with the batch (types × rows,), and the columns of θ it read.

        Call it, and use the distribution, under `unchecked`. No derivative reaches a column from
        the (types, rows) that `unmoved` marks for it.
        """
        count, device = len(theta), theta.device
        player = (self.player or 0) if player is None else player
        (x, a), size = self.arguments(player, count, device), count * len(self.state)
        copies: dict[int, Tensor] = {}

        def by_row(column: int) -> Tensor:
            if column not in copies:
                copies[column] = theta[:, column, None].expand(-1, len(self.state)).flatten()
            value = copies[column]
            if unmoved and column in unmoved:
                return torch.where(unmoved[column].flatten(), value.detach(), value)
            return value

        try:
            result = call_on(device, self.formula, NamedColumns(self.names, by_row), x, a)
        except FAILURES as error:
            usual = (
                "Its function gets tensors with one entry for each row: use torch.where for `if`, "
                "and a[name] for an action's indicator."
            )
            raise failure(f"Outcome {self.name!r}", error, usual) from error
        if not isinstance(result, Distribution):
            raise ModelError(
                f"Outcome {self.name!r} returned a {type(result).__name__}. Return a distribution, "
                "such as torch.distributions.Normal(mean, sigma)."
            )
        if not hasattr(result, "batch_shape"):
            raise ModelError(
                f"The distribution of outcome {self.name!r} has no batch shape. End its __init__ "
                "with super().__init__(batch_shape), where that is the shape of its arguments."
            )
        if result.event_shape or result.batch_shape not in ((), (1,), (size,)):
            raise ModelError(
                f"Outcome {self.name!r} has the batch shape {tuple(result.batch_shape)} and the "
                f"event shape {tuple(result.event_shape)}, for {size} rows. Give one number's "
                "distribution for each row, and each column an outcome of its own."
            )
        return result, copies

    def read(self, theta: Tensor, measure: Callable[[Distribution], Tensor]) -> Tensor:
        """Return a draw or a mean, (types, rows), or NaN where no distribution exists."""
        table = theta.new_full((len(theta), len(self.state)), torch.nan)
        for type_theta, values in zip(theta.split(1), table, strict=True):
            proper = is_proper(self.distribution(type_theta)[0], len(values), values)
            if self.space.exits is not None:
                proper = proper & torch.from_numpy(~self.gone).to(proper.device)
            if count := int(proper.sum()):
                distribution = self.taking(proper.cpu()).distribution(type_theta)[0]
                fits = distribution.batch_shape == (count,)
                numbers = measure(distribution if fits else _repeated(distribution, count))
                numbers = numbers.to(values)
                if is_users_own(distribution):
                    # It need not state its arguments' ranges, so only its density shows them.
                    undefined = distribution.log_prob(numbers).isnan()
                    numbers = numbers.masked_fill(undefined, torch.nan)
                values[proper] = numbers
        return table

    def draws(self, theta: Tensor, sample: Callable[[Distribution], Tensor]) -> Tensor:
        """Draw the outcome for one type. All draws are missing if it cannot be sampled."""
        try:
            return self.read(theta, sample)[0]
        except NotImplementedError:
            warn(
                f"The distribution of outcome {self.name!r} has no sample method, so the simulated "
                "column is empty. Give the class sample(self, sample_shape=()) to draw it too.",
                DDCWarning,
            )
            return theta.new_full((len(self.state),), torch.nan)


class _Repeated(Distribution):
    """One distribution for many rows, for a class of the user's that has no `expand`."""

    def __init__(self, single: Distribution, count: int) -> None:
        self.single = single
        super().__init__(torch.Size([count]), validate_args=False)

    @property
    def mean(self) -> Tensor:
        return self.single.mean.expand(self.batch_shape)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return self.single.sample(self.batch_shape).flatten()


def _repeated(distribution: Distribution, count: int) -> Distribution:
    with suppress(NotImplementedError):
        return distribution.expand(torch.Size([count]))  # type: ignore[no-any-return]
    return _Repeated(distribution, count)


def is_users_own(distribution: Distribution) -> bool:
    """Return whether the distribution's class is the user's, and not one of torch's."""
    return not type(distribution).__module__.startswith("torch.")


def is_proper(distribution: Distribution, size: int, like: Tensor, or_zero: bool = False) -> Tensor:
    """Mark the rows in which its arguments are in their ranges, as a scale must be positive.

    With `or_zero`, an argument of exactly 0 passes too.
    """
    proper, ranges = like.new_ones(size, dtype=torch.bool), {}
    # A user's own class need not state them.
    with suppress(NotImplementedError):
        ranges = distribution.arg_constraints
    for name, allowed in ranges.items():
        # Of probabilities and logits, only the one that was given.
        value = vars(distribution).get(name)
        if isinstance(value, Tensor) and not constraints.is_dependent(allowed):
            passes = allowed.check(value.detach())
            if or_zero and passes.shape == value.shape:
                passes = passes | (value == 0)
            proper = proper & _by_row(passes, size).to(like.device)
    for part in vars(distribution).values():
        if isinstance(part, Distribution):
            proper = proper & is_proper(part, size, like, or_zero)
    return proper


def _by_row(marks: Tensor, size: int) -> Tensor:
    if marks.shape == (size,):
        return marks
    return marks.reshape(size, -1).all(1) if marks.shape[:1] == (size,) else marks.all()


@contextmanager
def unchecked() -> Iterator[None]:
    """Turn off torch's checks, which refuse all rows for one fault. Threads share the switch."""
    with _validation:
        before = Distribution._validate_args
        Distribution.set_default_validate_args(False)
        try:
            yield
        finally:
            Distribution.set_default_validate_args(before)
