"""Columns that describe households: their weights, their other traits, and groups by them."""

from collections.abc import Sequence
from itertools import pairwise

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


def household_table(
    frame: pd.DataFrame, household: str, kept: pd.Index, extra: pd.DataFrame | None
) -> pd.DataFrame:
    """Collect the columns of `frame` that are constant within households, and those of `extra`."""
    series = find_column(frame, household)
    unit, ids = unit_codes(series)
    first = np.unique(unit, return_index=True)[1]
    constant = [
        i
        for i, name in enumerate(frame.columns)
        if name != series.name and _is_constant(frame.iloc[:, i], first[unit])
    ]
    table = frame.iloc[first[locate(kept, ids)], constant].set_axis(kept)
    if extra is None:
        return table
    joined = _joined(as_frame(extra), household, kept)
    replaced = set(map(fold, joined.columns))
    return pd.concat([table.loc[:, [fold(c) not in replaced for c in table]], joined], axis=1)


def household_sampling(
    frame: pd.DataFrame, household: str, extra: pd.DataFrame | None, *names: str | None
) -> Sampling:
    """Read the columns `names` of weight, frequency and cluster, from `extra` if it has them."""
    named = zip(("weight", "frequency", "cluster"), names, strict=True)
    asked = {role: column_name(role, name) for role, name in named if name is not None}
    if not asked:
        return Sampling()
    units = Units(*unit_codes(find_column(frame, household)))
    table = pd.DataFrame() if extra is None else as_frame(extra)
    others = {_spelling(name) for name in table.columns} - {_spelling(household)}
    joined = {role: name for role, name in asked.items() if _spelling(name) in others}
    sampling = read_sampling(frame, units, **{r: n for r, n in asked.items() if r not in joined})
    if not joined:
        return sampling
    row = _rows_in(table, household, units.ids)
    if (row < 0).any():
        raise PanelError(
            f"the table of households lacks {(row < 0).sum():,} household(s), first "
            f"{units.ids[row < 0][0]}, which need a value in {listing(list(joined.values()))}. "
            "Add them to it, or drop their purchases."
        )
    with explained("in the table of households,"):
        each = Units(np.arange(len(row)), units.ids)
        return sampling | read_sampling(table.iloc[row], each, **joined)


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


def _rows_in(extra: pd.DataFrame, household: str, kept: pd.Index) -> Ints:
    """Return each household's row of the table of households, or -1."""
    with explained("in the table of households,"):
        series = find_column(extra, household)
        unit, ids = unit_codes(series)
        repeated = pd.Series(unit).duplicated().to_numpy()
        reject(series, repeated, "a household that is already listed", "Keep one row for each.")
    row = locate(kept, ids[unit])
    if (row < 0).all():
        raise PanelError(
            f"the table of households has ids such as {listing(ids, 3)}, and none of the "
            f"purchases' ids, such as {listing(kept, 3)}. Write them alike in both."
        )
    return row


def _joined(extra: pd.DataFrame, household: str, kept: pd.Index) -> pd.DataFrame:
    row, series = _rows_in(extra, household, kept), find_column(extra, household)
    if (row < 0).any():
        warn(
            f"the table of households lacks {(row < 0).sum():,} household(s), first "
            f"{kept[row < 0][0]}. They are kept, but cannot be put in groups until they are added."
        )
    return extra.drop(columns=[series.name]).reset_index(drop=True).reindex(row).set_axis(kept)
