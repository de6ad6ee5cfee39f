"""How purchases are read from the wide layout: a row for each trip, a price column by brand."""

import re
from collections.abc import Mapping, Sequence
from itertools import zip_longest

import numpy as np
import pandas as pd

from ddc_torch.data.purchases.households import Households
from ddc_torch.data.purchases.trips import Trips, brand_names, names, read_prices, where_known
from ddc_torch.data.reading import columns
from ddc_torch.data.reading.columns import Floats, Ints, Mask, find_column, fold, listing, reject
from ddc_torch.data.reading.times import sort_keys
from ddc_torch.errors import OptionError, PanelError, warn
from ddc_torch.support import misuse

PriceColumns = str | Sequence[str] | Mapping[str, str]
AttributeColumns = Sequence[str] | Mapping[str, Sequence[str]]
Brands = tuple[str, ...]


def wide_trips(
    buyers: Households,
    choice: str,
    prices: PriceColumns,
    attributes: AttributeColumns,
    trip: str | None,
    numbered_from: int | None,
) -> Trips:
    """Read the rows as trips. The arguments are those of `Purchases.from_wide`."""
    frame, unit = buyers.frame, buyers.units.codes
    pairs = _price_columns(frame, prices)
    brands, price_names = brand_names([brand for brand, _ in pairs]), [name for _, name in pairs]
    order: Floats | Ints = np.arange(len(frame))
    if trip is not None:
        series = find_column(frame, trip)
        order = sort_keys(series)
        repeated = pd.DataFrame({"unit": unit, "order": order}).duplicated().to_numpy()
        remedy = "Keep one row for each trip, or number the trips of one day."
        reject(series, repeated, "a trip that the same household already has", remedy)
    table = np.column_stack([read_prices(find_column(frame, name), True) for name in price_names])
    in_order = not isinstance(prices, str)
    bought = _choices(find_column(frame, choice), brands, price_names, numbered_from, in_order)
    by_name = _attributes(frame, attributes, brands, price_names, np.isnan(table))
    return Trips(brands, unit, order, bought, table, frame.index, attributes=by_name)


def _prefixed(frame: pd.DataFrame, prefix: str) -> list[tuple[str, str]]:
    """Pair brands with the columns named prefix.brand, prefix_brand, prefix brand or prefix1."""
    stem = re.escape(prefix.strip().rstrip("._"))
    pattern = re.compile(rf"\s*{stem}(?:[._\s]+|(?=\d))(\S.*?)\s*", re.IGNORECASE)
    return [(match[1], name) for name in frame.columns if (match := pattern.fullmatch(str(name)))]


def _price_columns(frame: pd.DataFrame, prices: PriceColumns) -> list[tuple[str, str]]:
    if isinstance(prices, Mapping):
        return [(str(brand), name) for brand, name in prices.items()]
    if not isinstance(prices, str):
        columns = misuse.listed(prices, "prices", "a prefix, a list of columns or a mapping")
        return [(re.sub(r"(?i)^\s*price[._\s]+", "", str(name)), name) for name in columns]
    prefixed = _prefixed(frame, prices)
    if not prefixed:
        raise PanelError(
            f"no column is named like '{prices}.<brand>'. The columns are "
            f"{listing(frame.columns)}. Give prices= the prefix, or a list of the price columns."
        )
    return prefixed


