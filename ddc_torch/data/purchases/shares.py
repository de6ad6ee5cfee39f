"""Each brand's share of trips, repeat rate and mean price."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ddc_torch.data.reading.columns import Floats, Ints, Mask


def brand_shares(
    brands: Sequence[str],
    choice: Ints,
    lagged: Mask,
    repeat: Mask,
    prices: Floats,
    weight: Floats | None,
) -> pd.DataFrame:
    """Build the table of `Purchases.shares`. `lagged` marks the trips whose lag is known."""
    trips, chances, repeats = (
        pd.Series(np.bincount(choice[rows], None if weight is None else weight[rows], len(brands)))
        for rows in (slice(None), lagged, repeat)
    )
    table = {
        "trips": trips,
        "share": trips / trips.sum(),
        "repeat_rate": repeats / chances,
        "mean_price": np.average(prices, 0, weight),
    }
    return pd.DataFrame(table).set_axis(pd.Index(brands, name="brand"))
