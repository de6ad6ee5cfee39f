"""The θ and π that a built-in model holds, adapted to the caller's types and restrictions."""

from collections.abc import Sequence
from typing import Any

from ddc_torch.models.checks import as_float64, positive_integer
from ddc_torch.models.constraints import Constraints


def design_values(
    theta: Sequence[Sequence[float]], pi: Sequence[float], options: dict[str, Any]
) -> dict[str, Any]:
    """`options`, with a design's θ and π filled in. Further types repeat the design's."""
    if options.get("theta") is not None:
        return options
    wanted = options.get("n_types")
    count = positive_integer(len(theta) if wanted is None else wanted, "n_types")
    kinds = [kind % len(theta) for kind in range(count)]
    total = sum(pi[kind] for kind in kinds)
    names = tuple(options["features"] if "features" in options else options["parameters"])
    restrictions = (options.get(key) for key in ("fixed", "shared", "bounds"))
    values = Constraints(names).adding(*restrictions).apply(as_float64(theta, "theta")[kinds])
    shares = [pi[kind] / total for kind in kinds] if options.get("pi") is None else options["pi"]
    return options | {"theta": values, "pi": shares}
