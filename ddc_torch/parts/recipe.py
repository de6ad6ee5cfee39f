"""A model's parts as plain data, and back: lists, dicts, text, numbers and NumPy arrays.

The descriptions are part of the saved format, so they use the declaration's terms and never the
engine's. Nothing in a description is imported or called.
"""

import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
from torch import Tensor

from ddc_torch.operators import (
    Dense,
    Identity,
    Kronecker,
    Operator,
    Product,
    Sparse,
    Stack,
    as_operator,
)
from ddc_torch.operators.dense import Layer
from ddc_torch.parts import states
from ddc_torch.parts.parameters.free import Free
from ddc_torch.parts.parameters.labelled import in_order
from ddc_torch.parts.states.estimated_transitions import Estimated
from ddc_torch.parts.states.properties import is_continuous, is_hidden, laws_of, operators_of
from ddc_torch.parts.states.var_coefficients import VARCoefficients
from ddc_torch.shocks import NestedLogit, Normal, Shocks
from ddc_torch.shocks.scaled_logit import ScaledLogit

_COMPOSITES: dict[str, type[Kronecker | Product | Stack]] = {
    "kronecker": Kronecker,
    "product": Product,
    "stack": Stack,
}
_ESTIMABLE: dict[str, Callable[..., states.Variable]] = {
    name: getattr(states, name)
    for name in states.__all__
    if name not in ("LaggedAction", "Period", "Rule")
}
_FAMILIES: dict[str, tuple[Callable[..., Shocks], tuple[str, ...]]] = {
    "logit": (ScaledLogit, ("scale",)),
    "nested_logit": (NestedLogit, ("nests", "dissimilarity")),
    "normal": (Normal, ("sd", "corr", "wages", "points")),
}
# These change after a model is built, so their present values are saved in their place.
_HELD = ("theta", "pi", "n_types", "fixed", "shared", "bounds", "type_covariates", "type_effects")


class NotPlain(Exception):
    """A part holds a user's code, which plain data cannot stand for."""


@dataclass(frozen=True)
class Recipe:
    """How a built-in model was constructed. Immutable, so copies of the model share it."""

    arguments: dict[str, Any]
    states: tuple[states.Variable, ...]

    def __deepcopy__(self, memo: Any) -> "Recipe":
        return self


def recording(owner: Any, init: Callable[..., None]) -> Callable[..., None]:
    """Wrap a constructor, so that it leaves plain arguments in the model's `_recipe`."""
    signature = inspect.signature(init)

    @functools.wraps(init)
    def construct(model: Any, *args: Any, **kwargs: Any) -> None:
        init(model, *args, **kwargs)
        # Only the outermost constructor counts, and a user's subclass has no recipe.
        if type(model) is not owner:
            return
        bound = signature.bind(model, *args, **kwargs)
        # With the defaults, so that a later change of one does not change a saved model.
        bound.apply_defaults()
        arguments = dict(list(bound.arguments.items())[1:]) | bound.kwargs
        for name, parameter in signature.parameters.items():
            if parameter.kind is parameter.VAR_KEYWORD:
                del arguments[name]
        # The shocks are described apart, as any model may have them.
        try:
            plain = {
                name: _describe_argument(value, model.actions)
                for name, value in arguments.items()
                if name not in _HELD and name != "shocks"
            }
        except NotPlain:
            return
        model._recipe = Recipe(plain, model.declaration.states)

    return construct


def build_argument(plain: Any) -> Any:
    """Rebuild a constructor's argument from its description."""
    if isinstance(plain, list):
        return [build_argument(item) for item in plain]
    if not isinstance(plain, dict):
        return plain
    if "variable" in plain:
        return build_variable(plain["variable"])
    if "free" in plain:
        return Free(build_argument(plain["free"]))
    if "operator" in plain:
        return _build_operator(plain["operator"])
    return {key: build_argument(value) for key, value in plain["mapping"].items()}


