"""Estimated transitions that a search could not move, or whose estimate is in doubt."""

import numpy as np
import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from ddc_torch.errors import ModelError
from ddc_torch.likelihood import DirectTerm, Mixture
from ddc_torch.likelihood.latent.chain import hidden_variables
from ddc_torch.models import Model
from ddc_torch.parts.states.autoregression import Tauchen
from ddc_torch.parts.states.estimated_transitions import estimated_in
from ddc_torch.parts.states.properties import is_hidden, laws_of, name_of, operators_of
from ddc_torch.parts.states.variables import AR1, Exogenous

UNSEEN = "No observed move bears on "
OUTGROWN = "An estimated AR(1) has outgrown its grid"
_LISTED = 6
_MOST_BEYOND = 0.2


def require_sums_kept(model: Model, theta: Tensor) -> None:
    """Refuse a function whose probabilities sum to 1 at this θ, but not beside it."""
    for variable in model.declaration.states:
        for operator in (each for own in operators_of(variable) for each in estimated_in(own)):
            if not operator.law.is_checked:
                continue
            own, reads = operator.law.own(theta, model.names), operator.law.reads
            steps = (1e-4 * (1 + own[0].abs())).diag()
            sums = operator.row_sums(operator.law(own + steps)) - operator.row_sums(
                operator.law(own)
            )
            for name, off in zip(reads, (sums.abs() > 1e-9).any(1).tolist(), strict=True):
                if off and name not in model.constraints.fixed:
                    raise ModelError(
                        f"The probabilities of {name_of(variable)!r} no longer sum to 1 once "
                        f"{name!r} moves. Write one as 1 minus the others, or use torch.softmax."
                    )


def require_all_values_reached(model: Model, stationary: bool) -> None:
    """Refuse a hidden variable that starts from a long run in which one of its values is gone."""
    for variable in hidden_variables(model):
        axis = variable.axes[0]
        if stationary:
            every = torch.arange(model.space.size, device="cpu")
            places = model.space.position(
                axis.name, every[model.recurrent_states().cpu().flatten()]
            )
            lasting = places.bincount(minlength=axis.size).numpy() > 0
        elif variable.first is None:
            lasting = _lasting_values(variable.operator.to_dense().detach().cpu().numpy())
        else:
            continue
        # A user's function may be zero at its first values only.
        if not lasting.all() and not _zeros_can_move(model, variable):
            gone = axis.shown(np.flatnonzero(~lasting)).tolist()[0]
            raise ModelError(
                f"The hidden {axis.name!r} leaves the value {gone!r} for good. It would start from "
                "its long run, so no unit would ever have that value. Give its first "
                "probabilities, as first=[...] or first=ddc.Free([...])"
                + ', and use initial_state="conditional"' * stationary
                + "."
            )


def _lasting_values(matrix: np.ndarray) -> np.ndarray:
    """Which values of a chain belong to a class that is never left."""
    _, classes = connected_components(matrix > 0, connection="strong")
    old, new = (classes[places] for places in matrix.nonzero())
    return ~np.isin(classes, old[old != new])


def _zeros_can_move(model: Model, variable: Exogenous) -> bool:
    origin = model.constraints.apply(model.origin[None])
    return any(
        bool(((law(own := law.own(origin, model.names)) == 0) & ~law.lasting_zeros(own)).any())
        for law in laws_of(variable)
        if law.is_checked
    )


def unseen_moves(model: Model, mixture: Mixture) -> list[str]:
    """A warning for the probabilities of rows that the panel never leaves, and their like."""
    laws = [
        law
        for variable in model.declaration.states
        if not is_hidden(variable)
        for law in laws_of(variable)
    ]
    if not laws:
        return []
    seen = mixture.logits.new_zeros(len(model.names))
    for term in mixture.terms:
        if isinstance(term, DirectTerm):
            seen += term.outer(torch.ones_like(term.log_density)).sum(0).diagonal()
    informed = {name for name, size in zip(model.names, seen.tolist(), strict=True) if size > 1e-20}
    read = dict.fromkeys(name for law in laws for name in law.reads)
    names = [n for n in read if n not in informed and not model.constraints.is_determined(n)]
    if not names:
        return []
    listed = ", ".join(map(repr, names[:_LISTED])) + f" and {len(names) - _LISTED} more" * (
        len(names) > _LISTED
    )
    message = (
        f"{UNSEEN}{listed}, so only the choices can determine them. If that is not meant, fix them "
        "with model.constrain, or tie them to others by a function of theta."
    )
    return [message]


@torch.no_grad()
def outgrown_grids(model: Model, theta: Tensor) -> list[str]:
    """A warning for each, unless the user has chosen the grid for data that can be seen."""
    messages = []
    for variable in model.declaration.states:
        if not isinstance(variable, AR1) or not (variable.has_own_grid or is_hidden(variable)):
            continue
        grid = variable.axes[0].values
        for law in laws_of(variable):
            if not isinstance(law, Tauchen) or all(map(model.constraints.is_determined, law.reads)):
                continue
            share = float(law.beyond(law.own(theta, model.names)).max()) if len(grid) > 1 else 0.0
            if share > _MOST_BEYOND:
                messages.append(
                    f"{OUTGROWN}. At the estimate, {share:.0%} of the long run of "
                    f"{name_of(variable)!r} lies outside the grid from {grid[0]:.3g} to "
                    f"{grid[-1]:.3g}. The chain stops it at the ends, so its coefficients are not "
                    "those of an AR(1). Give a wider grid=, with more points."
                )
    return messages
