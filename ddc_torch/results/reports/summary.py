"""A result's summary, in plain text and in HTML for notebooks."""

import math
import textwrap
from typing import Any

from ddc_torch.data.empty_cells import hole_words
from ddc_torch.data.panel import Panel
from ddc_torch.data.validation.gaps import is_summed
from ddc_torch.errors import DDCError
from ddc_torch.estimation.approximation import Approximation, Integration
from ddc_torch.inference.maximum import is_maximum
from ddc_torch.inference.parameters import AT_BOUND, UNDETERMINED
from ddc_torch.likelihood.observed.reported import as_reported, report_notes
from ddc_torch.likelihood.terms.transitions import moving_variables
from ddc_torch.parts.states.properties import name_of
from ddc_torch.results.prediction import choice_fit
from ddc_torch.results.reports import escaping
from ddc_torch.results.reports.table import (
    ParameterTable,
    counted,
    criteria,
    is_quick,
    method_name,
    number,
    tabulate,
)
from ddc_torch.results.standard_errors import ErrorKind, EstimateWithErrors
from ddc_torch.shocks import LOGIT
from ddc_torch.shocks.family import Family, family_name

_WIDTH = 96
_OPTIMA, _MOST_ACTIONS = 5, 8
_INEFFICIENT = 5.0
"""An estimate this far below the maximum has left much of the information unused."""
_MARKS = {
    AT_BOUND: "held there, so the other standard errors are conditional on it",
    UNDETERMINED: "the likelihood is flat in it, so the value is only where the search stopped",
}


def plain_summary(result: EstimateWithErrors, kind: ErrorKind | None, level: float) -> str:
    """Return the head, the parameters by type, and the remarks, as plain text."""
    table = tabulate(result, kind, level)
    lines = []
    head = _head(result, thorough=kind is not None) | {"Standard errors": table.errors}
    for name, value in head.items():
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


def html_summary(result: EstimateWithErrors, kind: ErrorKind | None) -> str:
    """Return the content of `plain_summary` as HTML."""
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

    head = _head(result, thorough=False) | {"Standard errors": table.errors}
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


def _head(result: EstimateWithErrors, thorough: bool) -> dict[str, str]:
    """Return the first lines. Unless `thorough`, no further run is made on a large model."""
    model, panel, method = result._model, result.panel, result.method
    affordable = thorough or is_quick(result) or is_maximum(result) or "max_loglik" in vars(result)
    fit = criteria(result, None if affordable else math.nan)
    size = [model.space.extent, counted(model.n_actions, "action")]
    size += [counted(model.n_players, "player")] * (model.n_players > 1)
    if firms := model.firms:
        size += [
            f"up to {counted(firms.most, 'firm')}",
            counted(firms.entrants, "potential entrant"),
        ]
    size += [
        counted(model.n_types, "type"),
        "beta estimated" if model.estimates_beta else f"beta = {model.beta}",
    ]
    size += [f"{family_name(model.shocks)} shocks"] * (model.shocks != LOGIT)
    size += ["misreported choices"] * (model.declaration.misreport is not None)
    size += [f"hidden {axis.name!r}" for axis in model.space.hidden]
    steps = counted(result.iterations, "iteration")
    status = f"converged in {steps}" if result.converged else f"NOT CONVERGED after {steps}"
    status += f" (tol = {method.tol:g})"
    if result.trained and result.converged:
        status = f"stopped after {counted(result.iterations, 'epoch')}, with no further gain"
    if method.steps is not None and not result.converged:
        status = f"stopped by design after {steps}"
    scale = " at weights of mean 1" * (panel.weight is not None)
    measures = f"AIC {fit['aic']:,.2f}, BIC {fit['bic']:,.2f}{scale}, "
    if result.trained:
        weights = sum(model.get_parameter(name).numel() for name in result.trained)
        measures = f"no AIC or BIC; {counted(weights, 'trained weight')} and "
    elif math.isnan(fit["loglik"]):
        why = "was not found" if affordable else "is not computed here"
        measures = f"no AIC or BIC, as the likelihood's maximum {why}; "
    elif fit["loglik"] != result.loglik:
        measures = f"{measures[:-2]} (at the likelihood's maximum, {fit['loglik']:,.2f}), "
    measures += counted(int(fit["parameters"]), "free parameter")
    measures += f", entropy {fit['entropy']:.3f}" * (model.n_types > 1)
    shortfall = fit["loglik"] - result.loglik
    if result.initial_state == "stationary" and shortfall > _INEFFICIENT * panel.mean_weight:
        measures += '. That maximum, initial_state="stationary_ml", is a more precise estimate'
    return {
        "Model": f"{type(model).__name__}: {', '.join(size)}",
        **({"Shocks": repr(model.shocks)} if isinstance(model.shocks, Family) else {}),
        "Sample": f"{counted(panel.sample_size, 'unit')}, "
        f"{counted(panel.n_observations, 'observation')}{_of_firms(panel)}{_holes(result)}, "
        f"{result.initial_state} first state{_sampling(result, not math.isnan(fit['loglik']))}",
        "Method": f"{method_name(result)}, {method.update.name} update, {method.m_step} M-step",
        "Status": f"{status}, {result.seconds:.2f} s",
        "Log-likelihood": f"{result.loglik:,.4f}{_sources(result)}",
        "Fit": measures,
    } | _accuracy(result.approximation)


