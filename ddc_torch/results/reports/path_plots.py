"""Figures of paths over time: with no change, in a counterfactual, and against the data."""

import math
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ddc_torch.errors import OptionError
from ddc_torch.inference.delta_method import critical_value
from ddc_torch.parts.argument_checks import find_name
from ddc_torch.results.reports.canvas import blank, in_panels
from ddc_torch.results.reports.escaping import plot_label

_COLUMNS = 4
_SMALLEST = 1e-13
"""A path that never exceeds this is zero but for rounding."""
_ROUNDING = 1e-8
"""The solutions are no more accurate than this, relative to a measure's size."""


def changes(
    frame: pd.DataFrame,
    measures: str | Sequence[str],
    by: str | None,
    spells: Sequence[tuple[int, int]],
    level: float,
) -> Figure:
    """Plot `Counterfactual.to_frame`, and shade the `spells` in which a temporary change holds."""
    names, z = _chosen(frame, measures), critical_value(level)
    groups, clock = _groups(frame, by), plot_label(str(frame.index.names[-1]))
    rows = math.ceil(len(names) / _COLUMNS)
    columns = math.ceil(len(names) / rows)
    figure = blank(max(5.0, 3.8 * columns), 5.2 * rows)
    for k, name in enumerate(names):
        place = k // columns * 2 * columns + k % columns + 1
        top = figure.add_subplot(2 * rows, columns, place)
        bottom = figure.add_subplot(2 * rows, columns, place + columns, sharex=top)
        for number, (label, table) in enumerate(groups.items()):
            path = table[table.index.get_level_values("measure") == name].droplevel(0)
            colour, legend = f"C{number % 10}", "_" * bool(number) + "before"
            earlier = colour if label else "0.35"
            top.plot(path["before"], "--", color=earlier, linewidth=1.1, label=legend)
            half = z * path["after_std_error"] * (math.nan if label else 1)
            _banded(top, path["after"], half, colour, label or "after")
            _banded(bottom, path["change"], z * path["std_error"], colour, "_")
        bottom.axhline(0, color="0.35", linewidth=0.8)
        _hide_rounding(top, bottom)
        top.set_title(plot_label(name))
        banded = f", with {100 * level:g}% band" * bool(path["std_error"].notna().any())
        bottom.set(xlabel=clock, ylabel=f"change{banded}" if k % columns == 0 else None)
        for axes in (top, bottom):
            _shade(axes, spells, path.index)
            _tidy(axes)
    _legend(figure, 2 + 2 * columns)
    return figure


def levels(
    frame: pd.DataFrame, measures: str | Sequence[str], by: str | None, level: float
) -> Figure:
    """Plot `Paths.to_frame`, with a panel for each measure."""
    names, z, groups = _chosen(frame, measures), critical_value(level), _groups(frame, by)
    figure, panels = in_panels(len(names))
    for name, axes in zip(names, panels, strict=True):
        for number, (label, table) in enumerate(groups.items()):
            path = table[table.index.get_level_values("measure") == name].droplevel(0)
            _banded(axes, path["mean"], z * path["std_error"], f"C{number % 10}", label or "_")
        axes.set(title=plot_label(name), xlabel=plot_label(str(frame.index.names[-1])))
        _hide_rounding(axes)
        _tidy(axes)
    panels[0].set_ylabel(
        "mean" + f", with {100 * level:g}% band" * bool(frame["std_error"].notna().any())
    )
    if by is not None:
        _legend(figure, 6)
    return figure


def fit(
    frame: pd.DataFrame,
    by: str | None,
    title: str,
    level: float,
    columns: int | None = None,
    shares: Collection[str] = (),
) -> Figure:
    """Plot a table of fit, with a panel for each path. The `title` has a field for each label.

    With a number of `columns`, the panels are a matrix of shares on one scale. A path whose first
    label is among the `shares` has its intervals cut to [0, 1].
    """
    z, clock = critical_value(level), str(frame.index.names[-1])
    paths = frame.groupby(frame.index.names[:-1], sort=False)
    figure, panels = in_panels(len(paths), columns)
    for (labels, path), axes in zip(paths, panels, strict=True):
        path = path.set_axis(path.index.get_level_values(-1))
        label = f"observed, with {100 * level:g}% interval"
        style = {"fmt": "o", "color": "0.15", "markersize": 3, "elinewidth": 0.6, "label": label}
        observed, half = path["observed"].to_numpy(), z * path["std_error"].to_numpy()
        room = np.array([observed, 1 - observed]).clip(0) if labels[0] in shares else np.inf
        axes.errorbar(path.index, observed, np.minimum(half, room), **style)  # type: ignore[arg-type]
        axes.plot(path["predicted"], linewidth=1.4, label="predicted", zorder=3)
        axes.set_title(plot_label(title.format(*labels)))
        axes.set_xlabel("periods since the first" if by is None else plot_label(clock))
        _hide_rounding(axes)
        if columns is not None:
            axes.set_ylim(-0.03, 1.03)
        _tidy(axes)
    _legend(figure, 2)
    return figure


def _groups(frame: pd.DataFrame, by: str | None) -> dict[str, pd.DataFrame]:
    """Split a frame by (type, player, …) into each type's or player's, or keep the overall mean."""
    if by is not None:
        find_name(by, ["type", "player"], "group", OptionError)
    for other in (name for name in ("type", "player") if name != by):
        frame = frame[frame.index.get_level_values(other) == "all"].droplevel(other)
    return {f"{by} {k}": frame.loc[k] for k in frame.index.unique(by)[:-1]} if by else {"": frame}


def _legend(figure: Figure, columns: int) -> None:
    """Put the legend below the panels, where it hides no line."""
    shown = figure.axes[0].get_legend_handles_labels()
    figure.legend(
        *shown, loc="outside lower center", ncols=columns, frameon=False, fontsize="small"
    )


def _chosen(frame: pd.DataFrame, measures: str | Sequence[str]) -> list[str]:
    names = [measures] if isinstance(measures, str) else list(measures)
    for name in names or [None]:  # type: ignore[list-item]
        find_name(name, list(frame.index.unique("measure")), "measure", OptionError)
    return names


def _banded(axes: Axes, values: pd.Series, half: pd.Series, colour: str, label: str) -> None:
    axes.plot(values, color=colour, marker="." if len(values) <= 25 else None, label=label)
    axes.fill_between(
        values.index, values - half, values + half, color=colour, alpha=0.2, linewidth=0
    )


def _hide_rounding(levels: Axes, *changes: Axes) -> None:
    """Draw as flat what differs only by rounding, which the axis would magnify to fill a panel."""
    size = max(abs(levels.dataLim.intervaly))
    size = size if _SMALLEST < size < math.inf else 1.0
    for axes in (levels, *changes):
        low, high = axes.dataLim.intervaly
        if 0 <= high - low < _ROUNDING * size:
            middle = (low + high) / 2
            axes.set_ylim(middle - 0.05 * size, middle + 0.05 * size)


def _shade(axes: Axes, spells: Sequence[tuple[int, int]], steps: pd.Index) -> None:
    if spells != [(steps[0], steps[-1])]:
        for k, (start, end) in enumerate(spells):
            label = "_" if k else "change in force"
            axes.axvspan(start - 0.5, end + 0.5, color="0.93", zorder=0, label=label)


def _tidy(axes: Axes) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.ticklabel_format(axis="y", useOffset=False)
