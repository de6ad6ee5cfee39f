"""A result in plain text, and in HTML for notebooks."""

import math
import textwrap
from typing import Any

from ddc_torch.inference.parameters import AT_BOUND, UNDETERMINED
from ddc_torch.results.record import Kind, Record
from ddc_torch.results.reports import escaping, fit_lines
from ddc_torch.results.reports.table import Table, counted, facts, is_quick, number, tabulate

_WIDTH = 96
_OPTIMA = 5
_MARKS = {
    AT_BOUND: "held there, so the other standard errors are conditional on it",
    UNDETERMINED: "the likelihood is flat in it, so the value is only where the search stopped",
}


def plain_summary(result: Record, kind: Kind | None, level: float) -> str:
    """The facts, the parameters by type, and the remarks."""
    table = tabulate(result, kind, level)
    lines = []
    for name, value in (
        facts(result, kind is not None) | {"Standard errors": table.errors}
    ).items():
        lines += _wrapped(value, f"{name:<17}")
    header, groups = _cells(table, level)
    rows = [[escaping.plain(cell) for cell in row] for group in groups.values() for row in group]
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]

    def line(row: list[str]) -> str:
        name, *numbers, note = map(escaping.plain, row)
        middle = [cell.rjust(width) for cell, width in zip(numbers, widths[1:], strict=False)]
        return "  ".join(["", name.ljust(widths[0]), *middle, note]).rstrip()

    lines += ["", line(header), "-" * (sum(widths[:-1]) + 2 * len(widths) - 2)]
    for title, group in groups.items():
        lines += [title] * bool(title) + [line(row) for row in group]
    for title, remarks in _remarks(result, table, thorough=kind is not None).items():
        lines += ["", title, *(part for remark in remarks for part in _wrapped(remark, "  - "))]
    return "\n".join(lines)


def html_summary(result: Record, kind: Kind | None) -> str:
    """The same content as `plain_summary`."""
    table = tabulate(result, kind)
    header, groups = _cells(table, 0.95)
    left = ' style="text-align:left"'

    def row(cells: list[str], tag: str) -> str:
        ends = (0, len(cells) - 1)
        parts = [
            f"<{tag}{left * (k in ends)}>{escaping.html(cell)}</{tag}>"
            for k, cell in enumerate(cells)
        ]
        return f"<tr>{''.join(parts)}</tr>"

    head = facts(result, thorough=False) | {"Standard errors": table.errors}
    # The classes keep MathJax from reading users' dollar signs.
    parts = ['<div class="tex2jax_ignore mathjax_ignore"><table>']
    parts += [*(row(list(fact), "td") for fact in head.items()), "</table><table>"]
    parts.append(row(header, "th"))
    for title, group in groups.items():
        parts += [f'<tr><th colspan="{len(header)}"{left}>{title}</th></tr>'] * bool(title)
        parts += [row(cells, "td") for cells in group]
    parts.append("</table>")
    for title, remarks in _remarks(result, table, thorough=False).items():
        parts += [
            f"<b>{title}</b><ul>",
            *(f"<li>{escaping.html(r)}</li>" for r in remarks),
            "</ul>",
        ]
    return "\n".join([*parts, "</div>"])


def _cells(table: Table, level: float) -> tuple[list[str], dict[str, list[list[str]]]]:
    """The header, and the rows under each title."""
    frame = table.frame
    header = ["", "estimate"]
    if table.has_errors:
        header += ["std. error", "z", "p-value", f"[{100 * level:g}%", "interval]"]
    typed = bool(frame["type"].notna().any())
    groups: dict[str, list[list[str]]] = {}
    for row in frame.sort_values("type", kind="stable").to_dict("records"):
        cells = [row["parameter"], number(row["estimate"])]
        if table.has_errors:
            tested = not math.isnan(row["z"])
            cells += [number(row["std_error"]), f"{row['z']:.2f}" * tested]
            cells += [f"{row['p_value']:.3f}" * tested, number(row["lower"]), number(row["upper"])]
        title = "All types" * typed if row["type"] is None else f"Type {row['type']}"
        groups.setdefault(title, []).append([*cells, row["note"]])
    return [*header, ""], groups


def _remarks(result: Record, table: Table, thorough: bool) -> dict[str, list[str]]:
    marks = [
        f"{mark}: {meaning}" for mark, meaning in _MARKS.items() if mark in {*table.frame.note}
    ]
    if result._model.type_covariates and result._model.n_types > 1:
        marks.append(f"logit: the log odds against type {result._model.n_types}")
        marks.append("shares: means at the sample's covariates, which their errors hold fixed")
    found = result.optima.head(_OPTIMA).to_dict("records")
    optima = [
        _optimum(row, several=sum(r["status"] == "converged" for r in found) > 1) for row in found
    ]
    if len(result.optima) > _OPTIMA:
        optima.append(f"{len(result.optima) - _OPTIMA} more in result.optima")
    # A large model that was loaded would have to be solved for them.
    compares = thorough or is_quick(result) or "fit" in vars(result)
    sections = {
        fit_lines.TITLE: fit_lines.fit_lines(result) if compares else [],
        "Automatic choices": list(result.method.reasons),
        "Notes": [*result.notes, *marks],
        "Optima, best first": optima,
        "Warnings": list(result.warnings),
    }
    return {title: remarks for title, remarks in sections.items() if remarks}


def _optimum(row: dict[Any, Any], several: bool) -> str:
    height = row["screened"] if math.isnan(row["loglik"]) else row["loglik"]
    moves = f" and {counted(row['moves'], 'move')}" * (row["moves"] > 0)
    status = row["status"]
    if math.isnan(height) and status == "screened":
        return f"a collapsed variance, from {counted(row['starts'], 'start')}{moves}"
    if row.get("runs_off"):
        status += ", but a parameter runs off"
    elif several and status == "converged" and "runs_off" in row:
        status += ", finite"
    return f"{height:,.4f} ({status}), from {counted(row['starts'], 'start')}{moves}"


def _wrapped(remark: str, lead: str) -> list[str]:
    return textwrap.wrap(
        escaping.plain(remark),
        _WIDTH,
        initial_indent=lead,
        subsequent_indent=" " * len(lead),
        break_on_hyphens=False,
    )