def describe_shocks(shocks: Shocks, actions: Sequence[str]) -> dict[str, Any]:
    """Describe a built-in family, whose arguments must hold no function."""
    for kind, (family, names) in _FAMILIES.items():
        if type(shocks) is family:
            arguments = {name: getattr(shocks, name) for name in names}
            if isinstance(shocks, NestedLogit) and shocks.has_scale:
                arguments["scale"] = shocks.scale
            for name in {"sd", "corr"} & {*names}:
                arguments[name] = in_order(arguments[name], name, actions, name == "corr")
            return {"kind": kind, "arguments": _describe_argument(arguments, actions)}
    raise NotPlain


def build_shocks(plain: dict[str, Any]) -> Shocks:
    """Rebuild a family from what `describe_shocks` gave."""
    return _FAMILIES[plain["kind"]][0](**build_argument(plain["arguments"]))


def describe_misreport(matrix: Operator) -> Any:
    """Describe a known or free `misreport` as the argument that `build_argument` rebuilds."""
    if not isinstance(matrix, Estimated):
        return _array(matrix.to_dense())
    if matrix.law.is_checked:
        raise NotPlain
    return {"free": _array(matrix.start.to_dense())}


def describe_variable(variable: states.Variable, actions: Sequence[str]) -> dict[str, Any]:
    """Describe a state variable's grid and law of motion as plain data."""
    if laws_of(variable) or is_hidden(variable):
        if type(variable) not in _ESTIMABLE.values() or "_arguments" not in vars(variable):
            raise NotPlain
        arguments = {
            k: _describe_argument(v, actions) for k, v in vars(variable)["_arguments"].items()
        }
        return {"kind": "estimated", "class": type(variable).__name__, "arguments": arguments}
    if is_continuous(variable):
        return _describe_continuous(variable)
    if type(variable) is states.LaggedAction:
        return {"kind": "lagged_action", "name": variable.name}
    if type(variable) in (states.Stock, states.Counter):
        assert isinstance(variable, states.Stock)
        return {
            "kind": "stock",
            "name": variable.name,
            "n": variable.n,
            "moves": dict(zip(actions, variable.after(actions), strict=True)),
            "shock": None if variable.shock is None else _describe_operator(variable.shock),
        }
    if isinstance(variable, states.Period):
        return {"kind": "period", "name": variable.name, "ends": [variable.first, variable.last]}
    if isinstance(variable, states.Endogenous):
        raise NotPlain
    given = {"given": dict(zip(variable.given, variable.given_sizes, strict=True))}
    chain = "trait" if type(variable) is states.Trait else "chain"
    operators = operators_of(variable)
    return (
        {
            "kind": "controlled" if isinstance(variable, states.Controlled) else chain,
            "grids": {
                a.name: list(a.labels) if a.labels else _array(a.values) for a in variable.axes
            },
            "interpolate": bool(variable.axes[0].interpolate),
            "transitions": [_describe_operator(operator) for operator in operators],
        }
        | (given if variable.given else {})
        | ({"each_player": True} if variable.each_player else {})
    )


def build_variable(plain: dict[str, Any]) -> states.Variable:
    """Rebuild a state variable from what `describe_variable` gave."""
    if plain["kind"] == "estimated":
        arguments = {name: build_argument(value) for name, value in plain["arguments"].items()}
        return _ESTIMABLE[plain["class"]](**arguments)
    if plain["kind"] == "continuous":
        return states.Continuous(**plain["arguments"])
    if plain["kind"] == "continuous_trait":
        return states.Trait(plain["name"], plain["ends"], continuous=True)
    if plain["kind"] == "lagged_action":
        return states.LaggedAction(plain["name"])
    if plain["kind"] == "period":
        return states.Period(plain["name"], *plain["ends"])
    if plain["kind"] == "stock":
        moves = {action: functools.partial(np.take, row) for action, row in plain["moves"].items()}
        stock = states.Stock(plain["name"], plain["n"], moves)
        stock.shock = None if plain["shock"] is None else _build_operator(plain["shock"])
        return stock
    (name, values), *others = plain["grids"].items()
    operators: list[Any] = [_build_operator(transition) for transition in plain["transitions"]]
    options = {"interpolate": plain["interpolate"], "given": list(given := plain.get("given", {}))}
    options["each_player"] = plain.get("each_player", False)
    if given:
        operators = [each.matrix.view(*given.values(), -1, each.shape[1]) for each in operators]
    if plain["kind"] == "trait":
        return states.Trait(name, values)
    if plain["kind"] == "controlled":
        return states.Controlled(name, operators, values, **options)
    if others:
        return states.Joint(plain["grids"], operators[0], interpolate=plain["interpolate"])
    return states.Markov(name, operators[0], values, **options)


