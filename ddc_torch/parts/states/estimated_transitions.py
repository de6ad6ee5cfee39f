"""Estimated transitions: the operator whose entries follow θ, and how a declaration makes one."""

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ddc_torch.errors import ModelError
from ddc_torch.operators import Dense, Operator, Sparse, check_stochastic
from ddc_torch.operators.base import Derived
from ddc_torch.parts.argument_checks import as_float64
from ddc_torch.parts.parameters.free import Free, start_of
from ddc_torch.parts.parameters.parametric_tables import (
    Formula,
    Gathered,
    Known,
    Number,
    ParametricTable,
    Probabilities,
)
from ddc_torch.parts.user_formulas import InDouble
from ddc_torch.support.torch_modes import rebound, requiring_grad

_ROW_SUMS = 1e-6


class Estimated(Operator):
    """A transition that θ moves. It acts as the matrix at the first values, `start`.

    `law` gives its entries, and `places` their flat positions. Composites do not merge it with
    their other parts, so it can be exchanged at another θ.
    """

    is_exchanged = True

    def __init__(self, start: Operator, law: ParametricTable, places: np.ndarray) -> None:
        super().__init__()
        self.start, self.law, self.shape = start, law, start.shape
        self.places = torch.from_numpy(places.astype(np.int64))

    def forward(self, x: Tensor) -> Tensor:
        return self.start(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.start.adjoint(y)

    def sample(self, rows: Tensor, rng: np.random.Generator) -> Tensor:
        return self.start.sample(rows, rng)

    def like(self, x: Tensor) -> Tensor:
        """Return the matrix at the first values, in the precision of x."""
        assert isinstance(self.start, Dense)
        return self.start.like(x)

    def numbered(self) -> scipy.sparse.csr_array:
        """Return a matrix that holds each estimated entry's number, counted from 1."""
        where = np.divmod(self.places.numpy(), self.shape[1])
        return scipy.sparse.csr_array((np.arange(1, len(self.places) + 1), where), self.shape)

    def holding(self, entries: Tensor) -> Operator:
        """Return the plain operator that has these entries."""
        if isinstance(self.start, Dense):
            matrix = entries.new_zeros(math.prod(self.shape)).index_copy(0, self.places, entries)
            return Dense(matrix.view(self.shape).to(self.start.matrix.device))
        other = rebound(self.start, {"values": entries.contiguous().to(self.start.device)})
        vars(other)["_derived"] = Derived()
        return other

    def row_sums(self, entries: Tensor) -> Tensor:
        """Sum entries, (batch, entries), over each row of the matrix, to (batch, rows)."""
        zeros = entries.new_zeros(len(entries), self.shape[0])
        return zeros.index_add(1, self.places // self.shape[1], entries)

    def are_probabilities(self, entries: Tensor) -> Tensor:
        """Return whether each set of entries in the batch makes a valid transition."""
        entries = entries.detach()
        return (entries >= 0).all(1) & ((self.row_sums(entries) - 1).abs() <= _ROW_SUMS).all(1)


def estimated_in(module: torch.nn.Module) -> list[Estimated]:
    """Return all estimated transitions within a module, which may itself be one."""
    return [part for part in module.modules() if isinstance(part, Estimated)]


def value_at_start(declared: Any) -> Any:
    """Return the first values of an argument that may be known, `Free` or a formula."""
    return declared.start if isinstance(declared, Formula | Piece) else start_of(declared)


def number_law(
    declared: Any, name: str, low: float = -math.inf, high: float = math.inf
) -> ParametricTable:
    """Return the table of one number. `Free` makes it the parameter `name`, within these ends."""
    start = as_float64(value_at_start(declared), f"The start of {name!r}")
    if start.numel() != 1:
        raise ModelError(f"{name!r} has the shape {tuple(start.shape)}. Give one number.")
    if isinstance(declared, Formula):
        return declared
    return Number(name, float(start), low, high) if isinstance(declared, Free) else Known(start)


def matrix_law(declared: Any, start: Operator, prefix: str, sizes: Sequence[int]) -> Operator:
    """Return the matrix `start`, as an `Estimated` one if it was declared free or as a formula.

    A free entry is named by `prefix` and its position in an array of these `sizes`.
    """
    if not isinstance(declared, Free | Formula | Piece):
        return start
    if isinstance(start, Sparse):
        matrix = start.to_scipy()
        values, places = matrix.data, start.rows().cpu().numpy() * start.shape[1] + matrix.indices
    elif isinstance(start, Dense):
        values = start.matrix.detach().cpu().numpy().ravel()
        places = np.arange(len(values))
    else:
        raise ModelError(
            f"A {type(start).__name__} operator cannot be estimated as a whole. Declare each "
            "factor as a variable of its own, or give a dense or sparse matrix."
        )
    if not isinstance(declared, Free):
        return _if_moving(start, declared, places)
    if isinstance(start, Sparse):
        matrix.eliminate_zeros()
        start = Sparse(matrix)
    values, places = values[values > 0], places[values > 0]
    names = [
        prefix + "_".join(map(str, at)) for at in np.transpose(np.unravel_index(places, sizes))
    ]
    return _if_moving(start, Probabilities(names, values, places // start.shape[1]), places)


class FirstFunction:
    """First probabilities `function(theta, x)` that read the state. A model binds them."""

    def __init__(self, function: Callable[..., Any], what: str) -> None:
        self.function, self.what = InDouble(function), what

    def __deepcopy__(self, memo: Any) -> "FirstFunction":
        return self

    @staticmethod
    def suits(function: Callable[..., Any]) -> bool:
        """Return whether the function needs more arguments than theta."""
        try:
            inspect.signature(function).bind("theta")
        except TypeError:
            return True
        except ValueError:
            pass
        return False


def first_law(declared: Any, name: str, size: int) -> Operator | FirstFunction:
    """Return a hidden variable's first probabilities: one row, unless they read the state."""
    if isinstance(declared, FirstFunction):
        return declared
    title, initial = f"The first probabilities of {name!r}", value_at_start(declared)
    probabilities = as_float64(initial, title)
    if probabilities.shape != (size,) or requiring_grad(first=initial):
        raise ModelError(f"{title} must be {size} plain numbers. To estimate them, use ddc.Free.")
    if abs((total := float(probabilities.sum())) - 1) > _ROW_SUMS:
        raise ModelError(f"{title} sum to {total:.9g}, not 1. Divide each by their sum.")
    check_stochastic(start := Dense(probabilities[None]), title)
    return matrix_law(declared, start, f"{name}.first", (size,))


def shock_law(declared: Any, start: Operator, name: str, targets: np.ndarray) -> Operator:
    """Return the transition of a stock's shocks, which lead to `targets`, (levels, shocks)."""
    law, shocks = declared, value_at_start(declared)
    if isinstance(declared, Free):
        probabilities = as_float64(list(shocks.values()), f"The shocks of {name!r}").numpy()
        names = [f"{name}.p{key}" for key, p in zip(shocks, probabilities, strict=True) if p > 0]
        law = Probabilities(names, probabilities[probabilities > 0], np.zeros(len(names), int))
        targets = targets[:, probabilities > 0]
    elif not isinstance(declared, Formula | Piece):
        return start
    rows, sources = np.indices(targets.shape).reshape(2, -1)
    places, entries = np.unique(rows * len(targets) + targets.ravel(), return_inverse=True)
    if isinstance(start, Sparse):
        where = np.divmod(places, len(targets))
        pattern = scipy.sparse.csr_array((np.ones(len(places)), where), start.shape)
        start = Sparse(pattern, torch.from_numpy(np.asarray(start.to_scipy()[where])))
    return _if_moving(start, Gathered(law, sources, entries, len(places)), places)


class Piece(Gathered):
    """A run of a formula's entries, which equal `start` at the first values."""

    def __init__(self, formula: Formula, start: Any, first: int, size: int) -> None:
        super().__init__(formula, np.arange(first, first + size), np.arange(size), size)
        self.start = start


def by_action(declared: Any) -> list[Any]:
    """Split matrices that may be estimated as a whole into one declaration for each action."""
    if isinstance(start_of(declared), Mapping):
        raise ModelError(
            "Give the matrices as a list in the order of the model's actions, not as a mapping: "
            "[matrices[action] for action in actions]."
        )
    if isinstance(declared, Free):
        return [Free(item) for item in declared.start]
    if not isinstance(declared, Formula):
        return list(declared)
    if isinstance(declared.start, Mapping | Sparse) or getattr(declared.start, "ndim", 1) == 0:
        raise ModelError(f"{declared.what} must return one matrix for each action.")
    sizes = [len(i.values) if isinstance(i, Sparse) else i.numel() for i in declared.start]
    firsts = np.cumsum([0, *sizes]).tolist()
    return [Piece(declared, *piece) for piece in zip(declared.start, firsts, sizes, strict=False)]


def by_position(declared: Any) -> Mapping[int, Any] | Free | Piece:
    """Turn probabilities that may be estimated as a whole into a mapping from 0, 1, 2, …"""
    try:
        probabilities = dict(enumerate(value_at_start(declared)))
    except TypeError:
        raise ModelError("Give increments as a list: the chances of a rise by 0, 1, 2, …") from None
    if isinstance(declared, Formula):
        return Piece(declared, probabilities, 0, len(probabilities))
    return Free(probabilities) if isinstance(declared, Free) else probabilities


def _if_moving(start: Operator, law: ParametricTable, places: np.ndarray) -> Operator:
    return Estimated(start, law, places) if law.reads else start
