"""Price elasticities of brands' shares, in the short run and in the long run."""

from dataclasses import dataclass
from functools import partial
from numbers import Real

import pandas as pd
import torch
from torch import Tensor

from ddc_torch.demand.responses import share_responses
from ddc_torch.demand.uncertainty import Source, brand_model, measure, type_labels, with_overall
from ddc_torch.errors import OptionError
from ddc_torch.parts.argument_checks import find_name
from ddc_torch.support.console import printable
from ddc_torch.support.misuse import checked_call
from ddc_torch.support.spellings import also_spelled

HORIZONS = ("short", "long")
_NEVER = 1e-9
"""A smaller share stands for zero, which has no per cent change."""


@dataclass(frozen=True, eq=False, repr=False)
class Elasticities:
    """The per cent change in a brand's share for each per cent rise in a price."""

    table: pd.DataFrame
    """`estimate` and `std_error` by (type, horizon, brand, price). Types are "all", "1", "2", …"""

    def matrix(
        self, horizon: str = "long", type: int | str = "all", column: str = "estimate"
    ) -> pd.DataFrame:
        """Return the matrix whose row k and column j is brand k's response to brand j's price."""
        find_name(column, list(self.table.columns), "column", OptionError)
        rows = self._select(horizon, type)
        brands = rows.index.unique("brand")
        values = rows[column].to_numpy().reshape(len(brands), -1)
        return pd.DataFrame(values, brands, brands.rename("price"))

    def own(self, horizon: str = "long", type: int | str = "all") -> pd.DataFrame:
        """Return each brand's response to its own price, with its standard error."""
        rows = self._select(horizon, type)
        on_diagonal = rows.index.get_level_values("brand") == rows.index.get_level_values("price")
        return rows[on_diagonal].droplevel("price")

    @printable
    def __repr__(self) -> str:
        table = pd.concat({f"{horizon} run": self.own(horizon) for horizon in HORIZONS}, axis=1)
        return f"Own-price elasticities\n{table.round(3)}"

    def _select(self, horizon: str, type_label: int | str) -> pd.DataFrame:
        find_name(horizon, HORIZONS, "horizon", OptionError)
        find_name(str(type_label), list(self.table.index.unique("type")), "type", OptionError)
        level = self.table.index.get_level_values
        rows = self.table[(level("type") == str(type_label)) & (level("horizon") == horizon)]
        return rows.droplevel(["type", "horizon"])


@also_spelled(kind="errors")
@checked_call
def elasticities(
    result: Source,
    *,
    kind: str | None = "delta",
    n_draws: int = 100,
    seed: int = 0,
    step: float = 0.01,
) -> Elasticities:
    """Short-run and long-run elasticities, own and cross, overall and by type.

    Each is the effect of a finite rise in one price. In the short run the rise is a surprise and
    lasts one trip, so continuation values and last purchases are as before. In the long run it is
    permanent: the model is solved again, and shares come from its new ergodic distribution. A
    brand that a type never buys has NaN for that type.

    Args:
        result: The estimate of a `BrandChoice` model, or a model, which has no standard errors.
        kind: The kind of standard error: "delta", "draws" from the estimate's asymptotic
            distribution, or None.
        n_draws, seed: For "draws". Each draw solves the model again.
        step: The rise, as a fraction of the price.
    """
    if not isinstance(step, Real | float) or not 1e-6 <= abs(step) < 1:
        raise OptionError(f"step is {step!r}. Give a fraction of the price, such as 0.01 for 1%.")
    model = brand_model(result)

    def figures(shares: Tensor, theta: Tensor, pi: Tensor) -> Tensor:
        shares = with_overall(shares, pi)
        before, after = shares[:, :, :1], shares[:, :, 1:]
        ratios = (after - before) / before.clamp_min(_NEVER) / step
        return torch.cat([before, ratios * (before >= _NEVER)], 2)

    by_type = partial(share_responses, step=step)
    table = torch.stack(measure(result, by_type, figures, kind, n_draws, seed), -1)
    table = table[:, 1:].masked_fill(table[:, :1, ..., :1] < _NEVER, torch.nan)
    index = pd.MultiIndex.from_product(
        [type_labels(model), HORIZONS, model.actions, model.actions],
        names=["type", "horizon", "brand", "price"],
    )
    values = table.flatten(0, -2).cpu().numpy()
    return Elasticities(pd.DataFrame(values, index, ["estimate", "std_error"]))
