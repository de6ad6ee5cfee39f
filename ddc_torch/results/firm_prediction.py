"""The rows of a prediction for anonymous firms, of which a market has several in a period."""

from typing import cast

import numpy as np
import pandas as pd

from ddc_torch.data.panel import Panel
from ddc_torch.likelihood.observed.markets import MarketPeriods
from ddc_torch.likelihood.shares import unused_name
from ddc_torch.models import Model
from ddc_torch.parts.firms.space import FirmSpace


def by_firm(index: pd.MultiIndex, panel: Panel, model: Model) -> pd.MultiIndex:
    """Tell a period's rows apart, by the firm's role and a count from 1 among those with it."""
    frame, space = index.to_frame(index=False), cast(FirmSpace, model.space)
    for axis in map(space.axis, space.role_names):
        frame[unused_name(axis.name, frame.columns)] = axis.shown(
            space.position(axis.name, panel.state).numpy()
        )
    frame[unused_name("number", frame.columns)] = (
        frame.groupby([*frame.columns], sort=False).cumcount() + 1
    )
    return pd.MultiIndex.from_frame(frame)


def own_labels(model: Model, panel: Panel) -> pd.Index:
    """Return the rows' labels, without those that added entrants have borrowed for messages."""
    labels, periods = panel.row_labels, MarketPeriods(model, panel)
    if "firm" not in panel.columns:
        return labels
    added = periods.is_entrant
    if "entrant" in panel.columns:
        # A label is lent by an incumbent if there is one, and else by a firm that enters.
        order = np.lexsort((periods.stops, periods.is_entrant))
        keys = pd.DataFrame({"period": periods.of_row, "label": labels.factorize()[0]})
        added = added & keys.iloc[order].duplicated().sort_index().to_numpy()
    if isinstance(labels, pd.MultiIndex):
        return labels.set_codes([np.where(added, -1, codes).tolist() for codes in labels.codes])
    return labels.where(~added) if added.any() else labels


def without_outcomes(model: Model, panel: Panel, estimated: Panel) -> np.ndarray:
    """Mark (rows, outcomes) of those who enter, or stay out, if none like them had the outcome."""
    now, then = MarketPeriods(model, panel), MarketPeriods(model, estimated)
    lacking = np.zeros((panel.n_rows, len(model.outcome_names)), bool)
    for k, name in enumerate(model.outcome_names):
        seen = then.stops[then.is_entrant & ~estimated.outcomes[name].isnan().numpy()]
        lacking[:, k] = now.is_entrant & ~np.isin(now.stops, seen)
    return lacking
