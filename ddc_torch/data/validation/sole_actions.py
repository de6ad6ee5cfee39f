"""Rows that record no choice because their state leaves none, as a row of death does."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ddc_torch.data.reading.columns import Ints, blank, codes, reject
from ddc_torch.likelihood import Observations
from ddc_torch.likelihood.observed.mismatches import ever_allowed
from ddc_torch.models import Model
from ddc_torch.support.finding import Finding


def action_codes(column: pd.Series, model: Model, player: int) -> Ints:
    """Return the actions' numbers. An empty cell gets the action left where there is no choice.

    Call `require_no_choice` once the states are known.
    """
    if model.allowed is None or not (empty := blank(column)).any():
        return codes(column, model.actions)
    allowed = model.allowed[player].flatten(1).cpu()
    sole = np.flatnonzero(allowed[:, allowed.sum(0) == 1].any(1).numpy())
    if len(sole) > 1:
        remedy = (
            "Where the state leaves only one action, write that one: without such a row, the move "
            "to its state would be lost. Fill in the others, or drop them."
        )
        reject(column, empty, "but needs a value", remedy)
    if not len(sole) or empty.all():
        return codes(column, model.actions)
    numbers = np.full(len(column), sole[0])
    numbers[~empty] = codes(column[~empty], model.actions)
    return numbers


def require_no_choice(
    panel: Observations,
    model: Model,
    columns: Sequence[pd.Series],
    rows: tuple[pd.Index, Ints],
    findings: Sequence[Finding],
) -> None:
    """Refuse an empty action where there was a choice. `rows` has the frame's ids and periods."""
    if any(finding.fatal for finding in findings):
        return
    for player, column in enumerate(columns):
        if model.allowed is None or not (empty := blank(column)).any():
            continue
        allowed = ever_allowed(model, panel)
        assert allowed is not None
        forced = (allowed[player].sum(0) == 1).cpu().numpy()
        ids, periods = panel.unit_ids[panel.unit.numpy()[forced]], panel.time.numpy()[forced]
        without_choice = set(zip(ids, periods, strict=True))
        keys = zip(rows[0][empty], rows[1][empty], strict=True)
        unknown = np.zeros(len(column), bool)
        unknown[empty] = [key not in without_choice for key in keys]
        remedy = (
            "Fill them in, or drop those rows. Keep the empty cells of states that leave only one "
            "action, which is filled in."
        )
        reject(column, unknown, "but needs a value where there is a choice", remedy)
