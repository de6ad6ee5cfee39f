"""A panel of shopping trips, each with one chosen brand and the prices of all brands."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd

from ddc_torch.data.purchases.households import Households, group_masks, locate
from ddc_torch.data.purchases.long import long_trips
from ddc_torch.data.purchases.raw import RawColumns, raw_trips
from ddc_torch.data.purchases.trips import (
    Drop,
    Dropped,
    Trips,
    at_means,
    brand_shares,
    check_choices,
    check_prices,
    check_shelves,
    constant_prices,
)
from ddc_torch.data.purchases.wide import AttributeColumns, PriceColumns, wide_trips
from ddc_torch.data.reading.columns import Floats, Ints, Mask, listing
from ddc_torch.data.reading.missing_codes import warn_of_missing_code
from ddc_torch.data.reading.sampling import Sampling, sampling_words
from ddc_torch.errors import OptionError, PanelError, warn
from ddc_torch.support.console import printable
from ddc_torch.support.misuse import checked_call, listed, refuse_arrays


@dataclass(frozen=True, eq=False, repr=False)
class Purchases:
    """Trips, sorted by household and then by time. Every household has at least two.

    Attributes:
        brands: The brands, in the order of the columns of ``prices``.
        household: Each trip's household id.
        trip: Each trip's number within its household, from 0.
        choice: Each trip's chosen brand, as a position in ``brands``.
        prices: (trips, brands).
        attributes: Further (trips, brands) arrays by name, such as display and feature.
        filled: (trips, brands), true where a price was filled in and not observed.
        rows: Each trip's label in the index of the input.
        households: Household-level columns, indexed by id in the order of the trips.
        dropped: What each rule dropped from the whole input; a subset keeps that record.
        offered: (trips, brands), true where the brand was on the shelf; None if all always were.
            Elsewhere its price and attributes are its means.
        sampling: The households' ``weight``, ``frequency`` and ``cluster``, each None unless named.
    """

    brands: tuple[str, ...]
    household: pd.Index
    trip: Ints
    choice: Ints
    prices: Floats
    attributes: dict[str, Floats]
    filled: Mask
    rows: pd.Index
    households: pd.DataFrame
    dropped: Dropped
    offered: Mask | None = None
    sampling: Sampling = field(default=Sampling(), kw_only=True)

    @classmethod
    @checked_call
    def from_wide(
        cls,
        frame: pd.DataFrame,
        *,
        household: str = "id",
        choice: str = "choice",
        prices: PriceColumns = "price",
        attributes: AttributeColumns = (),
        trip: str | None = None,
        numbered_from: int | None = None,
        households: pd.DataFrame | None = None,
        fixed_prices: Sequence[str] = (),
        weight: str | None = None,
        cluster: str | None = None,
        frequency: str | None = None,
    ) -> Self:
        """Read one row for each trip, with one price column for each brand.

        A missing price means that the brand was not on the shelf.

        Args:
            prices: The prefix of columns named like price.<brand>, a list of columns, or a mapping
                from brands to columns.
            attributes: Prefixes such as "disp", or a mapping from names to lists of columns.
            trip: A column of numbers or dates that orders the trips. By default the rows do.
            numbered_from: 0 or 1, if the choices are numbers that follow the price columns.
            households: Further columns to join, with one row for each household.
            fixed_prices: Brands whose price is rightly constant, such as an outside good.
            weight, cluster, frequency: Columns of ``frame`` or of ``households``, constant within a
                household, as for ``Panel.from_frame``. Means, shares and the price process use the
                weights and the frequencies.
        """
        buyers = Households(frame, household, households, weight, frequency, cluster)
        refuse_arrays(numbered_from=numbered_from)
        trips = wide_trips(buyers, choice, prices, attributes, trip, numbered_from)
        return cls._assemble(trips, buyers, fixed_prices)

    @classmethod
    @checked_call
    def from_long(
        cls,
        frame: pd.DataFrame,
        *,
        household: str = "id",
        trip: str = "trip",
        brand: str = "brand",
        chosen: str = "chosen",
        price: str = "price",
        attributes: Sequence[str] = (),
        brands: Sequence[str] | None = None,
        households: pd.DataFrame | None = None,
        fixed_prices: Sequence[str] = (),
        weight: str | None = None,
        cluster: str | None = None,
        frequency: str | None = None,
    ) -> Self:
        """Read one row for each trip and brand. See also ``from_wide``.

        Args:
            chosen: A column that is 1 or true on the chosen row, or that names the chosen brand.
            attributes: Further columns that describe the brand on the trip.
            brands: The order of the brands. By default they are sorted.
        """
        buyers = Households(frame, household, households, weight, frequency, cluster)
        trips = long_trips(buyers, trip, brand, chosen, price, attributes, brands)
        return cls._assemble(trips, buyers, fixed_prices)

    @classmethod
    @checked_call
    def from_raw(
        cls,
        frame: pd.DataFrame,
        *,
        household: str = "id",
        date: str = "date",
        brand: str = "brand",
        spending: str | None = None,
        price: str | None = None,
        quantity: str | None = None,
        brands: Sequence[str] | None = None,
        min_trips: int = 11,
        max_trips: int | None = 499,
        market: str | None = None,
        price_period: str = "week",
        paid_price: bool = True,
        households: pd.DataFrame | None = None,
        fixed_prices: Sequence[str] = (),
        weight: str | None = None,
        cluster: str | None = None,
        frequency: str | None = None,
    ) -> Self:
        """Read one row for each item bought. See also ``from_wide``.

        A household's day is one trip, and its choice is the brand with the highest spending.
        The other brands get their median unit price over all purchases in that market and period,
        or else in the latest period that has one, or else in the first.

        Args:
            spending: The column with the amount paid for the row. Give this or ``price``.
            price: The column with the price of one unit.
            quantity: The column with the number of units. By default each row is one unit.
            brands: The brands to keep apart. The rest become "Other".
            min_trips: The fewest trips that a kept household has.
            max_trips: The most trips that a kept household has, or None for no limit.
            market: A column, such as the store or region, within which prices are filled in.
            price_period: "day", "week" (Monday to Sunday) or "month".
            paid_price: If false, the chosen brand too gets the median, and not the price paid.
        """
        buyers = Households(frame, household, households, weight, frequency, cluster)
        refuse_arrays(paid_price=paid_price)
        for name, limit in (("min_trips", min_trips), ("max_trips", max_trips)):
            if not isinstance(limit, Real) and not (limit is None and name == "max_trips"):
                raise OptionError(f"{name} is {limit!r:.60}. Give a number of trips.")
        if max_trips is not None and max_trips < max(min_trips, 2):
            raise OptionError(f"max_trips={max_trips} must be at least 2 and at least min_trips.")
        columns = RawColumns(date, brand, spending, price, quantity, market)
        trips = raw_trips(buyers, columns, brands, price_period, paid_price)
        return cls._assemble(trips, buyers, fixed_prices, min_trips, max_trips)

    @property
    def unit(self) -> Ints:
        """Each trip's household, as a position in ``households``."""
        return np.cumsum(self.trip == 0) - 1

    @property
    def trip_weight(self) -> Floats | None:
        """The weight times the frequency of each trip's household, unless all have 1."""
        return self.sampling.weight_of(self.unit)

    def subset(self, households: Iterable[Any]) -> Self:
        """Return the trips of the households with these ids."""
        wanted = listed(households, "households", "a list of their ids")
        position = locate(wanted, self.households.index)
        if not wanted or (position < 0).any():
            unknown = [value for value, at in zip(wanted, position, strict=True) if at < 0]
            raise PanelError(
                f"a subset needs ids from households.index, but was given [{listing(unknown, 5)}]."
                " Leave out households that are unknown or were dropped."
            )
        return self._take(np.isin(np.arange(len(self.households)), position), "the subset")

    def split(self, column: str, cuts: Sequence[float] | None = None) -> dict[str, Self]:
        """Group households by a column's values, or by ranges. A cut belongs to the range above."""
        groups = group_masks(self.households, column, cuts)
        return {label: self._take(keep, f"the group {label}") for label, keep in groups.items()}

    def shares(self) -> pd.DataFrame:
        """Tabulate each brand's trips, their share, the repeat rate and the mean price.

        The repeat rate is the share of the brand's purchases, first trips aside, that follow a
        purchase of the same brand. A trip counts as often as its household's weight says.
        """
        later, repeat = self._repeats()
        return brand_shares(self.brands, self.choice, later, repeat, self.prices, self.trip_weight)

    @property
    def repeat_rate(self) -> float:
        """The share of trips, first trips aside, that repeat the previous trip's brand."""
        (later, repeat), weight = self._repeats(), self.trip_weight
        return float(np.average(repeat[later], weights=None if weight is None else weight[later]))

    def __len__(self) -> int:
        return len(self.choice)

    @printable
    def __repr__(self) -> str:
        sizes = f"{len(self.households):,} households, {len(self):,} trips"
        if self.offered is not None:
            sizes += f", {int((~self.offered).any(1).sum()):,} with a brand not on the shelf"
        sizes = ", ".join([sizes, *sampling_words(self.sampling)])
        return f"Purchases({sizes}, brands {listing(self.brands)})"

    def _repeats(self) -> tuple[Mask, Mask]:
        later = self.trip > 0
        return later, later & (self.choice == np.roll(self.choice, 1))

    def _take(self, households: Mask, name: str) -> Self:
        keep = households[self.unit]
        flat = constant_prices(self.prices[keep]) & ~constant_prices(self.prices)
        unsold = np.isin(np.arange(len(self.brands)), np.setdiff1d(self.choice, self.choice[keep]))
        for bad, cause in ((flat, "the price of {} never varies"), (unsold, "no trip chooses {}")):
            if bad.any():
                cause = cause.format(listing([self.brands[j] for j in np.flatnonzero(bad)]))
                warn(f"in {name}, {cause}. Take more households, or merge brands.")
        return replace(
            self,
            household=self.household[keep],
            trip=self.trip[keep],
            choice=self.choice[keep],
            prices=self.prices[keep],
            attributes={key: values[keep] for key, values in self.attributes.items()},
            filled=self.filled[keep],
            rows=self.rows[keep],
            offered=None if self.offered is None else self.offered[keep],
            households=self.households.loc[households],
            sampling=self.sampling.take(households),
        )

    @classmethod
    def _assemble(
        cls,
        trips: Trips,
        buyers: Households,
        fixed_prices: Sequence[str],
        min_trips: int = 2,
        max_trips: int | None = None,
    ) -> Self:
        kept, dropped = _limit_trips(trips, min_trips, max_trips)
        order = np.lexsort((trips.order, trips.unit))
        order = order[kept[trips.unit[order]]]
        check_shelves(trips, order)
        unit, absent = trips.unit[order], np.isnan(trips.prices[order])
        weight, sampling = buyers.sampling.weight_of(unit), buyers.sampling.take(kept)
        sampling.require_several_clusters()
        prices = at_means(trips.prices[order], weight)
        attributes = {key: at_means(each[order], weight) for key, each in trips.attributes.items()}
        check_prices(trips.brands, prices, fixed_prices)
        check_choices(trips.brands, unit, trips.choice[order])
        for name, values in attributes.items():
            warn_of_missing_code(values, f"the attribute {name!r}")
        return cls(
            brands=trips.brands,
            household=buyers.units.ids[unit],
            trip=np.arange(len(unit)) - np.searchsorted(unit, unit),
            choice=trips.choice[order],
            prices=prices,
            attributes=attributes,
            filled=absent if trips.filled is None else trips.filled[order],
            rows=trips.rows[order],
            households=buyers.table(kept),
            dropped=dropped,
            offered=~absent if absent.any() else None,
            sampling=sampling,
        )


def _limit_trips(trips: Trips, least: int, most: int | None) -> tuple[Mask, Dropped]:
    """Decide which households to keep. A first trip is only a lag, so one alone is of no use."""
    count = np.bincount(trips.unit)
    rules = {"only one trip": count == 1}
    if least > 2:
        rules[f"2 or more trips, but fewer than {least}"] = (count > 1) & (count < least)
    if most is not None:
        rules[f"more than {most} trips"] = count > most
    drops = [
        Drop(rule, int((out[trips.unit] * trips.rows_per_trip).sum()), int(out.sum()))
        for rule, out in rules.items()
    ]
    dropped, kept = Dropped((*trips.dropped, *drops)), ~np.any(list(rules.values()), axis=0)
    if not kept.any():
        raise PanelError(
            f"no household is left: they have {count.min()} to {count.max()} trips each. Check "
            f"the household column, and any min_trips= and max_trips=.\n{dropped}"
        )
    return kept, dropped
