"""What the arguments of a model and its methods must be, for the messages about their misuse."""

from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Integral
from typing import Any

from ddc_torch.errors import ModelError, SizeError
from ddc_torch.parts.parameters.free import is_function
from ddc_torch.parts.states import Exogenous, Variable
from ddc_torch.parts.states.state_arguments import COEFFICIENT, MATRIX, PROBABILITIES, is_array
from ddc_torch.support.misuse import (
    FLAG,
    NAMES,
    NUMBER,
    TEXT,
    WHOLE,
    Expected,
    by_name,
    explaining_misuse,
    is_list,
    is_text,
)


def _is_variable(value: Any) -> bool:
    return isinstance(value, Variable)


def _are_numbers(*dimensions: int) -> Any:
    return lambda value: not callable(value) and is_array(value, *dimensions)


_VARIABLES = Expected(
    "a list of variables from ddc.states, such as [ddc.states.LaggedAction()]",
    lambda value: _is_variable(value) or is_list(value, _is_variable),
)
_OPTIONAL = {
    "features": Expected("{parameter: f(x, a)}", lambda value: by_name(value, callable)),
    "utility": Expected("a function u(theta, x, a)", callable),
    "parameters": Expected(
        "a list of names, or {name: first value}",
        lambda value: is_list(value, is_text) or by_name(value, _are_numbers(0)),
    ),
    "n_types": WHOLE,
    "available": Expected(
        "a function f(x, a) that is true where the action may be taken", callable
    ),
    "theta": Expected(
        "a row of numbers for each type", lambda value: by_name(value) or _are_numbers(1, 2)(value)
    ),
    "pi": Expected("a list with each type's share", _are_numbers(1)),
    "fixed": Expected("{name: value}", lambda value: by_name(value, _are_numbers(0))),
    "shared": NAMES,
    "bounds": Expected("{name: (low, high)}", lambda value: by_name(value, is_list)),
    "type_effects": Expected("a row of numbers for each type", _are_numbers(2)),
    "final_value": Expected("a function f(theta, x)", callable),
    "reachable_from": Expected("{variable: its first value, or a list of them}", by_name),
    "outcomes": Expected("{column: f(theta, x, a)}", lambda value: by_name(value, callable)),
    "misreport": MATRIX._replace(accepts=lambda value: is_array(value, 2)),
    "shifters": Expected(
        "a list of chains from ddc.states",
        lambda value: is_list(value, lambda item: isinstance(item, Exogenous)),
    ),
    "attributes": Expected("{name: one mean for each brand}", by_name),
    "base": TEXT,
    "n_grid": Expected("a whole number", lambda v: WHOLE.accepts(v) or is_list(v, WHOLE.accepts)),
    "lowest_price": NUMBER,
}
_EXPECTED = {name: expected.or_none() for name, expected in _OPTIONAL.items()} | {
    "states": _VARIABLES,
    "variables": _VARIABLES._replace(words="each variable as an argument of its own"),
    "actions": Expected(
        "a list of names, or the number of actions",
        lambda value: isinstance(value, Integral) or is_list(value),
    ),
    "beta": COEFFICIENT,
    "n_players": WHOLE,
    "type_covariates": NAMES,
    "names": NAMES,
    "terminal": Expected(
        "the names of the actions that end the process. For an end at a state, such as death, let "
        "that state never be left, and make one action available there, which pays nothing",
        NAMES.accepts,
    ),
    # The arguments of the built-in models.
    "n_states": WHOLE,
    "increments": PROBABILITIES,
    "competition": NUMBER,
    "n_firms": WHOLE,
    "size_transition": Expected(
        "a square matrix, which may be ddc.Free",
        lambda value: not is_function(value) and MATRIX.accepts(value),
    ),
    "finite_dependence": FLAG,
    "rho": COEFFICIENT,
    "brands": Expected("a list of names", is_list),
    "prices": Expected('a dict of "mean", "persistence" and "shock_covariance"', by_name),
    "discretisation": Expected('"rouwenhorst" or "tauchen"', is_text),
}

explained = explaining_misuse(_EXPECTED)
"""Decorates the constructor or a method of a model."""
explained_for_arrays = explaining_misuse(
    _EXPECTED
    | {
        "features": Expected("an array of (states, actions, parameters)", _are_numbers(3)),
        "transitions": Expected("a list with one matrix for each action", lambda v: is_array(v, 3)),
        "available": Expected("an array of (states, actions)", _are_numbers(2)).or_none(),
        "names": Expected("a list of names", is_list).or_none(),
        "actions": Expected("a list of names", is_list).or_none(),
    }
)
"""Decorates `LinearModel`, which takes arrays in place of formulas."""


def require_grid_or_basis(n_grid: Any, degree: Any, **for_grids: bool) -> None:
    """Refuse a built-in model's argument that would have no effect with this `n_grid`.

    `for_grids` says of each argument that only a grid reads whether it was given.
    """
    if n_grid is not None and not (isinstance(degree, str) and degree == "auto"):
        raise ModelError("degree is for continuous variables. Leave it out, or give n_grid=None.")
    if n_grid is None and (given := [name for name, is_given in for_grids.items() if is_given]):
        raise ModelError(
            f"{given[0]} shapes a grid, and continuous prices have none. Leave it out."
        )


@contextmanager
def offering_no_grid(n_grid: Any) -> Iterator[None]:
    """Name continuous variables as a remedy, if a built-in model's grid does not fit in memory."""
    try:
        yield
    except SizeError as error:
        if n_grid is None or "of memory" not in str(error):
            raise
        raise SizeError(f"{error} To do without a grid, give n_grid=None.") from None
