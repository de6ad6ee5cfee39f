"""Checks and defaults for the values that a model holds: θ, the shares π and the type effects."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ddc_torch.errors import DDCWarning, ModelError, warn
from ddc_torch.parts.argument_checks import as_float64, type_count
from ddc_torch.parts.parameters.constraints import Constraints
from ddc_torch.parts.user_formulas import leaves
from ddc_torch.support.torch_modes import outside_transforms, transformed, underlying


def checked_values(
    constraints: Constraints,
    origin: Tensor,
    widths: Sequence[int],
    n_covariates: int,
    n_types: int | None,
    *parts: Any,
) -> tuple[Tensor, Tensor, Tensor]:
    """Return θ, π and the type effects as tensors, with defaults for those that are None.

    A θ of one of these `widths` is filled up with the later parameters' first values.
    """
    theta, pi, effects = parts
    require_plain(parts)
    if theta is None:
        count = type_count(1 if n_types is None else n_types)
        values = constraints.apply(origin.repeat(count, 1))
    else:
        values = torch.atleast_2d(as_float64(theta, "theta"))
        count = type_count(len(values) if n_types is None else n_types)
        if values.ndim == 2 and values.shape[1] in widths:
            rest = constraints.apply(origin[None])[:, values.shape[1] :]
            values = torch.cat([values, rest.expand(len(values), -1)], 1)
        given, values = values, _shaped(values, (count, len(origin)), "theta")
        _require_possible(constraints, given)
        if not torch.allclose(constraints.apply(given), given, rtol=0, atol=1e-12):
            raise ModelError(
                "theta breaks the model's fixed, shared or bounded parameters. Change the "
                "values, or build the model without that restriction."
            )
    shares = values.new_full((count,), 1 / count) if pi is None else as_float64(pi, "pi")
    shares = _shaped(shares, (count,), "pi")
    if not bool((shares > 0).all()) or abs(float(shares.sum()) - 1) > 1e-6:
        raise ModelError(f"pi is {shares.tolist()}. Give positive shares that sum to 1.")
    shape = (count, n_covariates)
    slopes = values.new_zeros(shape) if effects is None else as_float64(effects, "type_effects")
    return values, shares, _shaped(slopes, shape, "type_effects")


def design_values(
    theta: Sequence[Sequence[float]], pi: Sequence[float], options: dict[str, Any]
) -> dict[str, Any]:
    """Return a built-in model's options with its θ and π. Further types repeat the design's."""
    if options.get("theta") is not None:
        return options
    wanted = options.get("n_types")
    count = type_count(len(theta) if wanted is None else wanted)
    rows = [row % len(theta) for row in range(count)]
    total = sum(pi[row] for row in rows)
    names = tuple((options["features"] if "features" in options else options["parameters"]) or ())
    restrictions = (among(options.get(key), names) for key in ("fixed", "shared", "bounds"))
    values = Constraints(names).adding(*restrictions).apply(as_float64(theta, "theta")[rows])
    shares = [pi[row] / total for row in rows] if options.get("pi") is None else options["pi"]
    return options | {"theta": values, "pi": shares}


def require_plain(values: Sequence[Any]) -> None:
    """Object to values that were meant to get a gradient. Another model's parameters pass."""
    given = [value for value in values if isinstance(value, Tensor)]
    message = (
        "A model copies the theta, pi and type_effects that it is given, so no derivative reaches "
        "them. Use the model's own parameters, or torch.func.functional_call(model, {'theta': …}, "
        "(panel,)); if none is wanted, pass them with .detach()."
    )
    if any(map(transformed, given)):
        raise ModelError(message)
    if torch.is_grad_enabled() and any(not isinstance(t, nn.Parameter) for t in leaves(given)):
        warn(message, DDCWarning)


def among(restriction: Any, names: Sequence[str]) -> Any:
    """Return the part of a restriction that is about these parameters. A model checks the rest."""
    if isinstance(restriction, Mapping):
        return {name: value for name, value in restriction.items() if name in names}
    if isinstance(restriction, str):
        return [restriction] * (restriction in names)
    listed = isinstance(restriction, list | tuple | set)
    return [name for name in restriction if name in names] if listed else restriction


def _require_possible(constraints: Constraints, theta: Tensor) -> None:
    """Refuse a θ outside its natural domain, whatever the user's restrictions are."""
    with outside_transforms():
        columns = dict(zip(constraints.names, underlying(theta).T.tolist(), strict=True))
    for name, (low, high) in dict(constraints.domain).items():
        for value in columns[name]:
            if not low - 1e-9 <= value <= high + 1e-9:
                raise ModelError(
                    f"theta gives {name!r} the value {value:g}. Give one from {round(low, 6):g} "
                    f"to {high:g}."
                )
    for group in constraints.simplexes:
        for total in map(sum, zip(*(columns[name] for name in group), strict=True)):
            if abs(total - 1) > 1e-11:
                raise ModelError(
                    f"In theta the probabilities {list(group)} sum to {total:.12g}, but they "
                    "must sum to 1. Give them all."
                )


def _shaped(values: Tensor, shape: tuple[int, ...], what: str) -> Tensor:
    if tuple(values.shape) != shape:
        raise ModelError(
            f"{what} has shape {tuple(values.shape)}, but the model needs {shape}, with one row "
            "for each type."
        )
    return values
