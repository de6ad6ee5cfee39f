"""Why a formula is not finite at some values of a continuous variable, for a message."""

from collections.abc import Mapping

from torch import Tensor


def blamed_values(bad: Tensor, values: Mapping[str, Tensor], are_points: bool) -> str:
    """Name the variable whose `values` best tell the `bad` entries from the rest, and a remedy.

    If a formula fails at all of them, or at none, they are not to blame, and the text is empty.
    """
    if not values or bool(bad.all()) or not bool(bad.any()):
        return ""
    columns, bad = {name: each.detach().flatten().cpu() for name, each in values.items()}, bad.cpu()

    def offset(name: str) -> float:
        distance = (columns[name] - columns[name].median()).abs()
        return float((distance[bad].mean() / distance.mean()).nan_to_num(0))

    name = max(columns, key=offset)
    reach = f"{name!r} reach from {columns[name].min():g} to {columns[name].max():g}"
    if not are_points:
        return (
            f"The values of {reach}. If some are wild, as is a code for a missing value, correct "
            "them or drop those rows. Else make the formula finite there, as by clamping."
        )
    return (
        f"That is one of the points on which the value function is fitted, and those of {reach}. "
        "They follow the data, so correct any wild value, such as a code for a missing one. A "
        "normal variable's also reach about six standard deviations out, and so may be negative: "
        "let the variable be the log, or clamp it in the formula."
    )
