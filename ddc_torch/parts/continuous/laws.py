"""The laws of motion of continuous variables: a normal VAR, a user's function, or no motion."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ddc_torch.errors import ModelError
from ddc_torch.parts.argument_checks import find_name
from ddc_torch.parts.parameters.parametric_tables import Known, ParametricTable
from ddc_torch.parts.states import Continuous, Trait, Variable
from ddc_torch.parts.states.var_coefficients import VARCoefficients
from ddc_torch.parts.user_formulas import FAILURES, call_on, failure
from ddc_torch.parts.utility.formula_arguments import Action, as_double
from ddc_torch.support.pickling import picklable
from ddc_torch.support.torch_modes import outside_transforms

_PROBE_ROWS = 37


class Choices(NamedTuple):
    """The actions that were taken in some rows."""

    names: Sequence[str]
    taken: Tensor
    """Each player's action number, (players, rows), on the CPU."""


class Law(ABC):
    """How some continuous variables move. All its tensors are float64, on the CPU."""

    names: tuple[str, ...]
    table: ParametricTable = Known([])
    """The coefficients as a function of the parameters that they read, which may be none."""
    start: Tensor = Known([]).values
    """The coefficients at the first values of those parameters, as a batch of one."""
    is_normal = False
    """Whether the variables are unbounded and normal. Others keep to a range."""
    follows_action = False
    """Whether the action may change where the variables go."""

    @abstractmethod
    def next_values(
        self, entries: Tensor, values: Tensor, choices: Choices, noise: Tensor
    ) -> Tensor:
        """Return the next period's values, (rows, variables).

        `entries` are one type's coefficients, as a batch of one. `noise` is standard normal, in the
        shape of `values`.
        """

    def at(self, theta: Tensor, names: Sequence[str]) -> "Law":
        """Return the law whose `start` is at one type's θ, (1, parameters), with these `names`."""
        if not self.table.reads:
            return self
        other = copy.copy(self)
        other.start = self.table(self.table.inputs(theta, names))
        return other

    def __deepcopy__(self, memo: Any) -> "Law":
        return self


class Permanent(Law):
    """A trait, which never moves. `ends` is its range, if the user gave one."""

    def __init__(self, name: str, ends: tuple[float, float] | None) -> None:
        self.names, self.ends = (name,), ends

    def next_values(
        self, entries: Tensor, values: Tensor, choices: Choices, noise: Tensor
    ) -> Tensor:
        return values


class VAR(Law):
    """x′ = intercept + rho·x + shift[action] + sigma·ε, with standard normal ε."""

    def __init__(self, names: Sequence[str], declared: VARCoefficients) -> None:
        self.names, self.table, self.start = tuple(names), declared, declared.start
        self._shifted, self.follows_action = declared.shifted, bool(declared.shifted)
        self.is_normal = bool(self.parts(self.start)[1].any())

    def coefficients(self, entries: Tensor, choices: Choices) -> tuple[Tensor, Tensor, Tensor]:
        """Return batches of rho, of sigma, and of the intercept plus each row's shift."""
        rho, sigma, vectors = self.parts(entries)
        return rho, sigma, self.regressors(choices) @ vectors

    def parts(self, entries: Tensor) -> tuple[Tensor, ...]:
        """Split entries into rho, sigma, and the intercept above the shifts, as batches."""
        count = len(self.names)
        return entries.view(len(entries), -1, count).tensor_split([count, 2 * count], 1)

    @outside_transforms()
    def regressors(self, choices: Choices) -> Tensor:
        """Return how often the intercept and each shift count in each row, (rows, 1 + shifts).

        A named action's shift counts once for each player who takes it.
        """
        (n_players, n_rows), n_actions = choices.taken.shape, len(choices.names)
        if self._shifted and isinstance(self._shifted[0], str):
            numbers = [find_name(name, choices.names, "action") for name in self._shifted]
            counts = (choices.taken.numpy()[..., None] == numbers).sum(0)
        elif len(self._shifted) in (0, n_actions**n_players):
            profiles = n_actions ** np.arange(n_players)[::-1] @ choices.taken.numpy()
            counts = profiles[:, None] == np.arange(len(self._shifted))
        else:
            raise ModelError(
                f"The shift of {list(self.names)} has {len(self._shifted)} entries, but there are "
                f"{n_actions**n_players} actions or action profiles. Give one for each, or a "
                "mapping such as {action: shift}."
            )
        return torch.from_numpy(np.column_stack([np.ones(n_rows), counts]))

    def next_values(
        self, entries: Tensor, values: Tensor, choices: Choices, noise: Tensor
    ) -> Tensor:
        rho, sigma, intercept = (each[0] for each in self.coefficients(entries, choices))
        return intercept + values @ rho.T + noise @ sigma.T


