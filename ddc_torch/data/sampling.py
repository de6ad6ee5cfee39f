"""How the units were sampled: each one's survey weight, and its cluster."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import torch

from ddc_torch.data.columns import Floats, Ints, Mask, blank, find_column
from ddc_torch.data.ids import unit_codes, warn_if_only_case_differs
from ddc_torch.data.sentinels import warn_of_missing_code
from ddc_torch.data.units import Units
from ddc_torch.errors import OptionError, PanelError


@dataclass(frozen=True, eq=False)
class Sampling:
    """One value for each unit, or None where no column was named."""

    weight: Floats | None = None
    cluster: Ints | None = None
    """Counting from 0, with none empty."""
    columns: dict[str, str] = field(default_factory=dict)
    """The user's names for "weight" and "cluster"."""

    def __or__(self, other: Self) -> Self:
        """With the columns of `other` too."""
        read = {role: getattr(other, role) for role in other.columns}
        return replace(self, **read, columns=self.columns | other.columns)

    def take(self, units: Mask) -> Self:
        """Of the marked units."""
        cluster = None if self.cluster is None else renumbered(self.cluster[units])
        return replace(self, weight=self.weight_of(units), cluster=cluster)

    def weight_of(self, units: Ints | Mask) -> Floats | None:
        """The weights of these units, such as each row's."""
        return None if self.weight is None else self.weight[units]

    def require_several_clusters(self) -> None:
        """Unless no column of clusters was named."""
        if self.cluster is not None:
            require_several_clusters(int(self.cluster.max()) + 1, self.columns["cluster"])

    def tensors(self) -> dict[str, Any]:
        """The arguments `weight` and `cluster` of a `Panel`."""
        return {role: torch.from_numpy(getattr(self, role).copy()) for role in self.columns}


def read_sampling(
    frame: pd.DataFrame, units: Units, weight: Hashable = None, cluster: Hashable = None
) -> Sampling:
    """From the columns that are named."""
    named = {"weight": weight, "cluster": cluster}
    series = {
        role: find_column(frame, column_name(role, name))
        for role, name in named.items()
        if name is not None
    }
    return Sampling(
        None if weight is None else _weights(series["weight"], units),
        None if cluster is None else _clusters(series["cluster"], units),
        {role: str(column.name) for role, column in series.items()},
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
    """The same clusters in the same order, counted from 0 with none empty."""
    return np.unique(cluster, return_inverse=True)[1].astype(np.int64)


def require_several_clusters(count: int, column: str) -> None:
    """Of the units that reading has kept."""
    if count < 2:
        raise PanelError(
            f"column {column!r} puts all units that are used in a single cluster, but standard "
            "errors need two or more, and are reliable only with many. Name a finer grouping, or "
            "leave out cluster=."
        )


def sampling_words(weight: Any, cluster: Any) -> list[str]:
    """What a repr says of them."""
    words = [] if weight is None else ["weighted"]
    return words if cluster is None else [*words, f"{int(cluster.max()) + 1:,} clusters"]


def _weights(series: pd.Series, units: Units) -> Floats:
    remedy = "Correct those weights, or drop these units."
    weight = units.numbers(series, remedy)
    fill = "Give each row its unit's weight, or drop these units."
    units.reject(series, np.isnan(weight), "but needs a weight", fill)
    units.reject(series, weight < 0, "but a weight cannot be negative", remedy)
    drop = "A unit of weight zero adds nothing: drop these units."
    units.reject(series, weight == 0, "but a weight must be positive", drop)
    one = "A weight applies to a unit's whole history. Give each unit one, such as its first."
    by_unit = np.asarray(units.constant(series, weight, one))
    warn_of_missing_code(weight, f"column {series.name!r}", "drop those units")
    return by_unit


def _clusters(series: pd.Series, units: Units) -> Ints:
    fill = "Give each row its unit's cluster, or drop these units."
    units.reject(series, blank(series), "but needs a cluster", fill)
    cluster, labels = unit_codes(series)
    one = "Give each unit one cluster, such as its first, or merge the clusters that share units."
    by_unit = np.asarray(units.constant(series, cluster, one))
    warn_if_only_case_differs(labels, "clusters")
    return by_unit
