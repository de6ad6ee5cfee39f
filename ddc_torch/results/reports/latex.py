"""A booktabs table of one result, or of several side by side."""

import math
import textwrap
from collections.abc import Mapping, Sequence

import pandas as pd

from ddc_torch.data.empty_cells import count_of
from ddc_torch.errors import OptionError
from ddc_torch.inference.parameters import AT_BOUND, FIXED, UNDETERMINED
from ddc_torch.likelihood.shares import share_name
from ddc_torch.parts.argument_checks import positive_integer
from ddc_torch.results.reports import escaping
from ddc_torch.results.reports.table import ParameterTable, criteria, number, tabulate, weights_note
from ddc_torch.results.standard_errors import ErrorKind, EstimateWithErrors
from ddc_torch.support.misuse import checked_call

_MARKS = {FIXED: "f", AT_BOUND: "b", UNDETERMINED: "u"}
_MEANINGS = {"f": "Fixed.", "b": "At a bound.", "u": "Not determined by the data."}


@checked_call
def latex_table(
    results: EstimateWithErrors | Sequence[EstimateWithErrors] | Mapping[str, EstimateWithErrors],
    kind: ErrorKind | Sequence[ErrorKind | None] | None = "sandwich",
    *,
    digits: int = 3,
    labels: Mapping[str, str] | None = None,
) -> str:
    r"""A `tabular` with a column for each type. It needs `\usepackage{booktabs}`.

    Args:
        results: One, a list, or a mapping from column titles.
        kind: Of standard error, for all results or as a list with one for each.
        digits: Decimals.
        labels: LaTeX for some parameters' names, which is used as it is. All else is escaped.
    """
    titled, digits = _titled(results), positive_integer(digits, "digits", OptionError)
    kinds = list(kind) if isinstance(kind, list | tuple) else [kind] * len(titled)
    if len(kinds) != len(titled):
        raise OptionError(f"There are {len(kinds)} kinds for {len(titled)} results. Give one each.")
    fits = list(titled.values())
    tables = [*map(tabulate, fits, kinds)]  # type: ignore[arg-type]
    widths, share = [len(fit.pi) for fit in fits], share_name([n for f in fits for n in f.names])
    for fit, table in zip(fits, tables, strict=True):
        # The shares of all results have one row, also where one result has a parameter "pi".
        table.frame.loc[table.frame.parameter == share_name(fit.names), "parameter"] = share
    shown = _names(fits, tables, _checked_labels(labels))

    lines = [rf"\begin{{tabular}}{{l{'c' * sum(widths)}}}", r"\toprule", *_head(titled, widths)]
    lines.append(r"\midrule")
    for name, label in shown.items():
        pairs = [_cells(t.frame, name, w, digits) for t, w in zip(tables, widths, strict=True)]
        lines.append(table_row(label, [cell for pair in pairs for cell in pair[0]]))
        if any(t.frame.std_error[t.frame.parameter == name].notna().any() for t in tables):
            lines.append(table_row("", [cell for pair in pairs for cell in pair[1]]))
    lines.append(r"\midrule")
    bics = [criteria(fit)["bic"] for fit in fits]
    footer = {
        "Log-likelihood": [in_math(f"{fit.loglik:,.2f}") for fit in fits],
        "BIC": ["" if math.isnan(bic) else in_math(f"{bic:,.2f}") for bic in bics],
        "Units": [f"{fit.panel.sample_size:,}" for fit in fits],
        "Observations": [f"{fit.panel.n_observations:,}" for fit in fits],
    }
    unseen = [count_of(fit.panel, fit.panel.unseen_actions.sum(1)) for fit in fits]
    if any(unseen):
        footer["Unseen choices"] = [f"{count:,}" for count in unseen]
    if not all(fit.converged for fit in fits):
        footer["Converged"] = ["yes" if fit.converged else r"\textbf{no}" for fit in fits]
    lines += [table_row(name, list(map(_span, cells, widths))) for name, cells in footer.items()]
    lines.append(r"\bottomrule")
    notes = [*_notes(list(titled), tables), *_weights_notes(titled)]
    lines += footnotes(notes, 1 + sum(widths), 20 + 14 * sum(widths))
    return "\n".join([*lines, r"\end{tabular}", ""])


def _checked_labels(labels: object) -> dict[str, str]:
    """Return a table's argument `labels` as a dict, or refuse it."""
    if labels is None or (isinstance(labels, list | tuple) and not labels):
        return {}
    if not isinstance(labels, Mapping) or not all(isinstance(v, str) for v in labels.values()):
        raise OptionError(f'labels is {labels!r:.80}. Give a dict such as {{"RC": "$c$"}}.')
    return dict(labels)


