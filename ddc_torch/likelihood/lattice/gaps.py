"""Which panels need the lattice, and what keeps a model from having one.

Leaving a gap out takes the state after it as given. That is sound unless that state tells of what
is unobserved: the unit's type, or the hidden values within the gap.
"""

from dataclasses import replace

import numpy as np

from ddc_torch.likelihood.lattice.labels import Ints
from ddc_torch.likelihood.observed.consecutive import positions_of
from ddc_torch.likelihood.observed.mismatches import Rows
from ddc_torch.likelihood.observed.observations import LikelihoodModel, Observations
from ddc_torch.parts.states import Controlled, Endogenous, Variable
from ddc_torch.parts.states.properties import is_given, is_hidden, laws_of, name_of, operators_of
from ddc_torch.support.torch_modes import tracked_tensors

SUMMED = "sum"
"""The value of a panel's `missing` under which any model treats gaps as one with types does."""


def gap_lengths(model: LikelihoodModel, panel: Observations) -> Ints:
    """Count the model's periods that are missing before each row. A `Period` overrules time."""
    elapsed = np.diff(panel.time.numpy(), prepend=0)
    if model.space.period is not None and (elapsed > 1).any():
        risen = np.diff(positions_of(panel, model, model.space.axes[:1]), prepend=0)
        elapsed = np.where((elapsed > 1) & (risen > 0), risen, elapsed)
    elapsed[panel.first_rows.numpy()] = 1
    return np.asarray((elapsed - 1).clip(0))


def cause_of_bias(model: LikelihoodModel) -> str | None:
    """Return what the state after a gap tells of, or None if leaving gaps out biases nothing."""
    rules, unseen = model.constraints, "the hidden values within it"
    unseen = unseen if model.space.hidden else "the unit's type"
    if model.declaration.firms is not None and model.is_mixture:
        return f"After a gap, the number of firms tells of {unseen}"
    exits = [] if model.space.exits is None else [model.space.exits]
    for variable in [*model.declaration.states, *exits] if model.is_mixture else ():
        estimated = (name for law in laws_of(variable) for name in law.reads)
        by_type = model.n_types > 1 and any(
            name not in rules.shared and not rules.is_determined(name) for name in estimated
        )
        chosen = isinstance(variable, Endogenous | Controlled) or _is_shifted(model, variable)
        if not is_hidden(variable) and (
            chosen or by_type or is_given(variable, model.space.hidden)
        ):
            return f"After a gap, {name_of(variable)!r} tells of {unseen}"
    return None


def is_incomplete(model: LikelihoodModel, panel: Observations) -> bool:
    """Whether a unit's rows depend on each other through what is summed over, as in a mixture."""
    return model.is_mixture or has_unseen_states(model, panel) or sums_gaps(model, panel)


def has_unseen_states(model: LikelihoodModel, panel: Observations) -> bool:
    """Whether the rows themselves leave a sum to take, which no other `Latent` can."""
    is_noisy = model.declaration.misreport is not None
    return panel.unseen is not None or is_noisy or model.has_moved_hidden


def sums_gaps(model: LikelihoodModel, panel: Observations) -> bool:
    """Whether the panel has gaps that are to be summed over, if that can be done."""
    wanted = panel.missing in ("integrate", SUMMED) or has_unseen_states(model, panel)
    wanted = panel.missing != "skip" and (wanted or cause_of_bias(model) is not None)
    return wanted and bool(gap_lengths(model, panel).any())


def comparable(panel: Rows, *models: LikelihoodModel) -> Rows:
    """Return the panel so that all these models sum over its gaps, if one of them does."""
    is_summed = {sums_gaps(model, panel) and not obstacle(model, panel) for model in models}
    return replace(panel, missing=SUMMED) if len(is_summed) > 1 else panel


def obstacle(model: LikelihoodModel, panel: Observations) -> str | None:
    """Return why no lattice can be built for this panel, and what to do, if that is so."""
    space = model.space
    if model.declaration.firms is not None:
        return "The markets of anonymous firms cannot be summed over. Leave out missing="
    if space.exits is not None and model.declaration.misreport is not None:
        return "A game whose players can leave cannot have misreported choices. Drop misreport="
    if model.declaration.wage_columns and model.declaration.misreport is not None:
        return (
            "An empty wage would tell of the true action, by a rate that the model lacks. Drop "
            "misreport=, or make the wage an outcome"
        )
    for formula in model.declaration.first_formulas.values():
        for name in (name for name in formula.variables if name in panel.exact):
            return f"A first= reads {name!r}, which lies off the grid. Put it on one, and snap"
    has_gaps = bool(gap_lengths(model, panel).any())
    for variable in model.declaration.states:
        name = name_of(variable)
        if any(map(tracked_tensors, operators_of(variable))):
            return f"The sum gives the transition of {name!r} no gradient. Use ddc.Free for it"
        if off_grid := [a.name for a in getattr(variable, "axes", ()) if a.name in panel.exact]:
            columns = [*map(space.names.index, off_grid)]
            has_holes = panel.unseen is not None and bool(panel.unseen[:, columns].any())
            is_moved = isinstance(variable, Controlled) or _is_shifted(model, variable)
            if has_gaps or has_holes or is_moved or laws_of(variable) or variable.given:  # type: ignore[union-attr]
                return (
                    f"{name!r} lies off the grid, so it must be seen in every period, and have a "
                    "known law of its own. Put it on a grid, and snap the data"
                )
    return None


def _is_shifted(model: LikelihoodModel, variable: Variable) -> bool:
    """Return whether this is a continuous variable that the actions move."""
    if model.cloud is None or not model.cloud.follows_action:
        return False
    return any(law.follows_action and name_of(variable) in law.names for law in model.cloud.laws)
