"""A counterfactual, or paths with no change, as a table, in plain text and in LaTeX."""

import textwrap
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral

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


@dataclass(frozen=True)
class CounterfactualReport:
    """The content that the plain and the LaTeX table both show."""

    about: Mapping[str, str]
    path: pd.DataFrame
    welfare: pd.DataFrame
    unit: str


def chosen_periods(periods: Sequence[int] | None, timing: Timing, n_periods: int) -> list[int]:
    """Return the periods to show: by default a few, the last, and those where rules change."""
    if periods is None:
        turns = [t for t in range(1, n_periods) if timing.holds(t) != timing.holds(t - 1)][:2]
        wanted = {*_USUAL, n_periods - 1, *turns, *(t - 1 for t in turns)}
        return sorted(t for t in wanted if t < n_periods)
    asked = [periods] if isinstance(periods, Integral | str) else list(periods)
    if not asked or not all(isinstance(t, Integral) and 0 <= int(t) < n_periods for t in asked):
        raise OptionError(f"periods is {periods!r}. Give some from 0 to {n_periods - 1}.")
    return [*map(int, asked)]


def plain_report(report: CounterfactualReport) -> str:
    """Lay the report out in columns, for a terminal."""
    lines = _plain_notes(report.about)
    rows = [["measure", "period", "before", "after", "change", "std. error"]]
    rows += [[escaping.plain(name), *rest] for name, *rest in _path_rows(report, 4)]
    welfare = [[f"welfare in {escaping.plain(report.unit)}", "change", "std. error"]]
    return "\n".join(
        [*lines, "", *_aligned(rows), "", *_aligned([*welfare, *_welfare_rows(report, 4)])]
    )


def latex_report(report: CounterfactualReport, digits: int, labels: Mapping[str, str]) -> str:
    r"""Lay the report out as a `tabular`, which needs `\usepackage{booktabs}`."""
    digits, names = positive_integer(digits, "digits", OptionError), report.path.index.unique(0)
    for name in labels:
        find_name(name, list(names), "measure", OptionError)

    def row(label: str, cells: Sequence[str]) -> str:
        *values, error = (cell and in_math(cell) for cell in cells)
        return table_row(label, [*values, error and f"({error})"])

    lines = [r"\begin{tabular}{lrrrrr}", r"\toprule"]
    lines.append(table_row("Measure", ["Period", "Before", "After", "Change", "Std.~error"]))
    for name, *cells in _path_rows(report, digits):
        lines += [r"\midrule"] * bool(name) + [row(labels.get(name, escaping.latex(name)), cells)]
    title = escaping.latex(f"Welfare in {report.unit}")
    lines += [r"\midrule", rf"\multicolumn{{6}}{{l}}{{{title}}} \\"]
    lines += [
        row(rf"\quad {name}", ["", "", "", *rest]) for name, *rest in _welfare_rows(report, digits)
    ]
    return _closed(lines, report.about, 6)


def plain_paths(about: Mapping[str, str], path: pd.DataFrame) -> str:
    """Lay out paths by (measure, period) with a column for each measure, for a terminal."""
    rows = [[*map(escaping.plain, [str(path.index.names[1]), *path.index.unique(0)])]]
    for period, means, errors in _wide_rows(path, 4):
        rows += [[period, *means], *[["", *(e and f"({e})" for e in errors)]] * any(errors)]
    return "\n".join([*_plain_notes(about), "", *_aligned(rows)])


def latex_paths(
    about: Mapping[str, str], path: pd.DataFrame, digits: int, labels: Mapping[str, str]
) -> str:
    """Lay out the same as a booktabs `tabular`."""
    digits, names = positive_integer(digits, "digits", OptionError), [*path.index.unique(0)]
    for name in labels:
        find_name(name, names, "measure", OptionError)
    heads = [labels.get(name, escaping.latex(name)) for name in names]
    lines = [rf"\begin{{tabular}}{{l{'r' * len(names)}}}", r"\toprule"]
    lines += [table_row(escaping.latex(str(path.index.names[1]).capitalize()), heads), r"\midrule"]
    for period, means, errors in _wide_rows(path, digits):
        lines.append(table_row(period, [mean and in_math(mean) for mean in means]))
        lines += [table_row("", [e and f"({in_math(e)})" for e in errors])] * any(errors)
    return _closed(lines, about, 1 + len(names))


def _wide_rows(path: pd.DataFrame, digits: int) -> Iterator[tuple[str, list[str], list[str]]]:
    """Yield each period with the measures' means, and their errors."""
    for period, table in path.groupby(level=1, sort=False):
        figures = table.mask(table.abs() < _NOISE, 0.0).to_numpy().T
        means, errors = ([number(value, digits) for value in column] for column in figures)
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


def _path_rows(report: CounterfactualReport, digits: int) -> Iterator[list[str]]:
    last = None
    for (name, period), values in zip(report.path.index, report.path.to_numpy(), strict=True):
        size = _NOISE * max(abs(values[0]), abs(values[1]), 0.1)
        figures = [number(0.0 if abs(value) < size else value, digits) for value in values]
        yield [name * (name != last), str(period), *figures]
        last = name


def _welfare_rows(report: CounterfactualReport, digits: int) -> Iterator[list[str]]:
    for label, values in zip(report.welfare.index, report.welfare.to_numpy(), strict=True):
        yield ["all" if label == "all" else f"type {label}", *(number(v, digits) for v in values)]


def _aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """Pad the cells to columns, and leave out a last column that is empty."""
    rows = [row if any(other[-1] for other in rows[1:]) else row[:-1] for row in rows]
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    return [
        "  ".join([name.ljust(first), *map(str.rjust, cells, widths)]).rstrip()
        for name, *cells in rows
    ]
