"""Codes such as 999 or −99, which stand for "missing" and would be read as numbers."""

import re
from collections.abc import Callable, Iterable
from itertools import product, takewhile
from typing import Any

import numpy as np
import pandas as pd

from ddc_torch.data.reading.columns import Floats, Mask, as_number, blank
from ddc_torch.errors import PanelError, warn

_CODE = re.compile(r"-?9{2,}(\.9+)?|-?9+[6-8]|-[7-9]")
_WORD = re.compile(
    r"[.?*-]+|\.[a-z]|dk|rf|n/?a|nan|null|missing|unknown|refus(ed|al)|no answer|do(n.?t| not) know"
)
"""What surveys write for an answer that they lack."""
_MANY, _BELOW, _HEAP = 20, 4.0, 10
"""Among so many values, a code is so many times smaller than the least, or more common than any."""
_FAR = 8.0
"""A price this many times the next lower one is no price, whatever its digits are."""
SUM_OVER = 'To sum over what is missing, give model= and missing="integrate".'
LEAVE_EMPTY = (
    ' If it stands for a missing value, leave the cell empty, and give missing="integrate".'
)


def warn_of_missing_code(
    values: Floats, subject: str, remedy: str = "fill it in or drop those rows"
) -> None:
    """Warn of codes of nines that stand clear of all other values, or are a heap among them."""
    distinct, counts = np.unique(values, return_counts=True)
    if len(codes := _standing_clear(distinct)) or len(codes := _heaped(distinct, counts)):
        rest = np.setdiff1d(distinct, codes)
        warn(
            f"{subject} is {' or '.join(f'{code:.7g}' for code in codes)} in "
            f"{int(np.isin(values, codes).sum()):,} row(s), and otherwise from {rest[0]:g} to "
            f"{rest[-1]:g}. It is used as it is. If that stands for a missing value, {remedy}."
        )


def _standing_clear(distinct: Floats) -> Floats:
    """Return the codes that lie beyond twice the others' range, or far below a positive amount."""
    low = len(list(takewhile(is_code, distinct)))
    high = len(list(takewhile(is_code, distinct[distinct > 0][::-1])))
    # A true value may look like a code, so the most codes that stand clear of the rest count.
    for below, above in product(range(low, -1, -1), range(high, -1, -1)):
        rest = distinct[below : len(distinct) - above]
        codes = np.concatenate([distinct[:below], distinct[len(distinct) - above :]])
        if len(rest) < 2 or not len(codes):
            continue
        is_far = np.maximum(rest[0] - codes, codes - rest[-1]) > 2 * (rest[-1] - rest[0])
        # An amount such as a revenue has a wide range, so that only ratios tell.
        is_small = (len(rest) >= _MANY) & (rest[0] >= 0) & (_BELOW * codes < rest[0])
        if (is_far | is_small).all():
            return codes
    return distinct[:0]


def _heaped(distinct: Floats, counts: np.ndarray) -> Floats:
    """Return a code that is far more common than any other value. At an end it may be a limit."""
    counts = counts * (distinct != 0)
    if len(distinct) < _MANY:
        return distinct[:0]
    second, top = np.argsort(counts)[-2:]
    is_heap = counts[top] >= _HEAP * counts[second] and 0 < top < len(distinct) - 1
    return distinct[top : top + int(is_heap and is_code(distinct[top]))]


def is_code(value: float) -> bool:
    """Say whether a number is written as the usual codes are."""
    return bool(_CODE.fullmatch(f"{value:.7g}"))


def advice_on_codes(values: Iterable[Any]) -> str:
    """Return how to mark a missing state or action, if one of these values may be meant so."""
    return LEAVE_EMPTY * any(map(_may_mean_missing, values))


def _may_mean_missing(value: Any) -> bool:
    number = as_number(value)
    return is_code(number) or number in (-1, 9) or bool(_WORD.fullmatch(str(value).strip().lower()))


def read_cells(
    column: pd.Series, read: Callable[[pd.Series], Any], rows: Mask | None = None, other: float = 0
) -> Any:
    """Read the marked `rows` of a state's or an action's column, and give the rest `other`.

    An error says how to mark what is missing.
    """
    cells = column if rows is None or rows.all() else column[rows]
    try:
        if cells is column:
            return read(column)
        values = np.full(len(column), other)
        if len(cells):
            values[rows] = read(cells)
        return values
    except PanelError as error:
        advice = f" {SUM_OVER}" if blank(cells).any() else advice_on_codes(cells.unique())
        raise PanelError(f"{error}{advice}") from None


def warn_of_prohibitive_price(prices: Floats, brand: str) -> None:
    """Warn of prices beyond a wide gap, as are entered for a brand that is not on sale."""
    distinct = np.unique(prices[prices > 0])
    ratios = distinct[1:] / distinct[:-1]
    # Near zero the ratios are large by chance, so a gap counts only with many prices below it.
    below = np.searchsorted(np.sort(prices), distinct[1:]) - (prices <= 0).sum()
    for k in np.flatnonzero((ratios > 2.5) & (below >= max(5, 0.02 * len(prices)))):
        if ratios[k] > _FAR or is_code(distinct[k + 1]):
            warn(
                f"the price of {brand!r} is {distinct[k + 1]:g} or more on "
                f"{int((prices > distinct[k]).sum()):,} trip(s), and otherwise at most "
                f"{distinct[k]:g}. It is used as it is, and distorts the price process and the "
                'elasticities. If it stands for "not on sale" or is in another unit, correct it '
                "or drop those trips."
            )
            return
