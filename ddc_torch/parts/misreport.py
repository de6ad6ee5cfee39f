"""The argument `misreport`: the probability of each reported action, given the true one.

It belongs to the data and not to the agent, whose problem it leaves as it is.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from ddc_torch.errors import ModelError
from ddc_torch.operators import Dense, Operator, as_operator, check_stochastic
from ddc_torch.parts.parameters.free import Free, holds_estimated, is_function
from ddc_torch.parts.parameters.parametric_tables import Formula
from ddc_torch.parts.states.estimated_transitions import Estimated, matrix_law, value_at_start
from ddc_torch.parts.user_formulas import InDouble
from ddc_torch.support.torch_modes import requiring_grad, tracked_tensors

_LAYOUT = "a row for each true action and a column for each reported one"


def misreport_law(
    declared: Any, actions: Sequence[str], starts: Mapping[str, float]
) -> Operator | None:
    """Return the matrix (true action, reported action), which is `Estimated` if θ moves it."""
    if declared is None:
        return None
    if holds_estimated(declared):
        raise ModelError(
            "The entries of misreport are estimated together. Put ddc.Free around the whole "
            "matrix, or give one function of theta that returns it."
        )
    if is_function(declared):
        declared = Formula(InDouble(declared), starts, "The function for misreport")
    start = _checked(value_at_start(declared), actions)
    law = matrix_law(declared, start, "misreport.p", start.shape)
    if isinstance(declared, Free) and not isinstance(law, Estimated):
        raise ModelError(
            "misreport is ddc.Free of a matrix of zeros and ones, and zeros stay zero. Start each "
            "wrong report that can happen at a positive probability, such as 0.05."
        )
    return law


def _checked(matrix: Any, actions: Sequence[str]) -> Dense:
    if isinstance(matrix, pd.DataFrame):
        labels = [pd.Series(names).astype(str) for names in (matrix.index, matrix.columns)]
        if all(sorted(names) == sorted(actions) for names in labels):
            matrix = matrix.set_axis(labels[0]).set_axis(labels[1], axis=1)
            matrix = matrix.loc[list(actions), list(actions)]
    operator = as_operator(matrix, "misreport")
    if requiring_grad(misreport=matrix) or tracked_tensors(operator):
        raise ModelError("misreport must hold plain numbers. To estimate them, use ddc.Free.")
    if tuple(operator.shape) != (count := len(actions), count):
        raise ModelError(
            f"misreport has shape {tuple(operator.shape)}, but the model has {count} actions. Give "
            f"{_LAYOUT}. In a game, that one matrix holds for each player."
        )
    check_stochastic(
        dense := Dense(operator.to_dense().cpu().clone()), f"misreport, with {_LAYOUT}"
    )
    return dense
