"""State variables and lists of names in one line of text."""

from collections.abc import Sequence

_LISTED = 12


def first_few(names: Sequence[str]) -> str:
    """The names as a tuple, cut short if they are many."""
    if len(names) <= _LISTED:
        return repr(tuple(names))
    return f"({', '.join(map(repr, names[: _LISTED - 2]))}, and {len(names) - _LISTED + 2} more)"


class Described:
    """A state variable prints as its class, its name, its size and what is special about it."""

    def __repr__(self) -> str:
        fields = vars(self)
        if "_waiting" in fields:
            given = fields["_waiting"][1]
            names = [given["name"]] if "name" in given else list(given["grids"])
            parts = [*map(repr, names), "a function of theta"]
        elif "last" in fields:
            parts = [repr(fields["name"]), str(fields["first"]), str(fields["last"])]
        elif "axes" in fields:
            axes = fields["axes"]
            parts = [repr(axis.name) for axis in axes]
            parts.append(" x ".join(f"{axis.size:,}" for axis in axes) + " values")
            parts += [f"given {first_few(fields['given'])}"] if fields.get("given") else []
            parts += ["hidden"] * axes[0].hidden + ["interpolated"] * bool(axes[0].interpolate)
        else:
            size = fields.get("n") or len(fields.get("values", ()))
            parts = [repr(fields.get("name")), *[f"{size:,} values"] * bool(size)]
        operators = [fields.get(name) for name in ("operator", "shock", "first")]
        if any(hasattr(each, "law") for each in (*operators, *fields.get("operators", ()))):
            parts.append("estimated")
        return f"{type(self).__name__}({', '.join(parts)})"
