"""Raw purchases: one row for each item bought, with no prices for the brands left on the shelf."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ddc_torch.data.purchases.households import Households
from ddc_torch.data.purchases.trips import Drop, Trips, read_brands, read_prices
from ddc_torch.data.reading import columns
from ddc_torch.data.reading.columns import Floats, Ints, Mask, find_column, reject
from ddc_torch.data.reading.ids import unit_codes
from ddc_torch.data.reading.sampling import Sampling
from ddc_torch.data.reading.times import dates
from ddc_torch.errors import OptionError, PanelError

_PERIODS = {"day": "D", "week": "W", "month": "M"}
_TIE = 1e-12
"""So that weights such as 0.1 + 0.2 against 0.3 split a group in half, as 1 + 2 against 3 do."""


class RawColumns(NamedTuple):
    """The names of the columns that `Purchases.from_raw` was given."""

    date: str
    brand: str
    spending: str | None
    price: str | None
    quantity: str | None
    market: str | None


def raw_trips(
    buyers: Households,
    names: RawColumns,
    brands: Sequence[str] | None,
    price_period: str,
    paid_price: bool,
) -> Trips:
    """Reduce the items to trips. The arguments are those of `Purchases.from_raw`."""
    if not isinstance(price_period, str) or price_period not in _PERIODS:
        raise OptionError(f"price_period={price_period!r} must be 'day', 'week' or 'month'.")
    frame, unit = buyers.frame, buyers.units.codes
    days = dates(find_column(frame, names.date)).normalize()
    bought, labels = read_brands(find_column(frame, names.brand), brands, other="Other")
    spent, amount = _spending(frame, names)
    place, markets = np.zeros_like(unit), None
    if names.market is not None:
        place, markets = unit_codes(find_column(frame, names.market))
    items = pd.DataFrame(
        {
            "unit": unit,
            "day": days.to_numpy().astype("datetime64[D]").astype(np.int64),
            "brand": bought,
            "spent": spent,
            "amount": amount,
            "market": place,
            "period": days.to_period(_PERIODS[price_period]).astype("int64"),
            "row": np.arange(len(frame)),
        }
    )
    # A brand's largest item comes first and gives the market, whatever the order of the rows.
    items = items.sort_values(["spent", "amount", "market"], ascending=False)
    totals = items.groupby(["unit", "day", "brand"], as_index=False).agg(
        {"spent": "sum", "amount": "sum", "market": "first", "period": "first", "row": "first"}
    )
    # Rounded, so that 0.1 + 0.2 ties with 0.3.
    trips = (
        totals.round({"spent": 9, "amount": 9})
        .sort_values(["spent", "amount", "brand"], ascending=[False, False, True])
        .drop_duplicates(["unit", "day"])
    )
    trips = totals.loc[trips.index]
    choice = trips["brand"].to_numpy()
    prices = _typical_prices(items, trips, labels, markets, buyers.sampling)
    filled: Mask = np.ones(prices.shape, dtype=bool)
    if paid_price:
        prices[np.arange(len(trips)), choice] = (trips["spent"] / trips["amount"]).to_numpy()
        filled[np.arange(len(trips)), choice] = False
    return Trips(
        labels,
        trips["unit"].to_numpy(),
        trips["day"].to_numpy(),
        choice,
        prices,
        frame.index[trips["row"].to_numpy()],
        filled=filled,
        dropped=(
            Drop("merged with the same brand on the same day", len(items) - len(totals), 0),
            Drop("not the brand with the day's highest spending", len(totals) - len(trips), 0),
        ),
    )


def _spending(frame: pd.DataFrame, names: RawColumns) -> tuple[Floats, Floats]:
    """Return the amount paid for each row, and its number of units."""
    if (names.spending is None) == (names.price is None):
        raise OptionError(
            "give exactly one of spending= (the column with the amount paid for the row) and "
            "price= (the column with the price of one unit)."
        )
    amount = np.ones(len(frame))
    if names.quantity is not None:
        series = find_column(frame, names.quantity)
        amount = columns.numbers(series)
        reject(series, amount <= 0, "but a quantity must be positive", "Drop returned items.")
    if names.spending is None:
        return read_prices(find_column(frame, names.price)) * amount, amount
    return read_prices(find_column(frame, names.spending)), amount


def _typical_prices(
    items: pd.DataFrame,
    trips: pd.DataFrame,
    labels: tuple[str, ...],
    markets: pd.Index | None,
    sampling: Sampling,
) -> Floats:
    """Return each brand's median unit price in the trip's market and period, or its latest."""
    weight = sampling.weight_of(items["unit"].to_numpy())
    typical = (
        medians(items["spent"] / items["amount"], items[["market", "period", "brand"]], weight)
        .unstack("brand")
        .reindex(columns=range(len(labels)))
    )
    typical = typical.groupby(level="market").ffill().groupby(level="market").bfill()
    prices = np.array(typical.reindex(pd.MultiIndex.from_frame(trips[["market", "period"]])))
    unknown: Ints = np.argwhere(np.isnan(prices))
    if len(unknown):
        trip, brand = unknown[0]
        where = "" if markets is None else f" in market {markets[trips['market'].iloc[trip]]}"
        raise PanelError(
            f"{labels[brand]!r} is never bought{where}, so its price is missing and cannot be "
            "filled in. Leave it out of brands=, or use wider markets."
        )
    return prices


def medians(values: pd.Series, groups: pd.DataFrame, weight: Floats | None) -> pd.Series:
    """Return each group's median. Whole weights give the median of values repeated so often."""
    keys = list(groups.columns)
    rows = groups.assign(value=values)
    if weight is None:
        return rows.groupby(keys)["value"].median()
    rows = rows.assign(weight=weight).sort_values("value")
    weights = rows.groupby(keys)["weight"]
    excess = weights.cumsum() / weights.transform("sum") - 0.5
    lower, upper = (rows[excess > least].groupby(keys)["value"].first() for least in (-_TIE, _TIE))
    return (lower + upper) / 2