class Step(Law):
    """x′ = function(x, a, noise), for any function that is written in torch."""

    follows_action = True

    def __init__(self, names: Sequence[str], function: Callable[..., Any]) -> None:
        self.names, self.function = tuple(names), function

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"function": picklable(self.function)}

    @torch.no_grad()
    def next_values(
        self, entries: Tensor, values: Tensor, choices: Choices, noise: Tensor
    ) -> Tensor:
        if len(values) > _PROBE_ROWS:
            # A formula that broadcasts rows against rows is met while that is still small.
            few = Choices(choices.names, choices.taken[:, :_PROBE_ROWS])
            self.next_values(entries, values[:_PROBE_ROWS], few, noise[:_PROBE_ROWS])
        title, cpu = f"The step of {list(self.names)}", torch.device("cpu")
        x, shocks = (_Columns.named(each, self.names) for each in (values, noise))
        action = Action(choices.names, choices.taken[..., None], 0, flat=True)
        try:
            moved = call_on(cpu, self.function, x, action, shocks)
            moved = [moved[name] for name in self.names] if isinstance(moved, Mapping) else moved
            if isinstance(moved, list | tuple):
                moved = torch.cat([as_double(m, cpu).expand(len(values), 1) for m in moved], 1)
            moved = as_double(moved, cpu)
        except FAILURES as error:
            raise failure(title, error, _HOW_TO_STEP) from error
        if moved.shape != values.shape:
            raise ModelError(
                f"{title} returned the shape {tuple(moved.shape)} for {len(values)} rows. "
                + _HOW_TO_STEP
            )
        if bool((bad := ~moved.isfinite().all(1)).any()):
            at = zip(self.names, values[bad][0].tolist(), strict=True)
            raise ModelError(
                f"{title} gives {moved[bad][0].tolist()} from "
                f"{', '.join(f'{name}={value:g}' for name, value in at)}. Keep it finite, as by "
                "clamping the argument of a log or a root."
            )
        return moved


_HOW_TO_STEP = (
    "x and noise have a row for each case and a column for each variable, which x.name and "
    "noise.name read. Return a tensor of that shape, or a list with each variable's next value."
)


def continuous_laws(variables: Sequence[Variable]) -> list[Law]:
    """List the laws of the continuous variables, in the order in which those were declared."""
    laws: list[Law] = []
    for variable in variables:
        names = [axis.name for axis in getattr(variable, "axes", ()) if axis.continuous]
        if isinstance(variable, Trait) and names:
            laws.append(Permanent(names[0], variable.ends))
        elif isinstance(variable, Continuous):
            motion = variable.motion
            laws.append(
                VAR(names, motion) if isinstance(motion, VARCoefficients) else Step(names, motion)
            )
    return laws


class _Columns(Tensor):
    """A tensor (rows, variables) whose columns, each (rows, 1), can also be read by name."""

    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]

    @staticmethod
    def named(values: Tensor, names: Sequence[str]) -> "_Columns":
        columns = values.clone().as_subclass(_Columns)
        vars(columns)["_by_name"] = dict(zip(names, values.clone().split(1, 1), strict=True))
        return columns

    def __getattribute__(self, name: str) -> Any:
        # A variable's name, such as "size", comes before a tensor's method of that name.
        by_name = super().__getattribute__("__dict__").get("_by_name", {})
        return by_name[name] if name in by_name else super().__getattribute__(name)

    def __getitem__(self, index: Any) -> Tensor:
        if not isinstance(index, str):
            return super().__getitem__(index)
        by_name: dict[str, Tensor] = vars(self)["_by_name"]
        return [*by_name.values()][find_name(index, [*by_name], "continuous variable")]
