"""A counterfactual, or paths with no change, as a table, in plain text and in LaTeX."""

import math
import textwrap
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ddc_torch.counterfactuals.timing import Timing
from ddc_torch.errors import OptionError
from ddc_torch.parts.argument_checks import find_name, positive_integer
from ddc_torch.results.reports import escaping
from ddc_torch.results.reports.latex import footnotes, in_math, table_row
from ddc_torch.results.reports.table import number

_USUAL = (0, 1, 2, 5, 10, 20, 50)
_NOISE = 1e-12
"""A figure this much smaller than the largest in its row, or than 0.1, is rounding error."""
_PLAIN_DECIMALS, _LATEX_DECIMALS, _WIDTH = 4, 3, 100

_Format = Callable[[float], str]
_Style = Callable[[pd.DataFrame], _Format]
"""Chooses one format for all of a measure's figures."""


@dataclass(frozen=True)
class CounterfactualReport:
    """The content that the plain and the LaTeX table both show."""

    about: Mapping[str, str]
    path: pd.DataFrame
    welfare: pd.DataFrame
    unit: str


def usual_steps(steps: Sequence[int], timing: Timing | None) -> list[int]:
    """Return the periods or ages to show by default: a few, the last, and where rules change."""
    count = len(steps)
    turns = [t for t in range(1, count) if timing and timing.holds(t) != timing.holds(t - 1)][:2]
    wanted = {*_USUAL, count - 1, *turns, *(t - 1 for t in turns)}
    return [steps[t] for t in sorted(wanted) if t < count]


def checked_steps(periods: Sequence[int], steps: Sequence[int]) -> list[int]:
    """Return the periods or ages that were asked for, which must be among the paths' `steps`."""
    asked: list[Any] = [periods] if isinstance(periods, Real | str) else list(periods)
    if not asked or any(step not in steps for step in asked):
        raise OptionError(f"periods is {periods!r}. Give some from {steps[0]} to {steps[-1]}.")
    return [*dict.fromkeys(map(int, asked))]


def plain_report(report: CounterfactualReport) -> str:
    """Lay the report out in columns, for a terminal."""
    lines, style = _plain_notes(report.about), partial(_by_size, _PLAIN_DECIMALS)
    clock = escaping.plain(str(report.path.index.names[1]))
    rows = [["measure", clock, "before", "after", "change", "std. error"]]
    rows += [[escaping.plain(name), *rest] for name, *rest in _path_rows(report, style)]
    welfare = [[f"welfare in {escaping.plain(report.unit)}", "change", "std. error"]]
    return "\n".join(
        [*lines, "", *_aligned(rows), "", *_aligned([*welfare, *_welfare_rows(report, style)])]
    )


def latex_report(
    report: CounterfactualReport, digits: int | None, labels: Mapping[str, str]
) -> str:
    r"""Lay the report out as a `tabular`, which needs `\usepackage{booktabs}`."""
    style, names = _latex_style(digits), report.path.index.unique(0)
    for name in labels:
        find_name(name, list(names), "measure", OptionError)

    def row(label: str, cells: Sequence[str]) -> str:
        *values, error = (cell and in_math(cell) for cell in cells)
        return table_row(label, [*values, error and f"({error})"])

    lines = [r"\begin{tabular}{lrrrrr}", r"\toprule"]
    lines.append(
        table_row("Measure", [_latex_clock(report.path), "Before", "After", "Change", "Std.~error"])
    )
    for name, *cells in _path_rows(report, style):
        lines += [r"\midrule"] * bool(name) + [row(labels.get(name, escaping.latex(name)), cells)]
    title = escaping.latex(f"Welfare in {report.unit}")
    lines += [r"\midrule", rf"\multicolumn{{6}}{{l}}{{{title}}} \\"]
    lines += [
        row(rf"\quad {name}", ["", "", "", *rest]) for name, *rest in _welfare_rows(report, style)
    ]
    return _closed(lines, report.about, 6)


def plain_paths(about: Mapping[str, str], path: pd.DataFrame) -> str:
    """Lay out paths by (measure, period) with a column for each measure, for a terminal.

    The columns that do not fit into its width continue in a table below.
    """
    rows = [[*map(escaping.plain, [str(path.index.names[1]), *path.index.unique(0)])]]
    for period, means, errors in _wide_rows(path, partial(_by_size, _PLAIN_DECIMALS)):
        rows += [[period, *means], *[["", *(e and f"({e})" for e in errors)]] * any(errors)]
    widths, tables = [max(map(len, column)) for column in zip(*rows, strict=True)], [[0, 1]]
    for column in range(2, len(widths)):
        if sum(widths[k] + 2 for k in tables[-1]) + widths[column] > _WIDTH:
            tables.append([0])
        tables[-1].append(column)
    lines = _plain_notes(about)
    for columns in tables:
        lines += ["", *filter(None, _padded([[row[k] for k in columns] for row in rows]))]
    return "\n".join(lines)


