"""The figures of a study's report. Bars and whiskers show 95% intervals."""

import math
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ddc_torch.demand.elasticity import Elasticities
from ddc_torch.demand.price_changes import PriceChange
from ddc_torch.demand.study_results import DemandStudy, FitAnalysis, HouseholdGroup
from ddc_torch.results.reports.escaping import plot_label

_Z = 1.959964
_COLOURS = {"long": "#0b5fa5", "short": "#d9730d"}
_TYPES = "Number of types M"


def shares(group: HouseholdGroup) -> Figure:
    """Plot each brand's share of trips, and its rate of repeat purchases."""
    table = group.shares.sort_values("share")
    figure = Figure((8, 1.3 + 0.32 * len(table)), layout="constrained")
    columns = {"share": "Share of trips (%)", "repeat_rate": "Repeat rate (%)"}
    panels = figure.subplots(1, 2, sharey=True)
    for axes, (column, label) in zip(panels, columns.items(), strict=True):
        bars = axes.barh(range(len(table)), 100 * table[column].fillna(0), color=_COLOURS["long"])
        axes.bar_label(bars, [_rounded(100 * x, 1) for x in table[column]], padding=3)
        axes.set_yticks(range(len(table)), [_label(brand) for brand in table.index])
        axes.margins(x=0.15)
        _finish(axes, x=label)
    figure.suptitle(_label(group.label, 70))
    return figure


def own_elasticities(group: HouseholdGroup, truth: FitAnalysis | None) -> Figure:
    """Plot each brand's own-price elasticities against the number of types."""
    brands, counts = group.model.actions, list(group.findings)
    by_count = [analysis.elasticities for analysis in group.findings.values()]
    figure, panels = _panels(len(brands), 4 if len(brands) < 9 else 5, 2.5, 2.3)
    for brand, axes in zip(brands, panels, strict=True):
        for shift, (horizon, colour) in zip((-0.04, 0.04), _COLOURS.items(), strict=True):
            rows = [None if each is None else each.own(horizon) for each in by_count]
            _with_intervals(axes, np.add(counts, shift), rows, brand, colour, f"{horizon} run")
            if truth and truth.elasticities:
                true = truth.elasticities.own(horizon)["estimate"][brand]
                _mark_truth(axes, true, colour, horizon)
        _over_types(axes, counts)
        _finish(axes, title=_label(brand))
    figure.suptitle(f"Own-price elasticities: {_label(group.label, 60)}")
    figure.supylabel("Elasticity", fontsize="medium")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure


def cross_elasticities(elasticities: Elasticities, title: str) -> Figure:
    """Plot the matrix of long-run elasticities, with standard errors in parentheses."""
    matrix, errors = elasticities.matrix(), elasticities.matrix(column="std_error").to_numpy()
    values, n = matrix.to_numpy(), len(matrix)
    figure = Figure((3.2 + 0.65 * n, 2.0 + 0.52 * n), layout="constrained")
    axes, top = figure.subplots(), max(1e-9, np.abs(np.nan_to_num(values)).max())
    image = axes.imshow(values, cmap="RdBu", vmin=-top, vmax=top, aspect="auto")
    for (row, column), value in np.ndenumerate(values):
        spread = float(errors[row, column])
        error = "" if math.isnan(spread) else f"\n({_rounded(spread)})"
        colour = "white" if abs(value) > 0.6 * top else "black"
        axes.text(column, row, _rounded(value) + error, ha="center", va="center", size=8, c=colour)
    names = [_label(brand) for brand in matrix.index]
    axes.set_xticks(range(n), names, rotation=35, ha="right", rotation_mode="anchor")
    axes.set_yticks(range(n), names)
    axes.set(xlabel="Price that rises by 1%", ylabel="Share that responds")
    figure.colorbar(image, label="Change in share (%)")
    figure.suptitle(f"Long-run elasticities\n{_label(title, 50)}")
    return figure


