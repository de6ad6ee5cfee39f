"""What the arguments of the state variables must be, for the messages about their misuse."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import scipy.sparse
from torch import nn

from ddc_torch.operators import Operator
from ddc_torch.parts.parameters.free import Free, is_function
from ddc_torch.parts.parameters.parametric_tables import Formula
from ddc_torch.parts.states.estimated_transitions import FirstFunction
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


def is_array(value: Any, *dimensions: int) -> bool:
    """Return whether it holds numbers, known or estimated, in one of these dimensions."""
    if isinstance(value, Free | Formula):
        return is_array(value.start, *dimensions)
    if is_function(value) or isinstance(value, FirstFunction):
        return True
    if isinstance(value, Operator) or scipy.sparse.issparse(value):
        return 2 in dimensions
    if isinstance(value, list | tuple) and value:
        inner = [count - 1 for count in dimensions]
        return all(is_array(item, *inner) for item in value)
    numeric = hasattr(value, "is_floating_point") or np.asarray(value).dtype.kind in "biuf"
    return numeric and np.ndim(value) in dimensions and 0 not in np.shape(value)


def _are_values(value: Any) -> bool:
    listed = is_list(value, lambda item: is_text(item) or is_array(item, 0))
    return listed and not isinstance(value, set | frozenset) and len(value) > 0


def _are_shocks(value: Any) -> bool:
    if isinstance(value, Free | Formula):
        return _are_shocks(value.start)
    if not isinstance(value, Mapping):
        return is_function(value)
    return bool(value) and all(isinstance(k, Real) and is_array(p, 0) for k, p in value.items())


_OR_ESTIMATED = ", which may be ddc.Free or a function of theta"
MATRIX = Expected("a square matrix" + _OR_ESTIMATED, lambda value: is_array(value, *range(2, 9)))
PROBABILITIES = Expected(
    "a list of probabilities" + _OR_ESTIMATED, lambda value: is_array(value, 1)
)
COEFFICIENT = Expected("one number" + _OR_ESTIMATED, lambda value: is_array(value, 0))
_COEFFICIENTS = Expected(
    "a number, a list or a matrix" + _OR_ESTIMATED, lambda value: is_array(value, 0, 1, 2)
)
_VALUES = Expected("a list of numbers or of labels, one for each value", _are_values)

_EXPECTED = {
    "name": TEXT,
    "matrix": MATRIX,
    "transition": MATRIX,
    "matrices": Expected(
        "a list with one square matrix for each action", lambda value: is_array(value, *range(3, 9))
    ),
    "values": _VALUES.or_none(),
    "grids": Expected(
        "{name: list of values}", lambda value: value and by_name(value, _are_values)
    ),
    "grid": Expected("a rising list of numbers", lambda v: is_list(v) and is_array(v, 1)).or_none(),
    "given": NAMES.or_none(),
    "interpolate": FLAG,
    "hidden": FLAG,
    "each_player": FLAG,
    "continuous": FLAG,
    "first": PROBABILITIES.or_none(),
    "rho": COEFFICIENT,
    "sigma": COEFFICIENT,
    "intercept": COEFFICIENT,
    "n": WHOLE,
    "width": NUMBER,
    "method": Expected('"tauchen" or "rouwenhorst"', is_text),
    "moves": Expected("{action: whole number of levels, or a function of the levels}", by_name),
    "shocks": Expected("{change: probability}", _are_shocks).or_none(),
    "reset": Expected("the name of the action that resets it", is_text),
    "increments": PROBABILITIES,
}
_ON_A_CHAIN = "Declare the variable as a Markov chain, which has that option."
_HINTS = {
    "hidden": (
        "Declare it as a Markov, AR1 or Controlled chain, a Stock, a Counter or a Trait, which can "
        "be hidden."
    ),
    "first": "Only a hidden variable has first probabilities. The data give the others.",
    "given": "Use a Markov or Controlled chain, which can be given other variables, or a Rule.",
    "interpolate": _ON_A_CHAIN,
}

explained = explaining_misuse(_EXPECTED, hints=_HINTS)
"""Decorates the constructor of a state variable."""
explained_with_values = explaining_misuse(_EXPECTED | {"values": _VALUES}, hints=_HINTS)
"""Decorates a constructor whose `values` cannot be left out."""
explained_for_continuous = explaining_misuse(
    {
        "names": NAMES,
        "rho": _COEFFICIENTS.or_none(),
        "sigma": _COEFFICIENTS,
        "intercept": _COEFFICIENTS,
        "shift": Expected(
            "{action: shift}, or a list with each action's",
            lambda value: by_name(value, _COEFFICIENTS.accepts) or is_array(value, 1, 2),
        ).or_none(),
        "basis": Expected("a torch.nn.Module", lambda v: isinstance(v, nn.Module)).or_none(),
        "step": Expected("a function f(x, a, noise)", callable).or_none(),
    },
    hints=dict.fromkeys(
        ("hidden", "given", "n", "grid"), "Use an AR1 or a Markov chain, on a grid."
    ),
)
"""Decorates the constructor of continuous variables."""