def latex_paths(
    about: Mapping[str, str], path: pd.DataFrame, digits: int | None, labels: Mapping[str, str]
) -> str:
    """Lay out the same as a booktabs `tabular`."""
    style, names = _latex_style(digits), [*path.index.unique(0)]
    for name in labels:
        find_name(name, names, "measure", OptionError)
    heads = [labels.get(name, escaping.latex(name)) for name in names]
    lines = [rf"\begin{{tabular}}{{l{'r' * len(names)}}}", r"\toprule"]
    lines += [table_row(_latex_clock(path), heads), r"\midrule"]
    for period, means, errors in _wide_rows(path, style):
        lines.append(table_row(period, [mean and in_math(mean) for mean in means]))
        lines += [table_row("", [e and f"({in_math(e)})" for e in errors])] * any(errors)
    return _closed(lines, about, 1 + len(names))


def _latex_clock(path: pd.DataFrame) -> str:
    return escaping.latex(str(path.index.names[1]).capitalize())


def _latex_style(digits: int | None) -> _Style:
    if digits is None:
        return partial(_by_size, _LATEX_DECIMALS)
    fixed = partial(number, digits=positive_integer(digits, "digits", OptionError))
    return lambda _: fixed


def _by_size(most: int, figures: pd.DataFrame) -> _Format:
    """Return a format that has one decimal less than the `most` for each digit beyond the first.

    Every column keeps two digits of its largest figure, so a small change or error still shows.
    """
    sizes = figures.abs().max().to_numpy()
    powers = np.floor(np.log10(sizes[np.isfinite(sizes) & (sizes > _NOISE)]))
    decimals = int(max(most - powers.max(initial=0), 1 - powers.min(initial=1)))
    if decimals >= most:
        return partial(number, digits=most)
    return lambda value: "" if math.isnan(value) else f"{value:z.{decimals}f}"


def _formats(path: pd.DataFrame, style: _Style) -> dict[Any, _Format]:
    return {name: style(figures) for name, figures in path.groupby(level=0, sort=False)}


def _wide_rows(path: pd.DataFrame, style: _Style) -> Iterator[tuple[str, list[str], list[str]]]:
    """Yield each period with the measures' means, and their errors."""
    formats = _formats(path, style).values()
    for period, table in path.groupby(level=1, sort=False):
        figures = table.mask(table.abs() < _NOISE, 0.0).to_numpy().T
        means, errors = (
            [shown(value) for shown, value in zip(formats, column, strict=True)]
            for column in figures
        )
        yield str(period), means, errors


def _plain_notes(about: Mapping[str, str]) -> list[str]:
    return [
        textwrap.fill(
            escaping.plain(text), 96, initial_indent=f"{name:<9}", subsequent_indent=" " * 9
        )
        for name, text in about.items()
    ]


def _closed(lines: Sequence[str], about: Mapping[str, str], width: int) -> str:
    """End a `tabular` of so many columns with its notes."""
    notes = footnotes(
        [escaping.latex(f"{name}: {text}.") for name, text in about.items()], width, 70
    )
    return "\n".join([*lines, r"\bottomrule", *notes, r"\end{tabular}", ""])


def _path_rows(report: CounterfactualReport, style: _Style) -> Iterator[list[str]]:
    last, formats = None, _formats(report.path, style)
    for (name, period), values in zip(report.path.index, report.path.to_numpy(), strict=True):
        size = _NOISE * max(abs(values[0]), abs(values[1]), 0.1)
        figures = [formats[name](0.0 if abs(value) < size else value) for value in values]
        yield [name * (name != last), str(period), *figures]
        last = name


def _welfare_rows(report: CounterfactualReport, style: _Style) -> Iterator[list[str]]:
    shown = style(report.welfare)
    for label, values in zip(report.welfare.index, report.welfare.to_numpy(), strict=True):
        yield ["all" if label == "all" else f"type {label}", *map(shown, values)]


def _aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """Pad the cells to columns, and leave out a last column that is empty."""
    return _padded([row if any(other[-1] for other in rows[1:]) else row[:-1] for row in rows])


def _padded(rows: Sequence[Sequence[str]]) -> list[str]:
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    return [
        "  ".join([name.ljust(first), *map(str.rjust, cells, widths)]).rstrip()
        for name, *cells in rows
    ]