def _describe_continuous(variable: states.Variable) -> dict[str, Any]:
    if type(variable) is states.Trait:
        return {"kind": "continuous_trait", "name": variable.axes[0].name, "ends": variable.ends}
    if type(variable) is not states.Continuous or variable.basis is not None:
        raise NotPlain
    if not isinstance(table := variable.motion, VARCoefficients):
        raise NotPlain
    count = len(names := [axis.name for axis in variable.axes])
    rho, sigma, (intercept, *shifts) = np.split(
        _array(table.start).reshape(-1, count), [count, 2 * count]
    )
    by_name = any(isinstance(action, str) for action in table.shifted)
    shift = dict(zip(table.shifted, shifts, strict=True)) if by_name else shifts or None
    law = {"rho": rho, "sigma": sigma, "intercept": intercept, "shift": shift}
    degree = variable.degree or "auto"
    return {"kind": "continuous", "arguments": {"names": names, **law, "degree": degree}}


def _describe_argument(value: Any, actions: Sequence[str]) -> Any:
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, states.Variable):
        return {"variable": describe_variable(value, actions)}
    if isinstance(value, Free):
        return {"free": _describe_argument(value.start, actions)}
    if isinstance(value, Operator | scipy.sparse.sparray | scipy.sparse.spmatrix):
        return {"operator": _describe_operator(as_operator(value))}
    if isinstance(value, Mapping):
        return {"mapping": {k: _describe_argument(v, actions) for k, v in value.items()}}
    if hasattr(value, "__array__"):
        array = _array(value)
        return array if array.dtype.kind in "biuf" else _describe_argument(array.tolist(), actions)
    if isinstance(value, Sequence):
        return [_describe_argument(item, actions) for item in value]
    raise NotPlain


def _describe_operator(operator: Operator) -> dict[str, Any]:
    if type(operator) in (Dense, Layer):
        assert isinstance(operator, Dense)
        return {"kind": "dense", "matrix": _array(operator.matrix)}
    if type(operator) is Identity:
        return {"kind": "identity", "size": operator.shape[0]}
    if type(operator) is Sparse:
        matrix = operator.to_scipy()
        csr = [matrix.data, matrix.indices, matrix.indptr]
        return {"kind": "sparse", "shape": list(operator.shape), "csr": csr}
    for label, composite in _COMPOSITES.items():
        if type(operator) is composite:
            return {"kind": label, "parts": [_describe_operator(part) for part in operator.parts]}
    raise NotPlain


def _build_operator(plain: dict[str, Any]) -> Operator:
    if plain["kind"] == "dense":
        return Dense(plain["matrix"])
    if plain["kind"] == "identity":
        return Identity(plain["size"])
    if plain["kind"] == "sparse":
        matrix = scipy.sparse.csr_array(tuple(plain["csr"]), shape=tuple(plain["shape"]))
        matrix.check_format(full_check=True)
        return Sparse(matrix)
    return _COMPOSITES[plain["kind"]](*map(_build_operator, plain["parts"]))


def _array(values: Any) -> np.ndarray:
    """Return a copy as a NumPy array, since the user may change the original."""
    if isinstance(values, Tensor):
        return values.detach().to_dense().cpu().numpy().copy()
    return np.array(values)
