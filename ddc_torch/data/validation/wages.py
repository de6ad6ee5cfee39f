"""Columns of log wages that hold the wages themselves."""

from collections.abc import Iterator

import numpy as np

from ddc_torch.data.validation.rows import row_finding
from ddc_torch.likelihood import Observations
from ddc_torch.models import Model
from ddc_torch.parts.utility.wage_formulas import wage_column
from ddc_torch.shocks.family import Family
from ddc_torch.support.finding import Finding

_FEW = 30
_HIGHEST, _WIDEST = 30.0, 2.5
"""No currency's log wages have such a median, and no population's such a spread."""


def wages_in_levels(panel: Observations, model: Model) -> Iterator[Finding]:
    """Yield a finding for each column of wages whose values are not those of logs."""
    wages = model.shocks.wages.values() if isinstance(model.shocks, Family) else ()
    players = range(model.n_players)
    by_column = {wage_column(wage, j, len(players)): wage for wage in wages for j in players}
    for name in filter(panel.outcomes.__contains__, by_column):
        column = panel.outcomes[name].numpy()
        # Zeros and negative codes say nothing of the scale of the other values.
        values = column[positive := column > 0]
        if len(values) < _FEW or ((column < 0) & (column != column.round())).any():
            continue
        low, middle, high = np.quantile(values, [0.1, 0.5, 0.9])
        is_large = middle > _HIGHEST or (high - low) / 2.56 > _WIDEST
        # A payoff that is linear in the column may be meant for normal wages in any unit.
        if is_large and (
            not by_column[name].logs or _skew(values) > 1 > 2 * abs(_skew(np.log(values)))
        ):
            fault = f"column {name!r} is {values[0]:g}"
            rest = (
                f", and mostly from {low:.3g} to {high:.3g}, which looks like wages and not their "
                "logs. It is used as it is. A Wage reads the natural log, so give numpy.log(wage), "
                "and leave it empty where no wage was seen."
            )
            yield row_finding(panel, "wage_in_levels", positive, fault, rest)


def _skew(values: np.ndarray) -> float:
    centred = values - values.mean()
    return float((centred**3).mean() / max(centred.std() ** 3, 1e-300))
