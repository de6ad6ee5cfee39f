"""The columns of θ: those that the user names, and then those of β and of the transitions."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from ddc_torch.parts.argument_checks import as_float64, distinct_names
from ddc_torch.parts.declaration import Declaration
from ddc_torch.parts.parameters.constraints import Constraints, is_several
from ddc_torch.parts.parameters.free import Free, is_function
from ddc_torch.parts.parameters.parametric_tables import Columns, Formula, ParametricTable
from ddc_torch.parts.states import Variable
from ddc_torch.parts.states.deferred_states import built, is_waiting
from ddc_torch.parts.states.estimated_transitions import number_law
from ddc_torch.parts.states.properties import first_laws_of, laws_of, name_of
from ddc_torch.support.torch_modes import outside_transforms

HIGHEST_BETA = 0.9999
"""Where an estimated β stops, unless the horizon is finite."""


@outside_transforms()
def first_values(features: Any, parameters: Any) -> dict[str, float]:
    """Of those that the user names. `parameters` may repeat a feature, to give it a first value."""
    features, given = list(features or ()), distinct_names(list(parameters or ()), "parameters")
    names = distinct_names([*features, *(n for n in given if n not in features)], "parameters")
    values = [parameters.get(n, 0.0) if isinstance(parameters, Mapping) else 0.0 for n in names]
    return dict(
        zip(names, as_float64(values, "The parameters' first values").tolist(), strict=True)
    )


def bound_laws(
    states: Sequence[Variable], beta: Any, starts: Mapping[str, float], fixed: Any, ends: bool
) -> tuple[tuple[Variable, ...], ParametricTable | None]:
    """The variables and β's law, with functions of theta evaluated at the first values."""
    discount = None
    if isinstance(beta, Free):
        discount = number_law(beta, "beta", 0.0, math.inf if ends else HIGHEST_BETA)
    known = [law for variable in states if not is_waiting(variable) for law in _all_laws(variable)]
    starts = {**starts, **Columns.of([discount, *known] if discount else known).starts}
    if isinstance(fixed, Mapping):
        held = {n: v for n, v in fixed.items() if n in starts and not is_several(v)}
        starts |= {name: float(as_float64(v, "A fixed value")) for name, v in held.items()}
    if is_function(beta):
        discount = number_law(Formula(beta, starts, "The function for beta"), "beta")
    return tuple(built(variable, starts) for variable in states), discount


def laid_out(own: Mapping[str, float], declared: Declaration) -> tuple[list[float], Constraints]:
    """Every parameter's first value, and what restricts them by their nature."""
    columns = Columns.of(declared.laws())
    names = distinct_names([*own, *columns.starts], "parameters")
    families = tuple(
        (name_of(variable), tuple(dict.fromkeys(name for law in laws for name in law.reads)))
        for variable in declared.states
        if (laws := _all_laws(variable))
    )
    domain = tuple(columns.domain.items())
    constraints = Constraints(names, domain=domain, simplexes=columns.simplexes, families=families)
    return [*own.values(), *columns.starts.values()], constraints


def _all_laws(variable: Variable) -> list[ParametricTable]:
    return [*laws_of(variable), *first_laws_of(variable)]
