"""A wage offer, which the agent sees before choosing and the data show only if it is accepted."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ddc_torch.errors import ModelError
from ddc_torch.support.misuse import explaining_misuse
from ddc_torch.support.pickling import picklable_within


@dataclass(frozen=True, eq=False)
class Wage:
    """An action's wage offer, for `Normal(wages={action: Wage(...)})`.

    The log wage is `mean(theta, x)` plus that action's shock, which enters nowhere else. The action
    pays its utility plus `worth` times the wage. `error` and `worth` may be `ddc.Free`, which are
    named "error.<action>" and "worth.<action>", or functions of theta.

    Args:
        column: The panel's column with the chosen action's log wage, which may be missing. Several
            actions may share it. In a game the players' columns end in "_1", "_2", ….
        mean: A function `f(theta, x)`, the mean of the log wage that is offered.
        error: The standard deviation of the normal error with which the log wage is measured.
        worth: What one unit of the wage adds to the utility.
        logs: Whether the action pays `worth` times the log wage, in place of the wage.
    """

    column: str
    mean: Callable[..., Any]
    error: Any = 0.0
    worth: Any = 1.0
    logs: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.column, str) or not callable(self.mean):
            raise ModelError(
                "A Wage takes the name of the column of log wages, and a function f(theta, x) for "
                'their mean, as in Wage("log_wage", lambda theta, x: theta.level).'
            )
        if self.logs not in (True, False):
            raise ModelError(f"A Wage's logs is {self.logs!r:.60}. Give True or False.")

    def __getstate__(self) -> dict[str, Any]:
        return {name: picklable_within(value) for name, value in vars(self).items()}


_HINTS = {"sd": "The sd of the wage's shock is the action's, in Normal(sd=...)."}
Wage.__init__ = explaining_misuse({}, hints=_HINTS)(Wage.__init__)  # type: ignore[method-assign]
