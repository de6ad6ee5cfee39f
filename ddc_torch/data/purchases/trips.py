"""What each layout of purchase data is reduced to, and the checks that they share."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from ddc_torch.data.reading import columns
from ddc_torch.data.reading.columns import Floats, Ints, Mask, fold, listing, reject
from ddc_torch.data.reading.ids import unit_codes
from ddc_torch.data.reading.missing_codes import warn_of_prohibitive_price
from ddc_torch.errors import OptionError, PanelError, warn
from ddc_torch.support.misuse import listed


class Drop(NamedTuple):
    """The input rows and the whole households that one rule removed."""

    rule: str
    rows: int
    households: int


class Dropped(tuple[Drop, ...]):
    """What each rule dropped, in the order of the rules. Prints as a table."""

    def to_frame(self) -> pd.DataFrame:
        """Return the dropped rows and households as a frame that is indexed by rule."""
        return pd.DataFrame(list(self), columns=list(Drop._fields)).set_index("rule")

    def __str__(self) -> str:
        return self.to_frame().rename_axis("dropped by rule").to_string()


@dataclass
class Trips:
    """Every trip of the input, in any order, before households are dropped."""

    brands: tuple[str, ...]
    unit: Ints
    order: Floats | Ints
    choice: Ints
    prices: Floats
    """NaN where a brand was not on the shelf."""
    rows: pd.Index
    rows_per_trip: Ints | int = 1
    attributes: dict[str, Floats] = field(default_factory=dict)
    filled: Mask | None = None
    dropped: tuple[Drop, ...] = ()


def names(value: str | Sequence[str], argument: str) -> list[str]:
    """Return the value of this argument, one name or several, as a list."""
    return [str(name) for name in listed(value, argument)]


def brand_names(spelled: Sequence[str]) -> tuple[str, ...]:
    """Return the names, after checking that two or more differ by more than letter case."""
    brands = tuple(name.strip() for name in names(spelled, "brands"))
    if len(brands) < 2 or len(set(map(fold, brands))) < len(brands):
        raise PanelError(
            f"a choice needs two or more different brands, but they are [{listing(brands)}]. "
            "Give each brand once."
        )
    return brands


def read_brands(
    series: pd.Series, brands: Sequence[str] | None, other: str | None = None
) -> tuple[Ints, tuple[str, ...]]:
    """Return each row's brand, and the brands: those given, or else all in sorted order."""
    if brands is None:
        spellings = unit_codes(series)[1]
        unique = {fold(brand): str(brand) for brand in reversed(spellings)}
        distinct = list(reversed(unique.values()))
        brands = distinct if spellings.dtype.kind in "iuf" else sorted(distinct, key=fold)
    listed = names(brands, "brands")
    position = columns.label_positions(series, listed)
    if other is not None and (position < 0).any():
        listed += [] if fold(other) in map(fold, listed) else [other]
        position[position < 0] = list(map(fold, listed)).index(fold(other))
    checked = brand_names(listed)
    reject(series, position < 0, f"which is not among {listing(listed)}", "Add it to brands=.")
    return position, checked


def read_prices(series: pd.Series, may_lack: bool = False) -> Floats:
    """Read prices, which must not be negative. If the column `may_lack` some, those are NaN."""
    missing = series.isna().to_numpy()
    reject(series, missing & (not may_lack), "but needs a price", "Fill it in, or drop the row.")
    prices = where_known(series, missing)
    reject(series, prices < 0, "a negative price", "Correct or drop those rows.")
    return prices


def where_known(series: pd.Series, absent: Mask) -> Floats:
    """Read numbers, with NaN where the brand is `absent`, whatever those cells hold."""
    values = np.full(len(series), np.nan)
    if not absent.all():
        values[~absent] = columns.numbers(series[~absent] if absent.any() else series)
    return values