def profiles(
    elasticities: Elasticities, change: PriceChange, pi: Sequence[float], brand: str, title: str
) -> Figure:
    """Plot each type's long-run elasticity for one brand, and its compensating variation."""
    types = [str(m + 1) for m in range(len(pi))]
    tables = {
        f"Long-run own-price elasticity\nof {_label(brand)}": pd.concat(
            [elasticities.own("long", m).loc[[brand]] for m in types]
        ),
        "Compensating variation\n(unit of the prices)": change.compensating_variation.loc[types],
    }
    figure, panels = _panels(2, 2, max(3.8, 0.75 * len(pi) + 1), 3.2)
    for axes, (label, table) in zip(panels, tables.items(), strict=True):
        places, values = np.arange(len(pi)), table["estimate"].to_numpy()
        axes.bar(places, np.nan_to_num(values), 0.6, color="#8fbbe0")
        axes.errorbar(places, values, _Z * table["std_error"], fmt="none", c="black", capsize=3)
        axes.axhline(0, color="0.5", linewidth=0.8)
        _mark_missing(axes, places, values)
        axes.set_xticks(places, [f"Type {k}\nπ = {p:.2f}" for k, p in zip(types, pi, strict=True)])
        axes.tick_params("x", labelsize=8)
        _finish(axes, y=label)
    figure.suptitle(_label(title, 70))
    return figure


def welfare(study: DemandStudy) -> Figure:
    """Plot each group's mean compensating variation against the number of types."""
    figure, panels = _panels(len(study.groups), 3, 5.5 if len(study.groups) == 1 else 3.4, 3.1)
    for group, axes in zip(study.groups, panels, strict=True):
        changes = [analysis.price_change for analysis in group.findings.values()]
        rows = [None if change is None else change.compensating_variation for change in changes]
        counts = list(group.findings)
        values = _with_intervals(axes, counts, rows, "all", _COLOURS["long"], "estimate")
        _mark_missing(axes, counts, values)
        if study.truth and study.truth.price_change:
            true = study.truth.price_change.compensating_variation["estimate"]["all"]
            _mark_truth(axes, true, "0.2")
            axes.legend()
        _over_types(axes, counts)
        _finish(axes, title=_label(group.label, 30))
    limits = [limit for axes in panels for limit in axes.get_ylim()]
    for axes in panels:
        axes.set_ylim(min(limits), max(limits))
    figure.supylabel("Compensating variation\n(unit of the prices)", fontsize="medium", ma="center")
    return figure


def seconds(study: DemandStudy) -> Figure:
    """Plot the time of each estimate against the number of types."""
    figure, (axes,) = _panels(1, 1, 6.5, 3.1)
    for group in study.groups:
        times = [f.result.seconds if f.result else math.nan for f in group.findings.values()]
        axes.plot(list(group.findings), times, marker="o", label=_label(group.label, 30))
    _over_types(axes, list(study.groups[0].findings))
    _finish(axes, y="Seconds for one estimate")
    if len(study.groups) > 1:
        figure.legend(loc="outside right upper")
    return figure


def _panels(count: int, most: int, width: float, height: float) -> tuple[Figure, list[Axes]]:
    columns = min(count, most)
    rows = -(-count // columns)
    figure = Figure((width * columns + 0.3, height * rows + 0.5), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, place + 1) for place in range(count)]


def _with_intervals(
    axes: Axes, x: Any, tables: Sequence[pd.DataFrame | None], row: str, colour: str, label: str
) -> np.ndarray:
    values, errors = (
        np.array([math.nan if table is None else table[column][row] for table in tables])
        for column in ("estimate", "std_error")
    )
    axes.errorbar(x, values, _Z * errors, color=colour, marker="o", ms=4, capsize=3, label=label)
    return values


def _mark_truth(axes: Axes, value: float, colour: str, horizon: str = "") -> None:
    label = f"true {horizon} run" if horizon else "true value"
    axes.axhline(value, color=colour, linestyle="--", linewidth=1, label=label)


def _mark_missing(axes: Axes, places: Any, values: np.ndarray) -> None:
    at = axes.get_xaxis_transform()
    for place in np.asarray(places)[np.isnan(values)]:
        axes.text(place, 0.5, "not given", transform=at, ha="center", va="center", rotation=90)


def _over_types(axes: Axes, counts: Sequence[int]) -> None:
    axes.axhline(0, color="0.5", linewidth=0.8)
    axes.set(xticks=counts, xlim=(counts[0] - 0.4, counts[-1] + 0.4), xlabel=_TYPES)


def _finish(axes: Axes, x: str = "", y: str = "", title: str = "") -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.set(xlabel=x or axes.get_xlabel(), ylabel=y)
    axes.set_title(title, fontsize="medium")


def _label(text: str, width: int = 22) -> str:
    lines = textwrap.wrap(str(text), width, max_lines=2, placeholder="…")
    return "\n".join(map(plot_label, lines))


def _rounded(value: float, digits: int = 2) -> str:
    if math.isnan(value):
        return "–"
    return f"{value:z.{digits}f}" if abs(value) < 1e4 else f"{value:.0e}"
