"""A product of operators: one move after another."""

from itertools import pairwise

import numpy as np
from torch import Tensor

from ddc_torch.errors import ModelError
from ddc_torch.operators.base import Operator
from ddc_torch.operators.composite import Composite


class Product(Composite):
    """F₁ F₂ ⋯: the state moves by the first factor first."""

    def __init__(self, *factors: object) -> None:
        super().__init__(factors)
        shapes = [factor.shape for factor in self.parts]
        if any(left[1] != right[0] for left, right in pairwise(shapes)):
            raise ModelError(
                f"Operators of shapes {shapes} cannot be multiplied. Give each as many rows as "
                "the one before it has columns."
            )
        self.shape = (shapes[0][0], shapes[-1][1])

    def forward(self, x: Tensor) -> Tensor:
        for factor in reversed(self.parts):
            x = factor(x)
        return self.fresh(x)

    def adjoint(self, y: Tensor) -> Tensor:
        for factor in self.parts:
            y = factor.adjoint(y)
        return self.fresh(y)

    def sample(self, rows: Tensor, rng: np.random.Generator) -> Tensor:
        for factor in self.parts:
            rows = factor.sample(rows, rng)
        return rows


Operator.product_class = Product
