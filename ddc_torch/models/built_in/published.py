"""The published θ and π of a built-in model, for any number of types and any restrictions."""

from collections.abc import Sequence
from typing import Any

from ddc_torch.parts.argument_checks import as_float64, type_count
from ddc_torch.parts.parameters.constraints import Constraints, among


def design_values(
    theta: Sequence[Sequence[float]],
    pi: Sequence[float],
    options: dict[str, Any],
    names: Sequence[str] = (),
) -> dict[str, Any]:
    """Return a built-in model's options with its θ and π. Further types repeat the design's.

    `names` are those of θ's columns, unless the options hold the features.
    """
    if options.get("theta") is not None:
        return options
    wanted = options.get("n_types")
    count = type_count(len(theta) if wanted is None else wanted)
    rows = [row % len(theta) for row in range(count)]
    total = sum(pi[row] for row in rows)
    names = tuple(names or options["features"] or ())
    restrictions = (among(options.get(key), names) for key in ("fixed", "shared", "bounds"))
    values = Constraints(names).adding(*restrictions).apply(as_float64(theta, "theta")[rows])
    shares = [pi[row] / total for row in rows] if options.get("pi") is None else options["pi"]
    return options | {"theta": values, "pi": shares}
