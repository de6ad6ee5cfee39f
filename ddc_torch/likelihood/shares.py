"""The types' prior probabilities π_im ∝ exp(γ_m · z_i), for unit i's constant and covariates z_i.

A covariate is a number of the panel's, a dummy such as "region=south" for one of a category's
values, or a variable of the first state, such as "first:age" or "first:lag=active".
"""

from collections.abc import Collection, Iterable

import numpy as np
import torch
from torch import Tensor

from ddc_torch.errors import PanelError
from ddc_torch.likelihood.observed.observations import LikelihoodModel, Observations
from ddc_torch.parts.states.grid import StateSpace
from ddc_torch.support.torch_modes import outside_transforms

FIRST = "first:"


def share_name(names: Collection[str]) -> str:
    """Return what reports call the types' shares: "pi", unless θ has a parameter of that name."""
    return unused_name("share", names) if "pi" in names else "pi"


def unused_name(name: str, taken: Collection[str]) -> str:
    """Return the name, with as many underscores after it as keep it apart from the user's."""
    return unused_name(f"{name}_", taken) if name in taken else name


def log_shares(covariates: Tensor, logits: Tensor) -> Tensor:
    """Return log π, (types, units), from `covariate_matrix` and γ, (types, 1 + covariates)."""
    return torch.log_softmax(logits @ covariates.T, -2)


def covariate_matrix(model: LikelihoodModel, panel: Observations) -> Tensor:
    """Return a constant beside the covariates that the model's types depend on, (units, ·)."""
    known, columns = as_declared(model, panel), [model.origin.new_ones(panel.n_units)]
    if any(name.startswith(FIRST) for name in model.type_covariates):
        known |= _observed_first(model.space, panel)
    for name in model.type_covariates:
        if name in known:
            columns.append(known[name].to(model.origin))
        elif dummies(name, known):
            raise PanelError(
                f"the covariate {name!r} is a category, so it needs a coefficient for each of its "
                "values. Use model.for_panel(panel), which has them."
            )
        elif "=" in name and dummies(name.partition("=")[0], known):
            # No unit of this panel has that value.
            columns.append(torch.zeros_like(columns[0]))
        else:
            wanted = sources(model.type_covariates)
            raise PanelError(
                f"the model's types depend on {[name]}, which the panel lacks. Pass "
                f"covariates={wanted} to Panel.from_frame."
            )
    return torch.stack(columns, 1)


def as_declared(model: LikelihoodModel, panel: Observations) -> dict[str, Tensor]:
    """Return the panel's covariates, with dummies for numbers that the model takes as labels."""
    known = dict(panel.covariates)
    for name in [name for name in known if dummies(name, model.type_covariates)]:
        codes = known.pop(name)
        known |= {f"{name}={v:.15g}": (codes == v).double() for v in codes.unique().tolist()}
    return known


def sources(names: tuple[str, ...]) -> list[str]:
    """Return the panel's columns behind these covariates."""
    return list(dict.fromkeys(n.partition("=")[0] for n in names if not n.startswith(FIRST)))


def dummies(category: str, covariates: Iterable[str]) -> list[str]:
    """Return the names of a category's dummies, if it is a category."""
    return [name for name in covariates if name.startswith(f"{category}=")]


def category_values(model: LikelihoodModel, panel: Observations) -> dict[str, tuple[str, ...]]:
    """Return the labels that the panel has for each of the model's categories."""
    known = as_declared(model, panel)
    names = {category: dummies(category, known) for category in sources(model.type_covariates)}
    return {c: tuple(n.partition("=")[2] for n in each) for c, each in names.items() if each}


def first_variables(space: StateSpace, states: Tensor) -> dict[str, Tensor]:
    """Return the first state as covariates: numbers by their values, and labels as dummies."""
    covariates: dict[str, Tensor] = {}
    for axis in (axis for axis in space.unit_axes if not axis.hidden):
        if axis.labels:
            place = space.position(axis.name, states)
            covariates |= {
                f"{FIRST}{axis.name}={v}": (place == k).double() for k, v in enumerate(axis.labels)
            }
        else:
            covariates[FIRST + axis.name] = space.value(axis.name, states)
    return covariates


def _observed_first(space: StateSpace, panel: Observations) -> dict[str, Tensor]:
    """Return each unit's first whole state as covariates.

    A unit that has none is not in the likelihood, and gets the others' means.
    """
    rows = panel.first_rows if panel.unseen is None else torch.from_numpy(panel.first_known_rows)
    exact = {FIRST + name: values[rows] for name, values in panel.exact.items()}
    first = first_variables(space, panel.state[rows]) | exact
    if panel.unseen is None or bool((known := rows >= 0).all()):
        return first
    return {
        name: each.where(known, each[known].mean().nan_to_num()) for name, each in first.items()
    }


def _lacks_base(category: str, known: dict[str, Tensor]) -> bool:
    """Whether a category has dummies, but some units have none of them."""
    columns = [known[name] for name in dummies(category, known)]
    return bool(columns) and not bool(torch.stack(columns).any(0).all())


@outside_transforms()
def covariates_for(
    model: LikelihoodModel, panel: Observations, first_state: bool
) -> tuple[str, ...]:
    """The model's covariates with dummies for categories, and with or without the first state.

    The first value that occurs is a category's base, unless some units have none of its dummies. A
    dummy or a variable of the first state that adds nothing to those before it is left out.
    """
    offered = [name for name in model.type_covariates if not name.startswith(FIRST)]
    known, declared = as_declared(model, panel), set(offered)
    offered = [each for name in offered for each in dummies(name, known) or [name]]
    if first_state:
        known |= (first := _observed_first(model.space, panel))
        offered += first
    basis, names = np.ones((panel.n_units, 1)) / panel.n_units**0.5, []
    bases = {name for name in declared if _lacks_base(name, known)}
    for name in offered:
        column = known[name].numpy() if name in known else np.zeros(panel.n_units)
        if name not in declared and "=" in name and name.partition("=")[0] not in bases:
            bases |= {name.partition("=")[0]} if column.any() else set()
            continue
        rest = column - basis @ (basis.T @ column)
        adds = np.linalg.norm(rest) > 1e-6 * np.linalg.norm(column)
        if adds:
            basis = np.column_stack([basis, rest / np.linalg.norm(rest)])
        if adds or name in declared:
            names.append(name)
    return tuple(names)