def _accuracy(report: Approximation | Integration | None) -> dict[str, str]:
    if isinstance(report, Approximation):
        return {"Approximation": str(report)} | _accuracy(report.integration)
    return {} if report is None else {"Integration": str(report)}


def _sampling(result: EstimateWithErrors, measured: bool) -> str:
    panel = result.panel
    words = f", weighted by {panel.column('weight')!r}" * (panel.weight is not None)
    words += f", {counted(panel.n_clusters, 'cluster')}" * (panel.cluster is not None)
    words += f", design effect {result.design_effect:.2f}" if words and measured else ""
    if panel.frequency is None:
        return words
    return f", from {panel.n_units:,} listed with frequency {panel.column('frequency')!r}{words}"


def _sources(result: EstimateWithErrors) -> str:
    """Name what the likelihood holds beside the choices."""
    moving = [repr(name_of(v)) for v in moving_variables(result._model)]
    cloud = result._model.cloud
    free = [n for law in (cloud.laws if cloud else ()) if law.table.reads for n in law.names]
    moving += map(repr, free)
    parts = [f"the moves of {', '.join(moving)}"] * bool(moving)
    outcomes = result._model.outcome_names
    empty = [name for name in outcomes if bool(result.panel.outcomes[name].isnan().all())]
    names = [repr(name) for name in outcomes if name not in empty]
    parts += [f"the outcome{'s' * (len(names) > 1)} {', '.join(names)}"] * bool(names)
    parts += [f"no wage, as {name!r} is empty in every row" for name in empty]
    return f", with {' and '.join(parts)}" if parts else ""


def _cells(table: ParameterTable, level: float) -> tuple[list[str], dict[str, list[list[str]]]]:
    """Return the table's header, and the rows under each type's title."""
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


def _remarks(
    result: EstimateWithErrors, table: ParameterTable, thorough: bool
) -> dict[str, list[str]]:
    model = result._model
    marks = [
        f"{mark}: {meaning}" for mark, meaning in _MARKS.items() if mark in {*table.frame.note}
    ]
    if result._model.type_covariates and result._model.n_types > 1:
        marks.append(f"logit: the log odds against type {result._model.n_types}")
        marks.append("shares: means at the sample's covariates, which their errors hold fixed")
    best = result.optima.head(_OPTIMA).to_dict("records")
    optima = [
        _optimum(row, several=sum(r["status"] == "converged" for r in best) > 1) for row in best
    ]
    if len(result.optima) > _OPTIMA:
        optima.append(f"{len(result.optima) - _OPTIMA} more in result.optima")
    # A large model that was loaded would have to be solved for them.
    compares = thorough or is_quick(result) or "fit" in vars(result)
    sections = {
        "Choice frequencies": _fit_lines(result) if compares else [],
        "Automatic choices": list(result.method.reasons),
        "Notes": [*result.notes, *report_notes(as_reported(result.panel, model), model), *marks],
        "Optima, best first": optima,
        "Warnings": list(result.warnings),
    }
    return {title: remarks for title, remarks in sections.items() if remarks}


def _holes(result: EstimateWithErrors) -> str:
    """Count what the likelihood sums over."""
    panel = as_reported(result.panel, result._model)
    words = hole_words(panel, is_summed(panel, result._model))
    return f" ({', '.join(words)})" if words else ""


def _of_firms(panel: Panel) -> str:
    """Say what an observation is, where it is not a unit's period."""
    if panel.firm is None:
        return ""
    return " of firms' choices" + " (seen as net changes)" * (panel.net_only is not None)


def _fit_lines(result: EstimateWithErrors) -> list[str]:
    """Return a line for each player and action. Of two actions, one only mirrors the other."""
    if not result.converged and result.method.steps is None:
        return ["not compared, as the run did not converge"]
    try:
        table = choice_fit(result)
    except DDCError as error:
        return [f"not compared: {error}"]
    lines, model = [], result._model
    for player in table.index.unique(0):
        rows = table.xs(player).iloc[int(len(table.xs(player)) == 2) :]
        excess = rows["gap"] ** 2 - rows["chance"] ** 2
        shown = rows[rows.index.isin(excess.nlargest(_MOST_ACTIONS).index)]
        who = f"player {player}, " * (model.n_players > 1)
        who = who if model.firms is None else f"{player}s, "
        lines += [
            f"{who}{action}: observed {row['observed']:.3f}, fitted {row['fitted']:.3f}; gap by "
            f"{row['by']} {row['gap']:.3f} (chance {row['chance']:.3f})"
            for action, row in shown.iterrows()
        ]
        if left_out := len(rows) - len(shown):
            lines.append(f"{who}{left_out} more that fit better, in result.choice_fit()")
    return lines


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
    if not row["starts"] + row["moves"]:
        return f"{height:,.4f} ({status}), by maximum likelihood from the highest run"
    return f"{height:,.4f} ({status}), from {counted(row['starts'], 'start')}{moves}"


def _wrapped(remark: str, lead: str) -> list[str]:
    return textwrap.wrap(
        escaping.plain(remark),
        _WIDTH,
        initial_indent=lead,
        subsequent_indent=" " * len(lead),
        break_on_hyphens=False,
    )