def _choices(
    series: pd.Series, brands: Brands, prices: list[str], numbered_from: int | None, ordered: bool
) -> Ints:
    """Read the chosen brands. `prices` are the price columns, `ordered` if the user listed them."""
    in_names = _numbers_in(prices)
    cause = "a chosen brand with no price column"
    if numbered_from is None:
        named = columns.label_positions(series, brands)
        if (named >= 0).any() or not _are_integers(series):
            remedy = f"Add its price column, or drop those rows. The brands are {listing(brands)}."
            reject(series, named < 0, cause, remedy)
            return named
    elif numbered_from not in (0, 1):
        raise OptionError(f"numbered_from={numbered_from!r} must be 0 or 1.")
    number, place = columns.integers(series), np.arange(len(brands))
    shuffled = (
        in_names is not None
        and in_names != sorted(in_names)
        and max(in_names) - min(in_names) == len(in_names) - 1
    )
    if numbered_from is not None and shuffled:
        warn(
            f"the price columns are in the order {listing(prices)}, and with "
            "numbered_from= the choices follow that order, not the numbers in the names. To follow "
            "the names, list the columns in their order in prices=."
        )
    if numbered_from is None:
        if in_names is not None and np.isin(number, in_names).all():
            return np.asarray(pd.Index(in_names).get_indexer(pd.Index(number)), dtype=np.int64)
        place = np.argsort(in_names) if in_names and shuffled else place
        from_zero, from_one = number.min() == 0, number.max() >= len(brands)
        if not ordered or from_zero == from_one:
            raise PanelError(
                f"column {series.name!r} has numbers from {number.min()} to {number.max()}, and "
                f"there are price columns for {len(brands)} brands: {listing(brands)}. If the "
                "numbers follow that order, give numbered_from=0 or 1. Otherwise list the columns "
                "in their order in prices=, with one for every chosen brand."
            )
        numbered_from = int(from_one)
        loose = [int(match[0]) for name in prices if (match := re.search(r"\d+", str(name)))]
        if in_names is None and loose != sorted(loose) == list(place + numbered_from):
            warn(
                f"the choices follow the order of {listing(prices)}, not the "
                "numbers in those names. Reorder prices=, or give numbered_from= if that is right."
            )
    last = numbered_from + len(brands) - 1
    remedy = f"The price columns stand for {numbered_from} to {last}: list one for every brand."
    reject(series, (number < numbered_from) | (number > last), cause, remedy)
    return place[number - numbered_from]


def _numbers_in(names: Sequence[object]) -> list[int] | None:
    """Return the numbers in names such as p1, p10, p2, if they differ in nothing else."""
    parts = [re.split(r"(\d+)", fold(name)) for name in names]
    varying = [set(pieces) for pieces in zip_longest(*parts)]
    places = [i for i, pieces in enumerate(varying) if len(pieces) > 1]
    if len(places) != 1 or places[0] % 2 == 0 or None in varying[places[0]]:
        return None
    numbers = [int(pieces[places[0]]) for pieces in parts]
    return numbers if len(set(numbers)) == len(numbers) else None


def _are_integers(series: pd.Series) -> bool:
    try:
        columns.integers(series)
    except PanelError:
        return False
    return True


def _attributes(
    frame: pd.DataFrame, wanted: AttributeColumns, brands: Brands, prices: list[str], absent: Mask
) -> dict[str, Floats]:
    if not isinstance(wanted, Mapping):
        prefixes = names(wanted, "attributes")
        wanted = {prefix: _by_brand(frame, prefix, brands) for prefix in prefixes}
    tables = {}
    for name, listed in wanted.items():
        if not pd.api.types.is_list_like(listed) or len(listed) != len(brands):
            raise OptionError(f"attribute {name!r} needs a column for each of {listing(brands)}.")
        series = [find_column(frame, column) for column in _paired(listed, brands, prices)]
        tables[name] = np.column_stack(list(map(where_known, series, absent.T)))
    return tables


def _paired(listed: Sequence[str], brands: Brands, prices: list[str]) -> Sequence[str]:
    """Put an attribute's columns in the order of the prices, where their names show how."""
    in_names, wanted = _numbers_in(listed), _numbers_in(prices)
    if in_names and wanted and set(in_names) == set(wanted):
        return [listed[in_names.index(number)] for number in wanted]
    endings = [re.compile(rf".*[._ ]{re.escape(fold(brand))}") for brand in brands]
    fits = [[name for name in listed if ending.fullmatch(fold(name))] for ending in endings]
    paired = [names[0] for names in fits if len(names) == 1]
    return paired if set(paired) == set(listed) and len(paired) == len(listed) else listed


def _by_brand(frame: pd.DataFrame, prefix: str, brands: Brands) -> list[str]:
    prefixed = _prefixed(frame, prefix)
    listed = []
    for brand in brands:
        fits = [name for suffix, name in prefixed if fold(suffix) == fold(brand)]
        if len(fits) != 1:
            raise PanelError(
                f"attribute {prefix!r} needs one column named like '{prefix}.{brand}', but there "
                f"are {len(fits)}. The columns are {listing(frame.columns)}. Add or rename one."
            )
        listed += fits
    return listed
