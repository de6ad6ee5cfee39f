"""Refusal of estimated transitions and hidden chains that a search could not move."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from ddc_torch.errors import ModelError
from ddc_torch.likelihood.latent.chain import hidden_variables
from ddc_torch.models import Model
from ddc_torch.operators import Operator
from ddc_torch.parts.parameters.parametric_tables import ParametricTable
from ddc_torch.parts.states import Exogenous
from ddc_torch.parts.states.estimated_transitions import estimated_in
from ddc_torch.parts.states.properties import is_hidden, laws_of, name_of, operators_of


def require_sums_kept(model: Model, theta: Tensor) -> None:
    """Refuse a function whose probabilities sum to 1 at this θ, but not beside it."""
    for owner, law, row_sums in _laws_with_rows(model):
        if not (law.is_checked and law.reads):
            continue
        values = law.inputs(theta, model.names)
        steps = (1e-4 * (1 + values[0].abs())).diag()
        sums = row_sums(law(values + steps)) - row_sums(law(values))
        for name, off in zip(law.reads, (sums.abs() > 1e-9).any(1).tolist(), strict=True):
            if off and name not in model.constraints.fixed:
                raise ModelError(
                    f"The probabilities of {owner!r} no longer sum to 1 once {name!r} moves. "
                    "Write one as 1 minus the others, or use torch.softmax. Tensors in the "
                    "function must be float64."
                )


def _laws_with_rows(model: Model) -> Iterator[tuple[str, ParametricTable, Callable[..., Tensor]]]:
    """Yield each estimated table of probabilities, with its owner and what sums up its rows."""
    declared = model.declaration
    owned = [(name_of(v), operator) for v in declared.states for operator in operators_of(v)]
    others = [(name_of(v), v.first) for v in filter(is_hidden, declared.states)]
    for owner, matrix in (*owned, *others, ("misreport", declared.misreport)):
        for operator in estimated_in(matrix) if isinstance(matrix, Operator) else ():
            yield owner, operator.law, operator.row_sums
    for name, formula in declared.first_formulas.items():
        yield name, formula, formula.row_sums


def require_all_values_reached(model: Model, stationary: bool) -> None:
    """Refuse a hidden variable that starts from a long run in which one of its values is gone."""
    for variable in hidden_variables(model):
        axis = variable.axes[0]
        if stationary:
            recurrent = model.recurrent_states().cpu().flatten().nonzero()[:, 0]
            places = model.space.position(axis.name, recurrent)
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
    """Mark the values of a chain that belong to a class that is never left."""
    _, classes = connected_components(matrix > 0, connection="strong")
    old, new = (classes[places] for places in matrix.nonzero())
    return ~np.isin(classes, old[old != new])


def _zeros_can_move(model: Model, variable: Exogenous) -> bool:
    origin = model.constraints.apply(model.origin[None])
    for law in (law for law in laws_of(variable) if law.is_checked):
        values = law.inputs(origin, model.names)
        if ((law(values) == 0) & ~law.lasting_zeros(values)).any():
            return True
    return False
