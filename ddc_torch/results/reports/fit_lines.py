"""The observed against the fitted choice frequencies, as a table and as lines of the summary."""

import pandas as pd

from ddc_torch.errors import DDCError
from ddc_torch.estimation.choice_fit import compare_choices, forecasts
from ddc_torch.estimation.estimated import Estimate
from ddc_torch.results.prediction import predict

TITLE = "Choice frequencies"

_MOST_ACTIONS = 8


def choice_fit(result: Estimate) -> pd.DataFrame:
    """By (player, action); see `compare_choices`."""
    model, fit = result._model, vars(result).get("fit")
    if fit is not None and result.converged and result.method.steps is None:
        # The last iterate is the model's solution, so nothing needs solving.
        fitted = forecasts(fit.mixture, model.n_players)
    else:
        fitted = predict(result).choices.to_numpy()
    return compare_choices(model, result.panel, fitted).drop(columns="tail")


def fit_lines(result: Estimate) -> list[str]:
    """One for each player and action. Of two actions, the first only mirrors the second."""
    if not result.converged and result.method.steps is None:
        return ["not compared, as the run did not converge"]
    try:
        table = choice_fit(result)
    except DDCError as error:
        return [f"not compared: {error}"]
    lines, model = [], result._model
    for player in range(1, model.n_players + 1):
        rows = table.xs(player).iloc[int(model.n_actions == 2) :]
        excess = rows["gap"] ** 2 - rows["chance"] ** 2
        shown = rows[rows.index.isin(excess.nlargest(_MOST_ACTIONS).index)]
        who = f"player {player}, " * (model.n_players > 1)
        lines += [
            f"{who}{action}: observed {row['observed']:.3f}, fitted {row['fitted']:.3f}; gap by "
            f"{row['by']} {row['gap']:.3f} (chance {row['chance']:.3f})"
            for action, row in shown.iterrows()
        ]
        if left_out := len(rows) - len(shown):
            lines.append(f"{who}{left_out} more that fit better, in result.choice_fit()")
    return lines
