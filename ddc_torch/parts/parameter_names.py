"""The layout of θ: first the parameters that the user names, then β and the transitions'."""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

from ddc_torch.errors import ModelError
from ddc_torch.parts.argument_checks import as_float64, distinct_names
from ddc_torch.parts.declaration import Declaration
from ddc_torch.parts.parameters.constraints import Constraints, is_several
from ddc_torch.parts.parameters.free import Free, is_function
from ddc_torch.parts.parameters.parametric_tables import Columns, Formula, ParametricTable
from ddc_torch.parts.states import Variable
from ddc_torch.parts.states.deferred_states import completed, is_deferred
from ddc_torch.parts.states.estimated_transitions import Estimated, number_law
from ddc_torch.parts.states.properties import all_laws_of, name_of
from ddc_torch.support.torch_modes import outside_transforms

HIGHEST_BETA = 0.9999
"""The upper bound of an estimated β, unless the horizon is finite."""


@outside_transforms()
def first_values(
    features: Any, parameters: Any, nonlinear: bool, read_elsewhere: bool
) -> dict[str, float]:
    """Return the parameters that the user names, with the values at which the search begins.

    `parameters` may stand beside features only if another function of theta is there to read them.
    It may then repeat a feature, to give it a first value.
    """
    if features and parameters and not (read_elsewhere or nonlinear):
        raise ModelError(
            f"Nothing can read the parameters {list(parameters)}: a feature gets no theta. "
            "Drop them, or add the final_value, outcome or function of theta that uses them. "
            "For a nonlinear utility, give `utility` in place of `features`."
        )
    if bool(features) == nonlinear or (nonlinear and not parameters):
        raise ModelError(
            "Give either `features`, or a `utility` with the names of its `parameters`. Beside "
            "a network, name at least one, such as an action's constant."
        )
    features, listed = list(features or ()), distinct_names(list(parameters or ()), "parameters")
    names = distinct_names([*features, *(n for n in listed if n not in features)], "parameters")
    values = [parameters.get(n, 0.0) if isinstance(parameters, Mapping) else 0.0 for n in names]
    return dict(
        zip(names, as_float64(values, "The parameters' first values").tolist(), strict=True)
    )


def bound_laws(
    states: Sequence[Variable], beta: Any, starts: Mapping[str, float], fixed: Any, ends: bool
) -> tuple[tuple[Variable, ...], ParametricTable | None]:
    """Return the variables and β's table, with functions of theta bound at the first values."""
    discount = None
    if isinstance(beta, Free):
        discount = number_law(beta, "beta", 0.0, math.inf if ends else HIGHEST_BETA)
    starts = starts_of(states, discount, starts, fixed)
    if is_function(beta):
        discount = number_law(Formula(beta, starts, "The function for beta"), "beta")
    return tuple(completed(variable, starts) for variable in states), discount


def starts_of(
    states: Sequence[Variable],
    discount: ParametricTable | None,
    named: Mapping[str, float],
    fixed: Any,
) -> dict[str, float]:
    """Return the first values of the parameters that a function of theta may read."""
    known = [
        law for variable in states if not is_deferred(variable) for law in all_laws_of(variable)
    ]
    starts = {**named, **Columns.of([discount, *known] if discount else known).starts}
    if isinstance(fixed, Mapping):
        single = {n: v for n, v in fixed.items() if n in starts and not is_several(v)}
        starts |= {name: float(as_float64(v, "A fixed value")) for name, v in single.items()}
    return starts


def laid_out(named: Mapping[str, float], declared: Declaration) -> tuple[list[float], Constraints]:
    """Return every parameter's first value, and the restrictions that its nature imposes."""
    columns = Columns.of(declared.laws())
    names = distinct_names([*named, *columns.starts], "parameters")
    laws = {name_of(variable): all_laws_of(variable) for variable in declared.states}
    for name, formula in declared.first_formulas.items():
        # The players' copies of a variable have their numbers at the end of their names.
        laws[name if name in laws else name.rpartition("_")[0]].append(formula)
    if isinstance(declared.misreport, Estimated):
        laws.setdefault("misreport", []).append(declared.misreport.law)
    reads = {key: [name for law in tables for name in law.reads] for key, tables in laws.items()}
    families = tuple((key, tuple(dict.fromkeys(read))) for key, read in reads.items() if read)
    domain = tuple(columns.domain.items())
    constraints = Constraints(names, domain=domain, simplexes=columns.simplexes, families=families)
    return [*named.values(), *columns.starts.values()], constraints


def checked_discount(value: Any, has_horizon: bool) -> float:
    """Return β as a float. It must be below 1, unless the horizon is finite."""
    if isinstance(value, Real | float) and 0 <= float(value) < (math.inf if has_horizon else 1):
        return float(value)
    if has_horizon:
        raise ModelError(f"beta is {value!r}. Give a finite discount factor, 0 or more.")
    raise ModelError(
        f"beta is {value!r}, but a discount factor must lie in [0, 1). For a very patient "
        "agent use 0.9999. Only a model with a Period may have 1 or more."
    )
