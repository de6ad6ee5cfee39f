"""The prices' process, estimated from pairs of a household's consecutive trips."""

from typing import Any

import numpy as np

from ddc_torch.data.purchases import Purchases
from ddc_torch.data.purchases.trips import constant_prices
from ddc_torch.demand.incomplete_moments import second_moments
from ddc_torch.errors import ConvergenceWarning, OptionError, PanelError, warn
from ddc_torch.parts.argument_checks import find_name

_LEAST_PAIRS, _AMPLE_PAIRS = 2, 10
"""For each coefficient of a price's equation. With fewer than two the shocks are collinear."""
_RARE = "Leave out or merge rare brands"


def fit_prices(purchases: Purchases, process: str) -> dict[str, Any]:
    """Regress each trip's prices on the previous trip's, about the sample mean.

    Taking the mean as given keeps the long-run prices at those of the data, even where
    persistence is high. A trip counts as often as its household's weight says. Where a VAR's
    prices have gaps, the mean and the regression's moments are a joint normal's, by EM.
    """
    joint = find_name(process, ("ar1", "var", "continuous"), "price process", OptionError) > 0
    n, brands = len(purchases.brands), np.array(purchases.brands)
    mean = np.average(purchases.prices, 0, purchases.trip_weight)
    persistence, covariance = np.zeros((n, n)), np.zeros((n, n))
    moving, counts = np.flatnonzero(~constant_prices(purchases.prices)), count_pairs(purchases)
    # By itself, "ar1" would put continuous prices on a grid.
    apart = ', or use prices="ar1"' + ' with degree="auto"' * (process == "continuous")
    for block in moving[None] if joint and len(moving) else moving[:, None]:
        is_var, cells = len(block) > 1, np.ix_(block, block)
        remedy = f"{_RARE}{apart * is_var}."
        if thin := _shortage(brands[block], counts[block], _LEAST_PAIRS):
            raise PanelError(f"{thin}, so it cannot be estimated. {remedy}")
        thin = _shortage(brands[block], counts[block], _AMPLE_PAIRS) if is_var else ""
        try:
            mean[block], persistence[cells], covariance[cells] = _regress(
                purchases, block, mean[block], apart
            )
        except PanelError as error:
            if not thin:
                raise
            raise PanelError(f"{thin}. {remedy} On so few pairs, {error}") from None
        if thin:
            warn(f"{thin}, so it is noisy, and standard errors leave that out. {remedy}")
    fitted = {"mean": mean, "persistence": persistence, "shock_covariance": covariance}
    return {key: values.tolist() for key, values in fitted.items()}


def _regress(
    purchases: Purchases, block: np.ndarray, mean: np.ndarray, apart: str
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the mean, the persistence and the shocks' covariance of the brands in `block`."""
    brands, pairs = np.array(purchases.brands)[block], _pairs(purchases)
    prices, seen = purchases.prices[:, block] - mean, _offered(purchases)[:, block]
    weight = np.ones(len(prices)) if purchases.trip_weight is None else purchases.trip_weight
    if len(block) > 1 and not seen.all():
        # Each brand's own mean is over other trips. Between two prices that move together, that
        # error would pass for a difference that persists.
        constant = np.ones(len(prices), bool)
        rows, mean_settled = _completed(np.c_[prices, constant], np.c_[seen, constant], weight)
        shift = rows[:, -1] @ rows[:, :-1] / len(rows)
        _refuse_lockstep(brands, rows[:, :-1] - rows[:, -1:] * shift, apart)
        mean, prices = mean + shift, prices - shift
        rows, settled = _completed(prices[pairs], seen[pairs], weight[pairs[:, 1]])
        old, new = np.hsplit(rows, 2)
        if not (mean_settled and settled):
            message = "The fit of the price process has not settled, as too many prices are blank."
            warn(f"{message} {_RARE}{apart}.", ConvergenceWarning)
    else:
        earlier, later = pairs[seen[pairs].all((1, 2))].T
        root = np.sqrt(weight[later, None] / weight[later].mean())
        old, new = root * prices[earlier], root * prices[later]
        _refuse_lockstep(brands, old, apart)
    slopes = np.linalg.lstsq(old, new, rcond=1e-8)[0]
    _refuse_trend(brands, slopes, old)
    shocks = new - old @ slopes
    _refuse_lockstep(brands, shocks, apart)
    return mean, slopes.T, shocks.T @ shocks / len(shocks)


def count_pairs(purchases: Purchases) -> np.ndarray:
    """Count, for each brand, the pairs of consecutive trips that both have its price."""
    return np.asarray(_offered(purchases)[_pairs(purchases)].all(1).sum(0))


def _pairs(purchases: Purchases) -> np.ndarray:
    return np.flatnonzero(purchases.trip > 0)[:, None] + np.array([-1, 0])


def _offered(purchases: Purchases) -> np.ndarray:
    return np.ones_like(purchases.filled) if purchases.offered is None else purchases.offered


def _shortage(brands: np.ndarray, counts: np.ndarray, per_coefficient: int) -> str:
    """Say which brands have too few pairs for their equations, if any do."""
    wanted = per_coefficient * len(brands)
    if not (few := counts < wanted).any():
        return ""
    least, most = counts[few].min(), counts[few].max()
    return (
        f"only {least}{f' to {most}' * int(most > least)} pair(s) of consecutive trips have the "
        f"price of {_named(brands[few])}. The price process has {len(brands)} coefficient(s) for "
        f"each price and needs {wanted} pairs"
    )


def _completed(prices: np.ndarray, seen: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, bool]:
    """Return complete rows with the moments estimated from those with gaps, and if EM settled."""
    shape = (len(prices), -1)
    moments, settled = second_moments(prices.reshape(shape), seen.reshape(shape), weight)
    values, vectors = np.linalg.eigh(moments)
    return (vectors * np.sqrt(len(values) * values.clip(0))).T, settled


def _refuse_lockstep(brands: np.ndarray, rows: np.ndarray, apart: str) -> None:
    """Refuse collinear columns, and name only the brands that take part."""
    if len(brands) == 1:
        return
    length = np.linalg.norm(rows, axis=0)
    rows = rows / np.where(length > 0, length, 1)
    values, vectors = np.linalg.eigh(rows.T @ rows)
    if (part := np.linalg.norm(vectors[:, values < 1e-10], axis=1) > 1e-3).any():
        raise PanelError(
            f"the prices of {_named(brands[part])} are collinear, so a VAR cannot be estimated. "
            f"Merge the brands whose prices move in lockstep{apart}."
        )


def _refuse_trend(brands: np.ndarray, slopes: np.ndarray, old: np.ndarray) -> None:
    """Refuse a unit root, and name the brands that make up the combination that has it."""
    roots, vectors = np.linalg.eig(slopes)
    # EM comes only this near to the root of a price that is fixed within each household.
    if (root := np.abs(roots).max()) > 1 - 1e-6:
        part = np.abs(vectors[:, np.abs(roots).argmax()]) * np.linalg.norm(old, axis=0)
        raise PanelError(
            f"the price of {_named(brands[part >= 0.1 * part.max()])} has a persistence of "
            f"{root:.3f} from trip to trip, and so no long-run distribution. Remove any trend, "
            "such as inflation, and check that prices vary within households."
        )


def _named(brands: np.ndarray) -> str:
    return ", ".join(map(repr, brands.tolist()))
