"""What can be asked of any state variable: its name, its transitions, and which are estimated."""

from collections.abc import Sequence
from typing import TypeGuard

from ddc_torch.operators import Operator
from ddc_torch.parts.parameters.parametric_tables import ParametricTable
from ddc_torch.parts.states.axis import Axis
from ddc_torch.parts.states.deferred_states import is_deferred, names_in
from ddc_torch.parts.states.endogenous import Controlled, Endogenous, Stock
from ddc_torch.parts.states.estimated_transitions import Estimated
from ddc_torch.parts.states.exogenous import Exogenous, Period

Variable = Exogenous | Controlled | Endogenous | Period
Hidden = Exogenous | Controlled | Stock
"""The variables that can be hidden."""


def operators_of(variable: Variable) -> list[Operator]:
    """List a variable's random transitions."""
    if isinstance(variable, Endogenous):
        return [] if variable.shock is None else [variable.shock]
    if isinstance(variable, Controlled):
        return variable.operators
    return [variable.operator] if isinstance(variable, Exogenous) else []


def name_of(variable: Variable) -> str:
    """Return a variable's name. Of variables that move together, it is the first one's."""
    if is_deferred(variable):
        return names_in(vars(variable)["_waiting"][1])[0]
    return variable.name if isinstance(variable, Endogenous) else variable.axes[0].name


def is_hidden(variable: Variable) -> TypeGuard[Hidden]:
    """Return whether the agent sees the variable, but the data lack it."""
    if isinstance(variable, Stock):
        return variable.hidden
    return isinstance(variable, Exogenous | Controlled) and variable.axes[0].hidden


def is_own(variable: Variable) -> bool:
    """Return whether each player or firm has its own copy of the variable."""
    return isinstance(variable, Endogenous) or getattr(variable, "each_player", False)


def is_continuous(variable: Variable) -> bool:
    """Return whether the variable keeps its real values, and has no grid."""
    return isinstance(variable, Exogenous) and variable.axes[0].continuous


def is_given(variable: Variable, axes: Sequence[Axis]) -> bool:
    """Return whether the variable's transition depends on one of these others."""
    return any(axis.name in getattr(variable, "given", ()) for axis in axes)


def first_laws_of(variable: Variable) -> list[ParametricTable]:
    """List the table of a hidden variable's initial probabilities, if they are estimated."""
    first = variable.first if isinstance(variable, Hidden) else None
    return [first.law] if isinstance(first, Estimated) else []


def laws_of(variable: Variable) -> list[ParametricTable]:
    """List the tables of those of a variable's transitions that are estimated."""
    matrices = [each.law for each in operators_of(variable) if isinstance(each, Estimated)]
    return [*matrices, *variable.tables]


def all_laws_of(variable: Variable) -> list[ParametricTable]:
    """List the tables of all that is estimated about a variable."""
    return [*laws_of(variable), *first_laws_of(variable)]
