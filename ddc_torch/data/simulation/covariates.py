"""The covariates of type that a user gives to `simulate`, as the columns of a panel."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from ddc_torch.data.reading.columns import distinct_values, fold, label_positions, listing
from ddc_torch.errors import ModelError, OptionError, PanelError, warn
from ddc_torch.likelihood.shares import FIRST, dummies, first_variables, sources
from ddc_torch.models import Model
from ddc_torch.parts.argument_checks import as_float64
from ddc_torch.support.device_transfers import on_cpu


def unit_covariates(
    model: Model, covariates: Any, n_units: int, first: Tensor | None, exact: Mapping[str, Tensor]
) -> dict[str, Tensor]:
    """Return the model's covariates, with the dummy of each category's base before its others.

    `first` are the units' first states, unless those are still to be drawn, and `exact` the first
    values that were given for continuous variables.
    """
    if not isinstance(covariates, Mapping | pd.DataFrame | None):
        raise OptionError(
            f"covariates is a {type(covariates).__name__}. Give {{name: a value for each unit}}."
        )
    columns: dict[Any, Any] = {} if covariates is None else dict(covariates)
    for category in sources(model.type_covariates):
        if category in columns and category not in model.type_covariates:
            columns |= _dummies_of(model, category, columns.pop(category), n_units)
    if derived := [name for name in model.type_covariates if name.startswith(FIRST)]:
        drawn = {FIRST + name for name in model.space.points if name not in exact}
        if first is None or drawn & {*derived}:
            raise OptionError(
                "The model's types depend on the first state, so it cannot be drawn from their "
                "long run. Pass start (in a config, data.first_states), such as "
                + ("each variable's first values." if drawn else "panel.state[panel.first_rows].")
            )
        variables = first_variables(model.space, first.cpu())
        variables |= {FIRST + name: values for name, values in exact.items()}
        columns = {name: variables[name] for name in derived} | columns
    bases = [name for name in columns if _is_base(model, name)]
    if {*columns} != {*bases, *model.type_covariates}:
        raise _not_as_declared(model, n_units)
    names = []
    for name in model.type_covariates:
        names += [*dummies(name.partition("=")[0], bases), name]
    traits = {name: _numbers(columns[name], name) for name in dict.fromkeys(names)}
    if any(values.shape != (n_units,) for values in traits.values()):
        raise _not_as_declared(model, n_units)
    return traits


def _dummies_of(model: Model, category: str, values: Any, n_units: int) -> dict[str, np.ndarray]:
    """Turn each unit's label into dummies. Letter case and stray spaces do not count."""
    labels = np.asarray(on_cpu(values), dtype=object)
    if labels.shape != (n_units,):
        raise _not_as_declared(model, n_units)
    series = pd.Series(labels, name=category)
    effects = [name.partition("=")[2] for name in dummies(category, model.type_covariates)]
    known = [*dict.fromkeys([*model.category_values.get(category, ()), *effects])]
    try:
        places = label_positions(series, known)
    except PanelError as error:
        raise OptionError(f"In covariates, {error}") from None
    columns = {f"{category}={label}": places == k for k, label in enumerate(known)}
    unknown = [*{fold(v): v for v in distinct_values(series[places < 0])[1]}.values()]
    if unknown and len(known) > len(effects):
        raise OptionError(
            f"The covariate {category!r} has the label {listing(unknown, 5)}, but the model knows "
            f"only {listing(known)}. Recode those units as one of them."
        )
    # A model that was declared with dummies does not name the base: it is whatever else occurs.
    if len(unknown) > 1 and (len(effects) > 1 or (places < 0).all()):
        warn(
            f"The model has effects of {category!r} for {listing(effects)}, so the labels "
            f"{listing(unknown, 5)} are all taken as the base. Correct any that is misspelled, and "
            "give the base one label."
        )
    for label in unknown:
        name = f"{label:.15g}" if isinstance(label, float) else str(label).strip()
        columns[f"{category}={name}"] = (series.map(fold) == fold(label)).to_numpy()
    return {
        name: dummy
        for name, dummy in columns.items()
        if name in model.type_covariates or dummy.any()
    }


def _is_base(model: Model, name: Any) -> bool:
    """Return whether this is the dummy of a category's value that has no effect of its own."""
    if not isinstance(name, str) or name in model.type_covariates or "=" not in name:
        return False
    category, _, label = name.partition("=")
    known = model.category_values.get(category, (label,))
    return label in known and bool(dummies(category, model.type_covariates))


def _numbers(values: Any, name: str) -> Tensor:
    try:
        return as_float64(values, name)
    except ModelError as error:
        raise ModelError(
            f"{error} For a category, declare a dummy for each value but the base, as in "
            f'type_covariates=["{name}=south"], or simulate from model.for_panel(panel).'
        ) from None


def _not_as_declared(model: Model, n_units: int) -> OptionError:
    return OptionError(
        f"The model's types depend on the covariates {sources(model.type_covariates)}. Pass just "
        f"those, as covariates={{name: values}} with {n_units} values each."
    )