def _titled(results: object) -> dict[str, EstimateWithErrors]:
    if isinstance(results, EstimateWithErrors):
        return {"": results}
    if isinstance(results, list | tuple):
        results = {f"({k + 1})": result for k, result in enumerate(results)}
    if not isinstance(results, Mapping) or {
        isinstance(r, EstimateWithErrors) for r in results.values()
    } != {True}:
        raise OptionError("Give a result of ddc.estimate, a list of them, or a mapping of titles.")
    return {escaping.latex(title): result for title, result in results.items()}


def _names(
    fits: list[EstimateWithErrors], tables: list[ParameterTable], labels: Mapping[str, str]
) -> dict[str, str]:
    """Return each row's LaTeX label: every result's θ first, and then the shares and logits."""
    names = [name for fit in fits for name in fit.names]
    shown = {n: escaping.latex(n) for n in names + [n for t in tables for n in t.frame.parameter]}
    if (share := share_name(names)) in shown:
        shown[share] = r"Share $\pi$"
    if unknown := [name for name in labels if name not in shown]:
        raise OptionError(f"labels names {unknown[0]!r}, but the parameters are {list(shown)}.")
    return shown | dict(labels)


def _head(titled: dict[str, EstimateWithErrors], widths: list[int]) -> list[str]:
    lines = []
    if any(titled):
        starts = [2 + sum(widths[:k]) for k in range(len(widths))]
        lines.append(table_row("", list(map(_span, titled, widths))))
        rules = (rf"\cmidrule(lr){{{s}-{s + w - 1}}}" for s, w in zip(starts, widths, strict=True))
        lines += [" ".join(rules)] * (max(widths) > 1)
    if max(widths) > 1:
        lines.append(table_row("", [f"Type {k + 1}" * (w > 1) for w in widths for k in range(w)]))
    return lines or [table_row("", ["Estimate"])]


def _cells(frame: pd.DataFrame, name: str, width: int, digits: int) -> tuple[list[str], list[str]]:
    """Return one parameter's estimates and errors. One that the types share spans them all."""
    values, errors = [""] * width, [""] * width
    for row in frame[frame.parameter == name].to_dict("records"):
        # The bound of a probability lies a hair inside 0.
        estimate = round(row["estimate"], 11) if row["note"] == AT_BOUND else row["estimate"]
        value = in_math(number(estimate, digits))
        value += rf"\rlap{{$^{_MARKS[row['note']]}$}}" if row["note"] in _MARKS else ""
        error = number(row["std_error"], digits)
        error = error and f"({in_math(error)})"
        if row["type"] is None:
            return [_span(value, width)], [_span(error, width)]
        values[row["type"] - 1], errors[row["type"] - 1] = value, error
    return values, errors


def _notes(titles: list[str], tables: list[ParameterTable]) -> list[str]:
    descriptions = [escaping.latex(t.errors) if t.has_errors else "none" for t in tables]
    notes = [f"Standard errors: {descriptions[0]}."]
    if len(set(descriptions)) > 1:
        notes = [f"Standard errors of {t}: {k}." for t, k in zip(titles, descriptions, strict=True)]
    used = {_MARKS.get(note) for table in tables for note in table.frame.note}
    marks = " ".join(f"$^{mark}$~{words}" for mark, words in _MEANINGS.items() if mark in used)
    return notes + [marks] * bool(marks)


def _weights_notes(titled: dict[str, EstimateWithErrors]) -> list[str]:
    notes = {title: escaping.latex(weights_note(fit) or "") for title, fit in titled.items()}
    if len(set(notes.values())) > 1:
        return [f"{title}: {note}" for title, note in notes.items() if note]
    return [note for note in set(notes.values()) if note]


def footnotes(notes: Sequence[str], columns: int, room: int) -> list[str]:
    """Return rows of at most `room` letters, as a wider note would stretch the last column."""
    return [
        rf"\multicolumn{{{columns}}}{{l}}{{\footnotesize {part}}} \\"
        for note in notes
        for part in textwrap.wrap(note, room, break_long_words=False, break_on_hyphens=False)
    ]


def in_math(figure: str) -> str:
    """Set a number that has been formatted as text in LaTeX's math mode."""
    mantissa, _, power = figure.replace(",", "{,}").partition("e")
    return rf"${mantissa}\times10^{{{int(power)}}}$" if power else f"${mantissa}$"


def _span(cell: str, width: int) -> str:
    return rf"\multicolumn{{{width}}}{{c}}{{{cell}}}" if width > 1 else cell


def table_row(label: str, cells: list[str]) -> str:
    """Join the cells of one row, and end the line."""
    return " & ".join([label, *cells]) + r" \\"
