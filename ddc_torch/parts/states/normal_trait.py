"""A hidden, permanent standard normal variable, from which random coefficients are made."""

import numpy as np

from ddc_torch.errors import ModelError
from ddc_torch.parts.argument_checks import positive_integer
from ddc_torch.parts.states.exogenous import Trait
from ddc_torch.parts.states.state_arguments import explained

MOST_NODES = 201
"""With more, the weights of the outer nodes are too small for the sum over hidden values."""


class NormalTrait(Trait):
    """A standard normal characteristic that never changes, and that the data lack.

    The parameter of a feature such as `x.taste * x.price` is then the standard deviation of the
    units' coefficients of the price. The likelihood integrates by Gauss–Hermite quadrature.

    Args:
        name: The name by which formulas read it.
        n: The number of nodes. The more that a unit's data say of its value, the more it takes.
    """

    @explained
    def __init__(self, name: str, n: int = 9) -> None:
        n = positive_integer(n, f"The number of nodes of {name!r}")
        if not 2 <= n <= MOST_NODES:
            raise ModelError(f"{name!r} has n={n}. Give it from 2 to {MOST_NODES} nodes.")
        nodes, weights = np.polynomial.hermite_e.hermegauss(n)
        super().__init__(name, nodes, hidden=True, first=weights / weights.sum())
        self._arguments = {"name": name, "n": n}
