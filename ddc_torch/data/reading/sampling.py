"""How the units were sampled: each one's survey weight, its frequency and its cluster."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import torch

from ddc_torch.data.reading.columns import Floats, Ints, Mask, blank, find_column
from ddc_torch.data.reading.ids import Units, unit_codes, warn_if_only_case_differs
from ddc_torch.data.reading.missing_codes import warn_of_missing_code
from ddc_torch.errors import OptionError, PanelError

MOST_COPIES = 10**10
"""The largest frequency. Sums of many such are still exact in 64 bits."""


@dataclass(frozen=True, eq=False, repr=False)
class Sampling:
    """The units' weights, clusters and frequencies. Each is None where no column was named."""

    weight: Floats | None = None
    cluster: Ints | None = None
    """Counting from 0, with none empty."""
    columns: dict[str, str] = field(default_factory=dict)
    """The user's names for "weight", "frequency" and "cluster"."""
    frequency: Ints | None = None

    def __or__(self, other: Self) -> Self:
        """Return this sampling with the columns of `other` too."""
        read = {role: getattr(other, role) for role in other.columns}
        return replace(self, **read, columns=self.columns | other.columns)

    def __repr__(self) -> str:
        roles = ("weight", "cluster", *["frequency"] * (self.frequency is not None))
        arrays = {role: getattr(self, role) for role in roles}
        shown = (f"{k}={None if v is None else f'<{len(v):,} values>'}" for k, v in arrays.items())
        return f"Sampling({', '.join(shown)}, columns={self.columns})"

    def take(self, units: Mask) -> Self:
        """Return the sampling of the marked units alone."""
        return replace(
            self,
            weight=None if self.weight is None else self.weight[units],
            frequency=None if self.frequency is None else self.frequency[units],
            cluster=None if self.cluster is None else renumbered(self.cluster[units]),
        )

    def weight_of(self, units: Ints | Mask) -> Floats | None:
        """Return how often these units count: their weights times their frequencies."""
        factors = [each[units] for each in (self.weight, self.frequency) if each is not None]
        return np.prod(factors, 0, np.float64) if factors else None

    def require_several_clusters(self) -> None:
        """Refuse a single cluster, if a column of clusters was named."""
        if self.cluster is not None:
            require_several_clusters(int(self.cluster.max()) + 1, self.columns["cluster"])

    def tensors(self) -> dict[str, Any]:
        """Return the arguments `weight`, `frequency` and `cluster` of a `Panel`."""
        return {role: torch.from_numpy(getattr(self, role).copy()) for role in self.columns}


def read_sampling(
    frame: pd.DataFrame,
    units: Units,
    weight: Hashable = None,
    cluster: Hashable = None,
    frequency: Hashable = None,
) -> Sampling:
    """Read the weights, clusters and frequencies from those columns that are named."""
    named = {"weight": weight, "frequency": frequency, "cluster": cluster}
    series = {
        role: find_column(frame, column_name(role, name))
        for role, name in named.items()
        if name is not None
    }
    both = weight is not None and frequency is not None
    if both and series["weight"].name == series["frequency"].name:
        raise OptionError(
            f"weight and frequency both name the column {weight!r}, which would count it twice. "
            "If it counts identical units, give only frequency=; otherwise only weight=."
        )
    return Sampling(
        None if weight is None else _weights(series["weight"], units),
        None if cluster is None else _clusters(series["cluster"], units),
        {role: str(column.name) for role, column in series.items()},
        None if frequency is None else _frequencies(series["frequency"], units),
    )


def column_name(role: str, name: Any) -> Hashable:
    """Refuse values, or several columns, where one column's name is wanted."""
    if not pd.api.types.is_hashable(name) or isinstance(name, bool | torch.Tensor):
        raise OptionError(
            f"{role} is a {type(name).__name__}. Put each unit's {role} in one column of the "
            "data, and give that column's name."
        )
    return name


def renumbered(cluster: Ints) -> Ints:
    """Number the same clusters in the same order from 0, with none empty."""
    return np.unique(cluster, return_inverse=True)[1].astype(np.int64)


def require_several_clusters(count: int, column: str) -> None:
    """Refuse data whose units, of those that reading has kept, lie in a single cluster."""
    if count < 2:
        raise PanelError(
            f"column {column!r} puts all units that are used in a single cluster, but standard "
            "errors need two or more, and are reliable only with many. Name a finer grouping, or "
            "leave out cluster=."
        )


def sampling_words(data: Any) -> list[str]:
    """Describe the frequencies, weights and clusters of a `Sampling` or a `Panel`, for a repr."""
    words = [] if data.frequency is None else [f"counted as {int(data.frequency.sum()):,}"]
    words += [] if data.weight is None else ["weighted"]
    return words if data.cluster is None else [*words, f"{int(data.cluster.max()) + 1:,} clusters"]


def _weights(series: pd.Series, units: Units) -> Floats:
    remedy = "Correct those weights, or drop these units."
    weight = units.numbers(series, remedy)
    fill = "Give each row its unit's weight, or drop these units."
    units.reject(series, np.isnan(weight), "but needs a weight", fill)
    units.reject(series, weight < 0, "but a weight cannot be negative", remedy)
    drop = "A unit of weight zero adds nothing: drop these units."
    units.reject(series, weight == 0, "but a weight must be positive", drop)
    fix = "A weight applies to a unit's whole history. Give each unit one, such as its first."
    by_unit = np.asarray(units.constant(series, weight, fix))
    warn_of_missing_code(weight, f"column {series.name!r}", "drop those units")
    return by_unit


def _frequencies(series: pd.Series, units: Units) -> Ints:
    remedy = "Correct those counts, or drop these units."
    count = units.numbers(series, remedy)
    fill = "Give each row its unit's count, or drop these units."
    units.reject(series, np.isnan(count), "but needs a frequency", fill)
    units.reject(series, count < 0, "but a frequency cannot be negative", remedy)
    drop = "A unit that was never observed adds nothing: keep the rows whose count is positive."
    units.reject(series, count == 0, "but a frequency must be at least 1", drop)
    units.reject(series, count > MOST_COPIES, f"but the most is {MOST_COPIES:,}", remedy)
    whole = np.rint(count)
    cause = "but a frequency counts identical units, and so is a whole number"
    hint = "For a survey weight use weight=. Multiply a share by the number of units, and round it."
    units.reject(series, np.abs(count - whole) > 1e-9 * count, cause, hint)
    fix = "A frequency counts whole histories. Make each counted cell a unit of its own."
    return np.asarray(units.constant(series, whole, fix), np.int64)


def _clusters(series: pd.Series, units: Units) -> Ints:
    fill = "Give each row its unit's cluster, or drop these units."
    units.reject(series, blank(series), "but needs a cluster", fill)
    cluster, labels = unit_codes(series)
    fix = "Give each unit one cluster, such as its first, or merge the clusters that share units."
    by_unit = np.asarray(units.constant(series, cluster, fix))
    warn_if_only_case_differs(labels, "clusters")
    return by_unit
