"""The paper's demand model. On each trip a household buys one brand.

Brand a gives γ_a + α·p_a + η·1{a = a₋₁}, plus a coefficient times each further attribute.
"""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ddc_torch.errors import ModelError, warn
from ddc_torch.models.base import Model
from ddc_torch.parts.argument_checks import as_float64, distinct_names, find_name
from ddc_torch.parts.model_arguments import explained, offering_no_grid, require_grid_or_basis
from ddc_torch.parts.price_process import ContinuousPrices, PriceProcess
from ddc_torch.parts.states import LaggedAction, Markov, Variable
from ddc_torch.parts.utility.flow_utility import Feature
from ddc_torch.parts.utility.formula_arguments import Action, State
from ddc_torch.support.torch_modes import requiring_grad


class BrandChoice(Model):
    """A household's repeated choice of a brand, given its last brand and every brand's price.

    The parameters are `brand_<name>` for each brand but the base, `price`, `repeat`, and then the
    attributes. `ddc.demand.build` makes such a model from purchases.

    Args:
        brands: The brands' names.
        prices: The process p' − mean = persistence · (p − mean) + shock, as a dict of "mean",
            "persistence" and "shock_covariance". The last two are matrices for a VAR(1), and one
            number, or one for each brand, for independent AR(1) prices. "n_pairs" may record
            each brand's sample size, for `price_process.to_frame()`.
        beta: The discount factor from one trip to the next.
        n_grid: The number of points for each price, or a list with one for each brand. With None
            the prices are continuous, and need no grid.
        degree: For continuous prices, as in `ddc.states.Continuous`.
        discretisation: Either "rouwenhorst", or "tauchen" over ±2 long-run standard deviations.
        attributes: Each further attribute's mean for each brand, which households expect in
            every later period. The panel holds today's values, so the grid does not grow.
        base: The brand whose constant is zero. By default it is the last.
        lowest_price: Where a grid would reach prices of zero or less, it begins here instead.
        options: Further arguments of `Model`.
    """

    @explained
    def __init__(
        self,
        brands: Sequence[str],
        prices: Mapping[str, Any],
        beta: Any = 0.99,
        *,
        n_grid: int | Sequence[int] | None = 5,
        degree: int | str = "auto",
        discretisation: str = "rouwenhorst",
        attributes: Mapping[str, Any] | None = None,
        base: str | None = None,
        lowest_price: float | None = None,
        **options: Any,
    ) -> None:
        brands = distinct_names(brands, "brands")
        if len(brands) < 2:
            raise ModelError(f"A choice needs at least two brands, but has {list(brands)}.")
        base = brands[-1 if base is None else find_name(str(base), brands, "brand")]
        require_grid_or_basis(
            n_grid,
            degree,
            discretisation=discretisation != "rouwenhorst",
            lowest_price=lowest_price is not None,
        )
        with offering_no_grid(n_grid):
            process = (
                ContinuousPrices(brands, prices, degree)
                if n_grid is None
                else PriceProcess(brands, prices, n_grid, discretisation, lowest_price)
            )
        features: dict[str, Feature] = {
            f"brand_{brand}": partial(_bought, brand) for brand in brands if brand != base
        }
        features |= {"price": partial(_price, process), "repeat": _repeat}
        states: list[Variable] = [LaggedAction("lag"), *process.variables]
        distinct_names([*features, *(attributes or ())], "parameters")
        for name, declared in (attributes or {}).items():
            means = as_float64(declared, f"The means of {name!r}")
            if means.shape != (len(brands),):
                raise ModelError(f"Give {name!r} one mean for each of the {len(brands)} brands.")
            columns = [f"{name}_{brand}" for brand in brands]
            for column, mean in zip(columns, means.tolist(), strict=True):
                states.append(Markov(column, [[1.0]], [mean], interpolate=True))
            features[name] = partial(_attribute, columns)
        with offering_no_grid(n_grid):
            super().__init__(states, brands, features, beta=beta, **options)
        self._constants = requiring_grad(prices=prices, attributes=attributes)
        self.price_process, self.base, self.attributes = process, base, tuple(attributes or ())
        is_unbounded = n_grid is not None and lowest_price is None
        if is_unbounded and (process.mean > 0).all() and self.grid_prices().min() < 0:
            warn(
                "The price grid has negative prices, as the prices vary much around their mean. "
                "Give lowest_price, the least price that households should expect."
            )

    def grid_prices(self) -> Tensor:
        """Return each brand's price at each grid point or scattered point, (brands, points)."""
        x = State(self.space, 0, self.origin.device)
        prices = torch.broadcast_tensors(*self.price_process.prices(x))
        return torch.stack([price.flatten() for price in prices])


def _bought(brand: str, x: State, a: Action) -> Tensor:
    return a[brand]


def _price(process: PriceProcess, x: State, a: Action) -> Tensor:
    return a.select(process.prices(x))


def _repeat(x: State, a: Action) -> Tensor:
    return a.index == x.position_of("lag")


def _attribute(columns: Sequence[str], x: State, a: Action) -> Tensor:
    return a.select([x[column] for column in columns])
