"""`LinearModel`: a model with a linear utility, declared from plain arrays."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor, nn

from ddc_torch.errors import ModelError
from ddc_torch.models.base import Model
from ddc_torch.operators import Dense, Operator, as_operator
from ddc_torch.operators.dense import Layer
from ddc_torch.parts.argument_checks import as_float64, distinct_names
from ddc_torch.parts.model_arguments import explained_for_arrays
from ddc_torch.parts.parameters.free import Free, start_of
from ddc_torch.parts.states import Controlled
from ddc_torch.parts.utility.formula_arguments import Action, State
from ddc_torch.support.torch_modes import copied, hold, requiring_grad, tracked


class LinearModel(Model):
    """A single agent's model from arrays, with the utility u(x, a) = features[x, a] · θ.

    Args:
        features: An array of the shape (states, actions, parameters).
        transitions: One (states, states) matrix or operator for each action, rows summing to 1.
            All of them, or some, may be `ddc.Free`.
        beta: The discount factor, which may be `ddc.Free`.
        n_types: The number of unobserved types.
        names, actions: The names of the parameters and of the actions.
        available: An array (states, actions) that is true where the action may be taken. Elsewhere
            the features and the transition's row are ignored.
        options: Further arguments of `Model`.
    """

    @explained_for_arrays
    def __init__(
        self,
        features: Any,
        transitions: Any,
        beta: Any,
        n_types: int | None = None,
        *,
        names: Sequence[str] | None = None,
        actions: Sequence[str] | None = None,
        available: Any = None,
        **options: Any,
    ) -> None:
        table = as_float64(features, "features", finite=False)
        if table.ndim != 3 or not table.numel():
            raise ModelError(
                f"features has shape {tuple(table.shape)}. Give (states, actions, parameters)."
            )
        n_states, n_actions, d = table.shape
        names = [f"theta{k + 1}" for k in range(d)] if names is None else names
        _require("names", (len(names),), (d,), table)
        if actions is not None:
            _require("actions", (len(actions),), (n_actions,), table)
        listed = isinstance(transitions, list | tuple)
        starts = [*map(start_of, transitions)] if listed else start_of(transitions)
        operators: list[Any] = _operators(starts, table)
        trained = _Table(features) if isinstance(features, Tensor) and tracked(features) else None
        mask = None
        if available is not None:
            mask = as_float64(available, "available")
            _require("available", tuple(mask.shape), (n_states, n_actions), table)
            operators = [
                _without_faulty_rows(op, mask[:, a] == 0) for a, op in enumerate(operators)
            ]
        for a, declared in enumerate(transitions if listed else [transitions] * n_actions):
            if isinstance(declared, Free):
                operators[a] = Free(operators[a])
        super().__init__(
            [Controlled("state", operators)],
            n_actions if actions is None else actions,
            {
                name: partial(_look_up, table[..., k]) if trained is None else partial(trained, k)
                for k, name in enumerate(distinct_names(names, "parameters"))
            },
            beta=beta,
            n_types=n_types,
            available=None if mask is None else partial(_look_up, mask),
            **options,
        )
        self._constants = requiring_grad(features=features) if trained is None else ()


class _Table(nn.Module):
    """An array of features that requires a gradient, and so must move and copy with the model."""

    table: Tensor

    def __init__(self, table: Tensor) -> None:
        super().__init__()
        hold(self, "table", table)

    def __deepcopy__(self, memo: dict[int, Any]) -> "_Table":
        return copied(self, memo)

    def forward(self, k: int, x: State, a: Action) -> Tensor:
        return _look_up(self.table[..., k], x, a)


def _look_up(table: Tensor, x: State, a: Action) -> Tensor:
    return table[x.position_of("state"), a.index]


def _require(title: str, shape: tuple[int, ...], needed: tuple[int, ...], table: Tensor) -> None:
    if shape != needed:
        raise ModelError(
            f"{title} has shape {shape}, but features of shape (states, actions, parameters) = "
            f"{tuple(table.shape)} need {needed}. Make the two agree."
        )


def _operators(transitions: Any, table: Tensor) -> list[Operator]:
    n_states, n_actions, _ = table.shape
    if isinstance(transitions, scipy.sparse.coo_array) and len(transitions.shape) == 3:
        csr = transitions.reshape((-1, transitions.shape[2])).tocsr()
        rows = transitions.shape[1]
        transitions = [csr[a * rows : (a + 1) * rows] for a in range(transitions.shape[0])]
    listed = hasattr(transitions, "__len__") and not isinstance(transitions, Mapping)
    if len(getattr(transitions, "shape", ())) == 2 or not listed:
        raise ModelError(
            f"transitions must hold one ({n_states}, {n_states}) matrix for each of the "
            f"{n_actions} actions. If the action does not matter, repeat the matrix in a list."
        )
    _require("transitions", (len(transitions),), (n_actions,), table)
    stacked = isinstance(transitions, Tensor) and transitions.layout == torch.strided
    operators = [
        Layer(transitions, a)
        if stacked and transitions.ndim == 3 and tracked(transitions)
        else as_operator(transitions[a], f"transitions[{a}]")
        for a in range(n_actions)
    ]
    for action, operator in enumerate(operators):
        _require(f"transitions[{action}]", tuple(operator.shape), (n_states, n_states), table)
    return operators


def _without_faulty_rows(operator: Operator, unused: Tensor) -> Operator:
    """Replace the empty or NaN rows of an unavailable action by a copy of a valid row."""
    sums = operator(torch.ones_like(unused, dtype=torch.float64).to(operator.device)).detach().cpu()
    faulty = (unused & ~((sums - 1).abs() < 1e-9)).numpy()
    if not faulty.any():
        return operator
    identity = scipy.sparse.eye_array(len(faulty), format="csr")
    if faulty.all():
        return as_operator(identity)
    source = np.where(faulty, faulty.argmin(), np.arange(len(faulty)))
    if isinstance(operator, Dense) and not (
        tracked(operator.matrix) and bool(sums.isfinite().all())
    ):
        return Dense(operator.to_dense()[source])
    return as_operator(identity[source]).to(operator.device) @ operator
