"""The grid of one state variable: its values or labels, and their positions."""

import copy
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ddc_torch.errors import DDCWarning, ModelError, warn
from ddc_torch.parts.argument_checks import as_float64
from ddc_torch.support.device_transfers import on_cpu
from ddc_torch.support.memory_limits import require_memory
from ddc_torch.support.torch_modes import outside_transforms, requiring_grad, underlying

Values = Sequence[float] | Sequence[str] | Tensor | np.ndarray


def variable_name(name: Any) -> str:
    """Return the name of a state variable, after checking that it is text."""
    if not isinstance(name, str) or not name:
        raise ModelError(f"A state variable's name must be text, not {name!r:.60}.")
    return name


class Axis:
    """One variable's grid. Text values are labels, and features see them as 0, 1, 2, …"""

    constants: tuple[str, ...] = ()
    """What the variable was made from that requires a gradient, and can get none."""
    hidden: bool = False
    """Whether only the agent sees it. A panel numbers its states as `StateSpace.seen` does."""
    continuous: bool = False
    """Whether it has no grid. It then has one position, and its values are those of the points."""

    def __init__(
        self, name: str, size: int, values: Values | None = None, interpolate: bool = False
    ) -> None:
        variable_name(name)
        require_memory(4.0 * size, f"State variable {name!r} with {size:,} values", "Use fewer.")
        self.name, self.size, self.interpolate = name, size, bool(interpolate)
        self.labels: tuple[str, ...] | None = None
        self.values = torch.arange(size, dtype=torch.float64, device="cpu")
        if values is None:
            return
        if len(values) != size:
            raise ModelError(
                f"State variable {name!r} has {len(values)} values, but its transition has "
                f"{size} states. Give one value for each state."
            )
        if size and all(isinstance(value, str) for value in values):
            self.labels = tuple(str(value) for value in values)
        else:
            self.values = as_float64(values, f"The values of {name!r}")
            self.constants = requiring_grad(values=values)
        with outside_transforms():
            numbers = underlying(self.values).tolist()
        if self.values.ndim != 1 or len(set(self.labels or numbers)) != size:
            raise ModelError(f"The values of {name!r} must be a flat list with no repeats.")
        if interpolate and not bool((self.values.diff() > 0).all()):
            raise ModelError(f"The values of {name!r} must increase to be interpolated. Sort them.")

    @staticmethod
    def of_continuous(name: str) -> "Axis":
        """Return the stand-in for a variable without a grid, whose data keep their real values."""
        axis = Axis(name, 1, interpolate=True)
        axis.continuous = True
        return axis

    def named(self, name: str) -> "Axis":
        """Return the same grid under this name."""
        if name == self.name:
            return self
        other = copy.copy(self)
        other.name = name
        return other

    def shown(self, places: np.ndarray) -> np.ndarray:
        """Return the labels or the values at these positions, as integers if all are whole."""
        if self.labels:
            return np.asarray(np.array(self.labels, dtype=object)[places])
        grid = self.values.numpy()
        whole = (grid == grid.round()).all() and np.abs(grid).max() < 2**53
        return np.asarray((grid.astype(np.int64) if whole else grid)[places])

    def places(self, asked: Any, title: str) -> np.ndarray:
        """Return the positions of one value or several. `title` names the argument in an error."""
        asked = np.asarray(sorted(asked) if isinstance(asked, set | frozenset) else on_cpu(asked))
        grid = np.array(self.labels) if self.labels and asked.dtype.kind in "UO" else None
        if grid is None and asked.dtype.kind in "biuf":
            grid, asked = self.values.numpy().round(9), asked.astype(float).round(9)
        index = {} if grid is None else {value: k for k, value in enumerate(grid.tolist())}
        unknown = [value for value in asked.ravel().tolist() if value not in index]
        if unknown or not asked.size:
            known = self.labels or [f"{value:g}" for value in self.values.tolist()]
            known = known if len(known) < 9 else [*known[:2], "…", known[-1]]
            fault = f"the value {unknown[0]!r}" if unknown else "no value"
            raise ModelError(
                f"{title} gives {self.name!r} {fault}. Choose from {', '.join(known)}."
            )
        return np.array([index[value] for value in asked.ravel().tolist()]).reshape(asked.shape)


def matching_values(name: str, labels: Sequence[str], other: Axis) -> list[float] | None:
    """Return each label as formulas see it in `other`, and NaN where that lacks it.

    It is None where positions compare as they are: the labels line up, or none is in common.
    """
    if other.labels is None:
        return _as_numbers(labels, other)
    places = {label: k for k, label in enumerate(other.labels)}
    if any(places.get(label, k) != k for k, label in enumerate(labels)):
        return [places.get(label, math.nan) for label in labels]
    unlike = [pair for pair in zip(labels, other.labels, strict=False) if pair[0] != pair[1]]
    if unlike and any(label in places for label in labels):
        warn(
            f"A formula matches {name} with {other.name!r}. They share only some labels, so "
            f"{unlike[0][0]!r} counts as {unlike[0][1]!r}, which has the same position. If that is "
            "meant, use x.position_of and a.index. If not, match the shared labels one by one.",
            DDCWarning,
        )
    return None


def _as_numbers(labels: Sequence[str], other: Axis) -> list[float] | None:
    """Read labels such as "10" and "20" as numbers, if they name all the values of `other`."""
    numbers = [_number(label) for label in labels]
    if all(math.isnan(number) or number == k for k, number in enumerate(numbers)):
        return None
    return numbers if set(other.values.numpy().tolist()) <= set(numbers) else None


def _number(label: str) -> float:
    try:
        return float(label)
    except ValueError:
        return math.nan
