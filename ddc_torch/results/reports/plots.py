"""Figures of a result: convergence, fit, hidden states, the number of types and profiles."""

import math

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ddc_torch.data.firms.table import firm_space
from ddc_torch.errors import OptionError
from ddc_torch.estimation.equilibria.choice_fit import groups_along
from ddc_torch.estimation.estimated import Estimate
from ddc_torch.estimation.single_run import MEASURES
from ddc_torch.likelihood.observed.cells import shows
from ddc_torch.likelihood.observed.consecutive import active_players
from ddc_torch.likelihood.observed.markets import chooser_groups
from ddc_torch.models import Model
from ddc_torch.parts.argument_checks import find_name
from ddc_torch.results.prediction import choices_taken, predict
from ddc_torch.results.reports.canvas import blank, in_panels, space_ticks
from ddc_torch.results.reports.escaping import plot_label

_MEASURES = dict(zip(MEASURES, ("θ", "π", "P", "Y (relative)", "inner residual"), strict=True))
_MOST_LINES = 5
_TAIL = 0.05


def convergence(result: Estimate) -> Figure:
    """Plot each stopping measure against the tolerance, beside the log-likelihood."""
    figure, (left, right) = in_panels(2)
    history = result.history
    for measure, label in _MEASURES.items():
        values = history[measure].where(history[measure].between(1e-300, 1e300))
        if values.notna().any():
            left.plot(values, marker=".", label=label)
    left.axhline(result.method.tol, color="0.3", linestyle="--", linewidth=1, label="tolerance")
    left.set(yscale="log", ylabel="largest change", title="Stopping measures")
    figure.legend(frameon=False, fontsize="small", loc="outside lower center", ncols=6)
    right.plot(history["loglik"], marker=".", color="0.2")
    right.set(title="Pseudo-log-likelihood")
    right.ticklabel_format(axis="y", useOffset=False, style="plain")
    for axes in (left, right):
        axes.set(xlabel="iteration", xlim=(0.5, len(history) + 0.5))
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    if not result.converged:
        figure.suptitle("Not converged", color="firebrick")
    return figure


def fit(result: Estimate, by: str | None) -> Figure:
    """Plot each action's weighted frequencies and mean probabilities in groups of like rows."""
    model, panel = result._model, result.panel
    # Forecasts from earlier periods: the final posterior has seen the choice that it predicts.
    predicted = predict(result).choices.to_numpy().reshape(-1, model.n_actions)
    along = None if by is None else np.repeat(_variable(result, by), model.n_players)
    is_seen = ~panel.unseen_actions.ravel() & ~np.isnan(predicted[:, 0])
    if not (is_seen := is_seen if along is None else is_seen & ~np.isnan(along)).any():
        raise OptionError(f"No row shows both a choice and {by!r}. Plot by another variable.")
    shown = _shown_choices(result, predicted, by)
    figure, panels = in_panels(len(shown))
    weight, copies = (
        np.ones(panel.n_rows) if by_unit is None else by_unit[panel.unit].numpy()
        for by_unit in (panel.full_weight, panel.frequency)
    )
    weight, copies = weight.repeat(model.n_players), copies.repeat(model.n_players)
    taken = choices_taken(result)
    for (who, active, action), axes in zip(shown, panels, strict=True):
        probability = predicted[:, action]
        rows = pd.DataFrame(
            {
                "x": probability if along is None else along,
                "predicted": probability,
                "observed": panel.action.numpy().ravel() == action
                if taken is None
                else taken[:, action],
                "variance": probability * (1 - probability) * weight / copies,
                "total": 1.0,
            }
        )
        rows, counted = rows[active & is_seen], weight[active & is_seen]
        sums = rows.mul(counted, axis=0).groupby(groups_along(rows.x.to_numpy(), counted)).sum()
        means = sums.div(sums.total, axis=0)
        half = 1.96 * np.sqrt(sums.variance) / sums.total
        low, high = (means.predicted - half).clip(lower=0), (means.predicted + half).clip(upper=1)
        axes.fill_between(means.x, low, high, alpha=0.2, linewidth=0, label="95% band")
        axes.plot(means.x, means.predicted, linewidth=1.2, label="predicted")
        axes.plot(means.x, means.observed, "o", color="0.15", markersize=4, label="observed")
        name = model.actions[action]
        axes.set(title=plot_label(who + "action " * name.isdigit() + name))
        axes.set_ylabel("share of choices")
        axes.set_xlabel("predicted probability" if by is None else plot_label(by))
        if by in model.space.names and (labels := model.space.axis(str(by)).labels):
            axes.set_xticks(range(len(labels)), map(plot_label, labels), rotation=45, ha="right")
        else:
            space_ticks(axes)
    panels[0].legend(frameon=False, fontsize="small")
    return figure


def _shown_choices(
    result: Estimate, predicted: np.ndarray, by: str | None
) -> list[tuple[str, np.ndarray, int]]:
    """List whose choices each panel shows, their rows, and the action."""
    model, panel = result._model, result.panel
    groups = [("", active_players(panel, model).ravel(), np.arange(model.n_actions))]
    if model.firms is not None:
        # All potential entrants have the same own state.
        is_own = by in [axis.name for axis in firm_space(model).own_axes]
        groups = [
            (f"{name}s: ", rows, np.flatnonzero(predicted[rows].any(0)))
            for name, rows in chooser_groups(model, panel).items()
            if not (is_own and name == "entrant")
        ]
    # With two actions, one is the mirror image of the other.
    return [(who, rows, k) for who, rows, can in groups for k in can[int(len(can) == 2) :]]


