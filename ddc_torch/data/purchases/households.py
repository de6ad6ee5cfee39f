"""Columns that describe households: their weights, their other traits, and groups by them."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from ddc_torch.data.reading import columns
from ddc_torch.data.reading.columns import (
    Ints,
    Mask,
    as_frame,
    explained,
    find_column,
    fold,
    listing,
    reject,
)
from ddc_torch.data.reading.ids import Units, unit_codes
from ddc_torch.data.reading.sampling import Sampling, column_name, read_sampling
from ddc_torch.errors import OptionError, PanelError, warn


def locate(wanted: Sequence[object] | pd.Index, ids: pd.Index) -> Ints:
    """Find each wanted id in `ids`, or give -1. One file may hold 7 where another has "7"."""
    position = {_key(value): i for i, value in enumerate(ids)}
    return np.array([position.get(_key(value), -1) for value in wanted], dtype=np.int64)


class Households:
    """The households in a frame of purchases, whose ids are in `column`.

    `extra` is a further table with a row for each. `names` are the columns of weight, frequency
    and cluster, which are read from `extra` if it has them.
    """

    def __init__(self, purchases: Any, column: str, extra: Any, *names: str | None) -> None:
        self.frame, self.column = as_frame(purchases), column
        if (ids := find_column(self.frame, column)).empty:
            raise PanelError("the frame has no rows. Check the file and any filter on it.")
        self.units = unit_codes(ids)
        self.extra = None if extra is None else as_frame(extra)
        roles = zip(("weight", "frequency", "cluster"), names, strict=True)
        named = {role: column_name(role, name) for role, name in roles if name is not None}
        self.sampling = self._sampling(named)

    def table(self, used: Mask) -> pd.DataFrame:
        """Collect the columns that are constant within households, and those of `extra`."""
        frame, unit, ids = self.frame, self.units.codes, self.units.ids[used]
        first = np.unique(unit, return_index=True)[1]
        constant = [
            i
            for i, name in enumerate(frame.columns)
            if name != ids.name and _is_constant(frame.iloc[:, i], first[unit])
        ]
        table = frame.iloc[first[used], constant].set_axis(ids)
        if self.extra is None:
            return table
        row = _rows_in(self.extra, self.column, ids)
        if (row < 0).any():
            warn(
                f"the table of households lacks {(row < 0).sum():,} household(s), first "
                f"{ids[row < 0][0]}. They are kept, but cannot be put in groups until they are "
                "added."
            )
        joined = self.extra.drop(columns=[find_column(self.extra, self.column).name])
        joined = joined.reset_index(drop=True).reindex(row).set_axis(ids)
        replaced = set(map(fold, joined.columns))
        return pd.concat([table.loc[:, [fold(c) not in replaced for c in table]], joined], axis=1)

    def _sampling(self, named: dict[str, Any]) -> Sampling:
        extra, ids = pd.DataFrame() if self.extra is None else self.extra, self.units.ids
        others = {_spelling(name) for name in extra.columns} - {_spelling(self.column)}
        joined = {role: name for role, name in named.items() if _spelling(name) in others}
        in_frame = {role: name for role, name in named.items() if role not in joined}
        sampling = read_sampling(self.frame, self.units, **in_frame)
        if not joined:
            return sampling
        row = _rows_in(extra, self.column, ids)
        if (row < 0).any():
            raise PanelError(
                f"the table of households lacks {(row < 0).sum():,} household(s), first "
                f"{ids[row < 0][0]}, which need a value in {listing(list(joined.values()))}. "
                "Add them to it, or drop their purchases."
            )
        with explained("in the table of households,"):
            each = Units(np.arange(len(row)), ids)
            return sampling | read_sampling(extra.iloc[row], each, **joined)


def group_masks(table: pd.DataFrame, column: str, cuts: Sequence[float] | None) -> dict[str, Mask]:
    """Return the households of each group, under a label that describes it."""
    with explained(after="Only columns with one value for each household can group them."):
        series = find_column(table, column)
    if series.hasnans:
        raise PanelError(
            f"column {series.name!r} is missing for {series.isna().sum():,} household(s), first "
            f"for {series.index[series.isna()][0]}. Fill it in, or take a subset without them."
        )
    if cuts is None:
        group, values = unit_codes(series)
        labels = [f"{series.name} = {_key(value)}" for value in values]
    else:
        edges = np.atleast_1d(np.array(cuts, dtype=object))
        edges = np.array(edges.tolist()) if all(map(np.isscalar, edges.flat)) else edges
        if edges.dtype.kind not in "iuf" or not len(edges) or not (np.diff(edges) > 0).all():
            raise OptionError(f"cuts={cuts!r} must be one or more rising numbers.")
        group = np.searchsorted(edges, columns.numbers(series), side="right")
        shown = [_key(edge) for edge in edges]
        middle = [f"{low} <= {series.name} < {high}" for low, high in pairwise(shown)]
        labels = [f"{series.name} < {shown[0]}", *middle, f"{series.name} >= {shown[-1]}"]
    for i, label in enumerate(labels):
        if i not in group:
            raise PanelError(
                f"no household has {label}: the column runs from {series.min()} to "
                f"{series.max()}. Move the cut points."
            )
    return {label: group == i for i, label in enumerate(labels)}


def _key(value: object) -> str:
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return str(tuple(map(_key, value))) if isinstance(value, tuple) else str(value).strip()


def _spelling(name: object) -> str:
    return fold(name).replace(" ", "_")


def _is_constant(series: pd.Series, first_row: Ints) -> bool:
    try:
        values = pd.factorize(series)[0]
    except TypeError:
        return False
    return bool((values == values[first_row]).all())


def _rows_in(extra: pd.DataFrame, household: str, wanted: pd.Index) -> Ints:
    """Return each wanted household's row of the table of households, or -1."""
    with explained("in the table of households,"):
        series = find_column(extra, household)
        unit, ids = unit_codes(series)
        repeated = pd.Series(unit).duplicated().to_numpy()
        reject(series, repeated, "a household that is already listed", "Keep one row for each.")
    row = locate(wanted, ids[unit])
    if (row < 0).all():
        raise PanelError(
            f"the table of households has ids such as {listing(ids, 3)}, and none of the "
            f"purchases' ids, such as {listing(wanted, 3)}. Write them alike in both."
        )
    return row
