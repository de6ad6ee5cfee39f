"""How `ddc.demand.build` turns purchases into a `BrandChoice` model and its panel."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import torch

from ddc_torch.data.panel import Panel
from ddc_torch.data.purchases import Purchases
from ddc_torch.data.purchases.trips import constant_prices
from ddc_torch.data.reading.columns import find_column
from ddc_torch.data.reading.panel_columns import covariate_columns
from ddc_torch.demand.price_fit import count_pairs, fit_prices
from ddc_torch.errors import OptionError, SizeError
from ddc_torch.likelihood.shares import sources
from ddc_torch.models import BrandChoice, Model
from ddc_torch.parts.argument_checks import find_name, require_keywords
from ddc_torch.support.misuse import checked_call, listed, refuse_arrays

MAX_STATES = 120_000
MAX_POINTS = 5


@checked_call
def build(
    purchases: Purchases,
    n_types: int = 1,
    beta: float = 0.99,
    *,
    prices: str = "ar1",
    n_grid: int | Sequence[int] | None = None,
    attributes: Sequence[str] | None = None,
    base: str | None = None,
    snap: bool = False,
    **options: Any,
) -> tuple[BrandChoice, Panel]:
    """The model and the panel to estimate, with `initial_state="correlated"`.

    A household's first trip serves only as the lag.

    Args:
        prices: "ar1" for independent prices on a grid, "var" for a VAR(1) on a grid, or
            "continuous" for a VAR(1) without one. Each is estimated from the households'
            consecutive trips.
        n_grid: Points for each price. By default the most, up to five, that keep the model
            within 120,000 states. If that grid does not fit in memory, the prices are continuous.
        attributes: Which of `purchases.attributes` enter the utility. By default all do.
        base: The brand whose constant is zero. By default it is the one bought most.
        snap: Move prices to the nearest grid point, instead of using them as observed.

    Further arguments go to `BrandChoice`. Its `degree` makes "ar1" and "var" continuous too.
    """
    if not isinstance(purchases, Purchases):
        raise OptionError(
            f"purchases is a {type(purchases).__name__}. Read it first, with "
            "ddc.Purchases.from_wide, from_long or from_raw."
        )
    require_keywords(options, "ddc.demand.build", BrandChoice, Model)
    refuse_arrays(snap=snap)
    if set_here := sorted(options.keys() & {"features", "utility", "parameters"}):
        raise OptionError(
            f"ddc.demand.build makes the utility itself, so it takes no {set_here[0]}. Add terms "
            "with attributes=, or declare a ddc.Model."
        )
    wanted = list(purchases.attributes) if attributes is None else listed(attributes, "attributes")
    for name in wanted:
        find_name(name, list(purchases.attributes), "attribute", OptionError)
    # A subset or a group may be left with one.
    purchases.sampling.require_several_clusters()
    weight = purchases.trip_weight
    bought = np.bincount(purchases.choice, weight, len(purchases.brands))
    # A config file leaves the degree unset by None.
    degree = options.pop("degree", None)
    declare = partial(
        BrandChoice,
        purchases.brands,
        fit_prices(purchases, prices) | {"n_pairs": count_pairs(purchases).tolist()},
        beta,
        attributes={n: np.average(purchases.attributes[n], 0, weight).tolist() for n in wanted},
        base=purchases.brands[bought.argmax()] if base is None else base,
        n_types=n_types,
        **options,
    )
    if prices == "continuous" or degree is not None:
        if n_grid is not None or snap:
            raise OptionError(
                f"{'snap' if snap else 'n_grid'} is for a grid, and continuous prices have none. "
                'Leave it out, or use prices="ar1" or "var" with no degree.'
            )
        model = declare(n_grid=None, degree="auto" if degree is None else degree)
        return model, _panel(purchases, model, snap)
    grid: dict[str, Any] = {
        "n_grid": _grid_that_fits(purchases, bought) if n_grid is None else n_grid
    }
    if (purchases.prices.mean(0) > 0).all() and "lowest_price" not in options:
        # Just below every price seen, so that it is below each brand's mean too.
        grid["lowest_price"] = 0.99 * float(purchases.prices[purchases.prices > 0].min())
    try:
        model = declare(**grid)
    except SizeError as error:
        if n_grid is not None or snap:
            remedy = 'prices="continuous", with no n_grid'
            raise SizeError(str(error).replace("n_grid=None", remedy)) from None
        model = declare(n_grid=None, lowest_price=None)
    return model, _panel(purchases, model, snap)


def _grid_that_fits(purchases: Purchases, bought: np.ndarray) -> list[int]:
    """Return the number of points for each price that keeps the grid within `MAX_STATES`."""
    varying, room = ~constant_prices(purchases.prices), MAX_STATES / len(purchases.brands)
    fitting = [n for n in range(2, MAX_POINTS + 1) if n ** int(varying.sum()) <= room]
    if fitting:
        return [fitting[-1]] * len(varying)
    # Two points go to the prices that move demand most; the rest are expected at their means.
    prices, weight = purchases.prices, purchases.trip_weight
    spread = np.sqrt(np.average((prices - np.average(prices, 0, weight)) ** 2, 0, weight))
    rank = np.argsort(np.argsort(-bought * spread, kind="stable"))
    return [2 if place < int(np.log2(room)) else 1 for place in rank]


def _panel(purchases: Purchases, model: BrandChoice, snap: bool) -> Panel:
    later, space = np.flatnonzero(purchases.trip > 0), model.space
    prices = model.price_process.states(purchases.prices[later])
    others = {
        f"{name}_{brand}": purchases.attributes[name][later, j]
        for name in model.attributes
        for j, brand in enumerate(purchases.brands)
    }
    positions = {"lag": purchases.choice[later - 1]}
    for name, values in (prices | others).items():
        grid = space.axis(name).values.numpy()
        positions[name] = np.searchsorted((grid[1:] + grid[:-1]) / 2, values)
    traits: dict[str, np.ndarray] = {}
    for name in sources(model.type_covariates):
        traits |= covariate_columns(find_column(purchases.households, name), name)
    exact, sampling = others if snap else prices | others, purchases.sampling
    return Panel(
        unit=_tensor(purchases.unit[later]),
        time=_tensor(purchases.trip[later]),
        state=space.encode({name: _tensor(place) for name, place in positions.items()}),
        action=_tensor(purchases.choice[later, None]),
        unit_ids=purchases.households.index,
        row_labels=purchases.rows[later],
        columns={"unit": "household", "time": "trip", "action 0": "choice"} | sampling.columns,
        exact={name: _tensor(values) for name, values in exact.items()},
        covariates={name: _tensor(column) for name, column in traits.items()},
        grid=space.signature,
        offered=None if purchases.offered is None else _tensor(purchases.offered[later]),
        **sampling.tensors(),
    )


def _tensor(values: np.ndarray) -> torch.Tensor:
    return torch.from_numpy(np.array(values, order="C"))
