"""Read a square matrix, with or without row and column labels."""

import os
import re
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from ddc_torch.data.files.cells import TextColumn, is_number, parse_number, raw_frame
from ddc_torch.data.files.column_types import type_columns
from ddc_torch.data.files.decoding import CellGrid, reading
from ddc_torch.data.files.layout import TOTAL, filled, header_position
from ddc_torch.data.files.table import read_any
from ddc_torch.data.files.typed_formats import UNNAMED
from ddc_torch.data.reading.columns import Floats, fold, listing, numbers
from ddc_torch.errors import FileError, warn


def read_matrix(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    header_row: int | None = None,
    sheet: str | int | None = None,
) -> Floats:
    """Read a square table of numbers, as written: counts are not turned into probabilities.

    Rows with numeric labels are put in rising order, and columns that carry the rows' labels are
    put in the rows' order. The options are those of ``read_table``.
    """
    with reading(path):
        options = {"encoding": encoding, "separator": separator, "sheet": sheet}
        if not isinstance(grid := read_any(path, True, decimal=decimal, **options), CellGrid):
            header_row = int(not grid.attrs.get(UNNAMED))
            cells = [list(grid.columns)] * header_row + grid.astype(object).to_numpy().tolist()
            cells = [[c if is_number(c) and c == c else str(c) or "NA" for c in r] for r in cells]
            grid = CellGrid(cells, list(range(1, len(cells) + 1)), None, [])
        header, rows, lines = _block(grid, header_row)
        size, width = len(rows), len(rows[0])
        labels = [row[0] for row in rows] if width == size + 1 else []
        matched = set(map(_key, header[-size:])) == set(map(_key, labels)) or _counts_up(labels)
        square = width == size and not TOTAL.fullmatch(str(rows[-1][0]))
        if not (square or (labels and (matched or not any(map(is_number, labels))))):
            raise FileError(
                f"it has {size} row(s) of {width} cell(s) from line {lines[0]}, starting with "
                f"{listing([row[0] for row in rows], 10)}, which is not a square with or without "
                "labels. Delete a total, add a missing row or column, or give header_row=."
            )
        frame = raw_frame(rows, lines, width).rename(columns=lambda i: f"{i + 1}").iloc[:, -size:]
        # The cells are all of a kind, so any of them may show the decimal mark.
        marks = TextColumn(pd.Series(frame.to_numpy().ravel())).marks
        type_columns(frame, decimal or (min(marks) if len(marks) == 1 else None), grid.separator)
        matrix = np.column_stack([numbers(column) for _, column in frame.items()])
        return _in_label_order(*_without_totals(matrix, labels, header[-size:]))


def _without_totals(matrix: Floats, side: list[Any], header: list[Any]) -> tuple[Floats, Any, Any]:
    """Drop a row and column of totals. A state may be named Total too, so the sums must agree."""
    if len(matrix) < 3 or np.allclose(matrix.sum(1), 1, 0.01):
        return matrix, side, header
    # In percentages only one direction adds up, and rounded.
    across, down = (np.isclose(2 * m, m.sum(1)[:, None], 0.01).all(0) for m in (matrix, matrix.T))
    for at in (len(matrix) - 1, 0):
        names = [fold(labels[at]) for labels in (side, header) if labels]
        named, both = any(map(TOTAL.fullmatch, names)), across[at] and down[at] and matrix.any()
        one_way = (across | down)[at] and (named or "all" in names)
        if one_way or (both and not all(map(is_number, names))):
            keep = np.arange(len(matrix)) != at
            return matrix[keep][:, keep], [*compress(side, keep)], [*compress(header, keep)]
        if both or named:
            warn(f"row and column {at + 1} are read as a state. If they are totals, delete them.")
    return matrix, side, header


def _block(grid: CellGrid, header_row: int | None) -> tuple[list[Any], list[list[Any]], list[int]]:
    """Return the column labels, if any, and the rows of the table with their line numbers."""
    widest = len(filled(max(grid.rows, key=lambda row: sum(map(is_number, row)))))
    inside = [i for i, row in enumerate(grid.rows) if not _is_prose(row, widest)]
    if (top := None if header_row is None else header_position(grid, header_row)) is not None:
        inside = [top] * (top >= 0) + [i for i in inside if i > top]
    if not any(any(map(is_number, grid.rows[i])) for i in inside if i != top):
        raise FileError("it holds no table of numbers. Check the file and separator=.")
    left = min(filled(grid.rows[i])[0] for i in inside)
    right = max(filled(grid.rows[i])[-1] for i in inside) + 1
    rows = [(grid.rows[i] + [""] * right)[left:right] for i in inside]
    lines = [grid.lines[i] for i in inside]
    headed = _starts_with_header(rows, lines[0]) if top is None else top >= 0
    return [cell for cell in rows[0] if headed and cell != ""], rows[headed:], lines[headed:]


def _is_prose(row: list[Any], width: int) -> bool:
    cells = [cell for cell in row if cell != ""]
    short = len(cells) < width - 1 or len(cells) == 1
    return str(cells[0])[:2].strip() == "#" or (short and not any(map(is_number, cells[:2])))


def _starts_with_header(rows: list[list[Any]], line: int) -> bool:
    first = [cell for cell in rows[0] if cell != ""]
    side, spare = [row[0] for row in rows[1:]], len(rows) - len(rows[0])
    if spare or not side or not any(map(is_number, first)):
        return not any(map(is_number, first)) or (spare == 1 and _counts_up(first))
    if len(first) < len(rows) or not is_number(first[0]):
        return True
    if len(side) > 1 and _counts_up(side) and _counts_up(first[1:]):
        raise FileError(
            f"line {line} and the first column may be labels or numbers. Give "
            f"header_row={line} if they are labels, or header_row=0 if not."
        )
    return False


def _key(label: Any) -> Any:
    label = re.sub(r"(?i)^(from|to)[ _.]", "", label) if isinstance(label, str) else label
    return next((v for m in ".," if (v := parse_number(label, m)) is not None), fold(label))


def _counts_up(labels: list[Any]) -> bool:
    keys = set(map(_key, labels))
    return any(keys == set(range(start, start + len(labels))) for start in (0, 1))


def _in_label_order(matrix: Floats, side: list[Any], header: list[Any]) -> Floats:
    rows, columns = list(map(_key, side)), list(map(_key, header))
    numeric = [bool(keys) and not any(isinstance(k, str) for k in keys) for keys in (rows, columns)]
    same = set(rows) == set(columns)
    repeated = any(len(set(keys)) != len(matrix) for keys in (rows, columns) if keys)
    if repeated or (not same and (all(numeric) or set(rows) & set(columns))):
        raise FileError(
            f"the rows are labelled {listing(side or ['nothing'])} and the columns "
            f"{listing(header or ['nothing'])}. Give each state one row and one column."
        )
    if rows and same:
        order = sorted(rows) if numeric[0] else rows
        return matrix[np.ix_([rows.index(k) for k in order], [columns.index(k) for k in order])]
    for keys in compress((rows, columns), numeric):
        if keys != sorted(keys):
            remedy = "Sort them, or give rows and columns the same labels."
            raise FileError(f"the labels {listing(keys)} of one side are out of order. {remedy}")
    return matrix