def hidden(result: Estimate, unit: object) -> Figure:
    """Plot the hidden variables of the unit with this id, above its choices."""
    model, selected = result._model, result.panel.unit_ids.isin([unit])
    if not model.space.hidden:
        raise OptionError("The model has no hidden variable. Declare one with hidden=True.")
    if not selected.any():
        raise OptionError(f"The panel has no unit {unit!r}. Give one of panel.unit_ids.")
    panel = result.panel.select(selected)
    tables, time = predict(result, panel).hidden, panel.time.numpy()
    figure = blank(7.0, 1.8 + 1.8 * len(tables))
    *panels, choices = figure.subplots(len(tables) + 1, sharex=True)
    beside = {"frameon": False, "fontsize": "small", "loc": "upper left", "bbox_to_anchor": (1, 1)}
    for axes, (name, table) in zip(panels, tables.items(), strict=True):
        if _is_quantity(model, name):
            _mean_with_band(axes, time, table)
            axes.set(ylabel=plot_label(name))
            axes.legend(**beside)
            continue
        for value, probabilities in table.items():
            label = value if isinstance(value, str) else f"{value:g}"
            axes.plot(time, probabilities.to_numpy(), marker=".", label=plot_label(label))
        axes.set(ylim=(-0.03, 1.03), ylabel="probability")
        axes.legend(title=plot_label(name), **beside)
    for player, chosen in enumerate(panel.action.numpy().T):
        shift = 0.3 * ((player + 0.5) / model.n_players - 0.5)
        label, colour = f"player {player + 1}", "0.2" if model.n_players == 1 else None
        is_seen = active_players(panel, model)[:, player] & ~panel.unseen_actions[:, player]
        shown = np.where(is_seen, chosen + shift, np.nan)
        choices.plot(time, shown, "o", markersize=4, label=label, color=colour)
    if model.n_players > 1:
        choices.legend(**beside)
    choices.set_yticks(range(model.n_actions), map(plot_label, model.actions))
    choices.set(xlabel=plot_label(panel.column("time")), ylim=(-0.5, model.n_actions - 0.5))
    choices.xaxis.set_major_locator(MaxNLocator(integer=True))
    for axes in (*panels, choices):
        axes.spines[["top", "right"]].set_visible(False)
    panels[0].set_title(plot_label(f"{panel.column('unit')} {unit}"))
    return figure


def _is_quantity(model: Model, name: str) -> bool:
    """Say whether a hidden variable is a stock, or has too many numeric values for a line each."""
    axis, space = model.space.axis(name), model.space
    is_stock = name in space.names[: space.n_endogenous]
    return axis.labels is None and axis.size > (2 if is_stock else _MOST_LINES)


def _mean_with_band(axes: Axes, time: np.ndarray, probabilities: pd.DataFrame) -> None:
    table = probabilities.sort_index(axis=1)
    values, below = table.columns.to_numpy(float), table.to_numpy().cumsum(1)
    low, high = (values[(below >= share).argmax(1)] for share in (_TAIL, 1 - _TAIL))
    # A row before the unit's first known state may have no probabilities.
    low, high = (np.where(np.isnan(below[:, -1]), np.nan, end) for end in (low, high))
    axes.plot(time, table.to_numpy() @ values, marker=".", label="mean")
    axes.fill_between(time, low, high, alpha=0.25, linewidth=0, label=f"{1 - 2 * _TAIL:.0%} band")


def selection(table: pd.DataFrame, chosen: int | None) -> Figure:
    """Plot the information criteria against the number of types."""
    figure, panels = in_panels(3)
    contents = {
        "Log-likelihood": {"loglik": ""},
        "Information criteria": {"bic": "BIC", "aic": "AIC"},
        "Classification entropy": {"entropy": ""},
    }
    for axes, (title, columns) in zip(panels, contents.items(), strict=True):
        for column, label in columns.items():
            axes.plot(table[column], marker="o", markersize=4, label=label)
        if not table.converged.all():
            failed = table.loc[~table.converged, next(iter(columns))]
            axes.plot(failed, "x", color="firebrick", markersize=11, label="not converged")
        if chosen is not None:
            axes.axvline(chosen, color="0.5", linestyle=":", label="chosen")
        axes.set(title=title, xlabel="types", xticks=table.index)
        axes.ticklabel_format(axis="y", useOffset=False, style="plain")
    panels[1].legend(frameon=False, fontsize="small")
    return figure


def profile(
    frame: pd.DataFrame, critical: float, level: float, ends: tuple[float, float] | None
) -> Figure:
    """Plot a profile's likelihood ratio, with the interval where that is known."""
    figure, (axes,) = in_panels(1)
    axes.plot(frame["statistic"], marker=".", color="0.2")
    label = f"{100 * level:g}% critical value"
    axes.axhline(critical, color="firebrick", linestyle="--", linewidth=1, label=label)
    if ends is not None and not any(map(math.isnan, ends)):
        low, high = np.clip(ends, frame.index.min(), frame.index.max())
        axes.axvspan(low, high, alpha=0.15, linewidth=0, label="interval")
    parameter = plot_label(str(frame.index.name))
    axes.set(xlabel=parameter, ylabel="likelihood ratio", title="Profile likelihood")
    axes.set_ylim(bottom=0)
    space_ticks(axes)
    axes.legend(frameon=False, fontsize="small")
    return figure


def _variable(result: Estimate, name: str) -> np.ndarray:
    space, panel = result._model.space, result.panel
    observed = [axis.name for axis in space.axes if not axis.hidden]
    observed += ["firms"] * (result._model.firms is not None)
    find_name(name, [*observed, "time"], "state variable", OptionError)
    if name not in observed:
        return panel.time.numpy()
    values = panel.exact[name] if name in panel.exact else space.value(name, panel.state)
    if panel.unseen is None:
        return values.numpy()
    return np.where(shows(panel, result._model, [name]), values.numpy(), np.nan)
