"""A simulated cola market of the size of the paper's application.

The paper's data are proprietary. These values are not its estimates: they are a design whose
shares and repeat rate are near those that it reports.
"""

from typing import Any

from ddc_torch.models.built_in.brand_choice import BrandChoice
from ddc_torch.models.built_in.published import design_values
from ddc_torch.parts.model_arguments import explained

BRANDS = (
    "Coke Regular",
    "Coke Diet",
    "Coke Zero",
    "Pepsi Regular",
    "Pepsi Diet",
    "Pepsi Max",
    "Other",
)
THETA = (
    (3.0, 0.5, 0.5, 1.5, -0.5, 0.0, -3.0, 0.9),
    (1.0, 3.2, 1.0, -0.8, 0.8, 0.5, -2.0, 1.0),
    (1.0, 0.6, 1.0, 0.0, 0.8, 2.6, -3.5, 0.8),
    (1.2, 1.2, 2.8, -0.5, -0.2, 1.0, -2.5, 0.9),
    (-0.3, -0.5, -1.0, -0.6, -1.0, -0.5, -2.0, 1.1),
)
PI = (0.28, 0.22, 0.23, 0.12, 0.15)

PERSISTENCE = 0.5
MEANS = (1.05, 0.95, 0.95, 0.75, 0.72, 0.74, 0.45)
LONG_RUN_DEVIATIONS = (0.16, 0.15, 0.15, 0.13, 0.12, 0.12, 0.07)


class Cola(BrandChoice):
    """A simulated market for seven brands of cola on 7 × n_grid⁷ states, with its true θ and π.

    Args:
        n_types: The number of types. The design has five, and any further ones repeat them.
        n_grid: The number of grid points for each price, or None for continuous prices.
        beta: The discount factor from one trip to the next.
        options: Further arguments of `Model`, and `degree` for continuous prices.
    """

    @explained
    def __init__(
        self, n_types: int = 5, n_grid: int | None = 5, beta: Any = 0.99, **options: Any
    ) -> None:
        variances = [(1 - PERSISTENCE**2) * deviation**2 for deviation in LONG_RUN_DEVIATIONS]
        prices = {"mean": MEANS, "persistence": PERSISTENCE, "shock_covariance": variances}
        names = [*(f"brand_{brand}" for brand in BRANDS[:-1]), "price", "repeat"]
        options = design_values(THETA, PI, {**options, "n_types": n_types}, names)
        grid: dict[str, Any] = {} if n_grid is None else {"discretisation": "tauchen"}
        super().__init__(BRANDS, prices, beta, n_grid=n_grid, **grid, **options)
