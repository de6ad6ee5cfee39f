"""Value labels of Stata, SPSS and R. Each label carries its code, wherever its column goes."""

from collections.abc import Mapping
from itertools import pairwise
from typing import Any, Self

import numpy as np
import pandas as pd

from ddc_torch.errors import PanelError


class Label(str):
    """The text that the statistics program shows, and the number that it stores."""

    code: Any

    def __new__(cls, text: str, code: Any = None) -> Self:
        label = super().__new__(cls, text)
        label.code = code
        return label


def labelled(column: pd.Series, texts: Mapping[Any, str]) -> pd.Series:
    """Apply value labels, as a categorical in the codes' order. Unlabelled values stay."""
    where, codes = pd.factorize(column, sort=True)
    whole = [int(c) if isinstance(c, float) and c.is_integer() else c for c in codes.tolist()]
    shown = pd.Index([Label(texts[c], c) if c in texts else c for c in whole], dtype=object)
    # One label on several values cannot stand for them.
    if shown.has_duplicates or not any(isinstance(value, Label) for value in shown):
        return column
    return pd.Series(pd.Categorical.from_codes(where, shown, ordered=True), column.index)


def labels_of(series: pd.Series) -> list[Label]:
    """Return all labels of a column, including those of rows that were dropped."""
    if isinstance(series.dtype, pd.CategoricalDtype):
        return [value for value in series.cat.categories if isinstance(value, Label)]
    cells = series if series.dtype == "O" else ()
    return list({cell: cell for cell in cells if isinstance(cell, Label)}.values())


def unlabelled(series: pd.Series) -> pd.Series:
    """Return the column with codes in place of labels."""
    if series.dtype == "O":
        pairs = sorted({(str(v), v.code) for v in series if isinstance(v, Label)})
        for first, second in [pair for pair in pairwise(pairs) if pair[0][0] == pair[1][0]]:
            raise PanelError(
                f"column {series.name!r} has the label {first[0]!r} on the codes {first[1]} and "
                f"{second[1]}, as after joining files. Give them one coding, or map the labels."
            )
    where, distinct = pd.factorize(series)
    codes = np.array([*(getattr(value, "code", value) for value in distinct), None], dtype=object)
    return pd.Series(codes[where], series.index, name=series.name).infer_objects()
