"""How purchases are read from the long layout, which has a row for each trip and brand."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ddc_torch.data.purchases.households import Households
from ddc_torch.data.purchases.trips import Trips, names, read_brands, read_prices, where_known
from ddc_torch.data.reading import columns
from ddc_torch.data.reading.columns import Floats, Ints, Mask, find_column, reject
from ddc_torch.data.reading.times import sort_keys
from ddc_torch.errors import PanelError


def long_trips(
    buyers: Households,
    trip: str,
    brand: str,
    chosen: str,
    price: str,
    attributes: Sequence[str],
    brands: Sequence[str] | None,
) -> Trips:
    """Reduce the rows to trips. The arguments are those of `Purchases.from_long`."""
    frame, unit = buyers.frame, buyers.units.codes
    trip_series, brand_series = find_column(frame, trip), find_column(frame, brand)
    order = sort_keys(trip_series)
    offered, labels = read_brands(brand_series, brands)
    trip_of = pd.DataFrame({"unit": unit, "order": order}).groupby(["unit", "order"]).ngroup()
    number = trip_of.to_numpy()
    repeated = pd.Series(number * len(labels) + offered).duplicated().to_numpy()
    remedy = "Keep one row for each household, trip and brand."
    reject(brand_series, repeated, "a brand that the same trip already has", remedy)
    place = np.full((number.max() + 1, len(labels)), -1)
    place[number, offered] = np.arange(len(frame))
    chosen_series = find_column(frame, chosen)
    bought = _bought(chosen_series, offered, labels, place.max(1)[number])[place] & (place >= 0)
    count = bought.sum(axis=1)
    for bad, cause in ((count == 0, "no"), (count > 1, "more than one")):
        remedy = "Mark exactly one brand on each trip, or drop those trips."
        reject(chosen_series, bad[number], f"on a trip with {cause} chosen brand", remedy)
    source = place[bought]
    prices = read_prices(find_column(frame, price), may_lack=True)

    def by_trip(values: Floats) -> Floats:
        return np.where(place < 0, np.nan, values[place])

    absent = np.isnan(prices)
    return Trips(
        labels,
        unit[source],
        order[source],
        offered[source],
        by_trip(prices),
        frame.index[source],
        rows_per_trip=(place >= 0).sum(1),
        attributes={
            a: by_trip(where_known(find_column(frame, a), absent))
            for a in names(attributes, "attributes")
        },
    )


def _bought(series: pd.Series, offered: Ints, labels: tuple[str, ...], first_row: Ints) -> Mask:
    """Mark the chosen rows, from a 0/1 flag or from the chosen brand's name on a trip's rows."""
    named = columns.label_positions(series, labels)
    if (named >= 0).all() and (named == named[first_row]).all():
        return np.equal(named, offered)
    try:
        flag = columns.integers(series)
    except PanelError:
        reject(series, named < 0, "a chosen brand with no price", "Add its rows, or drop the trip.")
        return np.equal(named, offered)
    remedy = "Use 0 and 1, or repeat the chosen brand on each row of its trip."
    reject(series, (flag != 0) & (flag != 1), "but must be 0 or 1", remedy)
    return flag.astype(bool)