def at_means(values: Floats, weight: Floats | None) -> Floats:
    """Put each brand's mean in place of NaN. `weight` has a value for each trip."""
    if not (absent := np.isnan(values)).any():
        return values
    if weight is None:
        return np.where(absent, np.nanmean(values, 0), values)
    return np.where(absent, weight @ np.nan_to_num(values) / (weight @ ~absent), values)


def check_shelves(trips: Trips, order: Ints) -> None:
    """Refuse a chosen brand with no price, and a brand that never has one."""
    absent = np.isnan(trips.prices[order])
    if (bad := absent[np.arange(len(order)), trips.choice[order]]).any():
        row = order[bad.argmax()]
        raise PanelError(
            f"the price of the chosen brand {trips.brands[trips.choice[row]]!r} is missing in "
            f"{'line' if trips.rows.name == 'line' else 'row'} {trips.rows[row]} "
            f"({bad.sum():,} such trip(s)). A missing price means that the brand was not on the "
            "shelf: fill it in, or drop the trip."
        )
    if absent.all(0).any():
        brand = trips.brands[absent.all(0).argmax()]
        raise PanelError(f"the price of {brand!r} is missing on every trip. Leave the brand out.")


def check_prices(brands: tuple[str, ...], prices: Floats, fixed: Sequence[str]) -> None:
    """Refuse prices that never vary, unless they are declared fixed, and warn of codes."""
    declared = set(map(fold, names(fixed, "fixed_prices")))
    if not declared <= set(map(fold, brands)):
        raise OptionError(f"fixed_prices={fixed!r} must name brands among {listing(brands)}.")
    constant = constant_prices(prices)
    if constant.all():
        raise PanelError(
            "the price of every brand never varies, so the effect of price cannot be told from "
            "the brand constants. Check that the right columns are read as prices."
        )
    for j, brand in enumerate(brands):
        if constant[j] and fold(brand) not in declared:
            raise PanelError(
                f"the price of {brand!r} never varies: it is {prices[0, j]:g} on all "
                f"{len(prices):,} trips, so no price process can be fitted to it. Correct the "
                f"column, or give fixed_prices=[{brand!r}] if that is right."
            )
        warn_of_prohibitive_price(prices[:, j], brand)
        if not constant[j] and (zeros := int((prices[:, j] == 0).sum())):
            warn(
                f"the price of {brand!r} is 0 on {zeros:,} trip(s), and is used as it is. "
                "If 0 stands for an unknown price, fill it in."
            )


def constant_prices(prices: Floats) -> Mask:
    """Mark the brands that have one price on all trips, up to rounding in single precision."""
    return np.asarray(np.ptp(prices, axis=0) <= 2e-7 * prices.max(axis=0))


def check_choices(brands: tuple[str, ...], unit: Ints, choice: Ints) -> None:
    """Warn of brands that nobody buys, and of trips that are in brand order, not time order."""
    unsold = [brand for j, brand in enumerate(brands) if j not in choice]
    if unsold:
        warn(
            f"no trip chooses {listing(unsold)}, so its constant has no finite estimate. "
            "Leave the brand out."
        )
    moved = (np.diff(unit) == 0) & (np.diff(choice) != 0)
    switches = np.zeros((len(brands), len(brands)), dtype=np.int64)
    np.add.at(switches, (choice[:-1][moved], choice[1:][moved]), 1)
    # In time order people switch both ways between two brands; sorted rows go one way only.
    backward = int(np.minimum(switches, switches.T).sum()) // 2
    one_way = moved.sum() >= 20 and backward <= 0.02 * moved.sum()
    # Rows that are grouped by brand, in an order of each household's own, never return to one.
    spells = len(np.unique(unit)) + moved.sum()
    no_returns = len(np.unique(unit * len(brands) + choice)) == spells
    if one_way or (no_returns and (np.bincount(unit[1:][moved]) >= 2).sum() >= 50):
        warn(
            f"the rows look sorted by brand within each household: in {moved.sum():,} switches, "
            "households all but never return to a brand that they left. Repeat purchases, and any "
            "dynamic model, are then meaningless. Restore the order in time, or give it as trip=."
        )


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
