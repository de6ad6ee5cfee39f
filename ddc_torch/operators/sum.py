"""A sum of operators, such as the derivative of a product."""

import numpy as np
from torch import Tensor, nn

from ddc_torch.errors import ModelError
from ddc_torch.operators.base import Operator


class Sum(Operator):
    """The operator F₁ + F₂ + ⋯, which is zero if it has no terms."""

    def __init__(self, shape: tuple[int, int], *terms: Operator) -> None:
        super().__init__()
        self.shape, self.terms = shape, nn.ModuleList(terms)

    def forward(self, x: Tensor) -> Tensor:
        return sum((term(x) for term in self.terms), x.new_zeros(*x.shape[:-1], self.shape[0]))

    def adjoint(self, y: Tensor) -> Tensor:
        zeros = y.new_zeros(*y.shape[:-1], self.shape[1])
        return sum((term.adjoint(y) for term in self.terms), zeros)  # type: ignore[operator]

    def sample(self, rows: Tensor, rng: np.random.Generator) -> Tensor:
        raise ModelError("A sum of operators is no transition. Draw from one of its terms.")
