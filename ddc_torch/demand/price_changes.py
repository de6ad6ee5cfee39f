"""A permanent change in prices, such as a tax: shares before and after, and its welfare cost."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from numbers import Real

import pandas as pd
import torch
from torch import Tensor

from ddc_torch.demand.responses import policy_response
from ddc_torch.demand.uncertainty import Source, brand_model, measure, type_labels, with_overall
from ddc_torch.errors import DegenerateFitWarning, OptionError, warn
from ddc_torch.models import BrandChoice
from ddc_torch.parts.argument_checks import find_name
from ddc_torch.results.result import Result
from ddc_torch.support.console import printable
from ddc_torch.support.misuse import checked_call, refuse_arrays
from ddc_torch.support.spellings import also_spelled

_SHARES = ("before", "after", "change")


@dataclass(frozen=True, eq=False, repr=False)
class PriceChange:
    """The effects of a change in prices. Types are "all", "1", "2", …"""

    shares: pd.DataFrame
    """Long-run shares `before` and `after`, and their `change`, by (type, brand). Each has a
    column such as `change_std_error`."""
    compensating_variation: pd.DataFrame
    """`estimate` and `std_error` by type, of the one-time payment that makes up for the change,
    in the unit of the prices. It is NaN where it is refused."""
    by_household: pd.Series | None
    """The types' payments, weighted by each household's posterior type probabilities."""

    @printable
    def __repr__(self) -> str:
        shares = self.shares.loc["all", [*_SHARES, "change_std_error"]].round(4)
        money = self.compensating_variation.to_string(float_format="{:.4g}".format)
        return f"Long-run shares\n{shares}\n\nCompensating variation\n{money}"


@also_spelled(kind="errors")
@checked_call
def price_change(
    result: Source,
    *,
    add: Mapping[str, float] | None = None,
    multiply: Mapping[str, float] | None = None,
    kind: str | None = "delta",
    n_draws: int = 100,
    seed: int = 0,
) -> PriceChange:
    """Change brands' prices for good, from p to multiply·p + add, and solve the model again.

    A type's compensating variation is its fall in value, averaged over its ergodic distribution
    before the change, and divided by −α. A type whose price coefficient α is not negative gets no
    money figure, and neither does the population: they are NaN, with a warning.

    Args:
        result: The estimate of a `BrandChoice` model, or a model, which has no standard errors.
        add: An amount for each unit of some brands, such as a tax that is passed on in full.
        multiply: A factor on the prices of some brands, such as 1.2 for a tax of 20%.
        kind, n_draws, seed: As for `elasticities`.
    """
    model = brand_model(result)
    factors, amounts = price_terms(model, add, multiply)
    price, n = model.names.index("price"), model.n_actions
    refused = model.theta.detach()[:, price] >= 0

    def figures(responses: Tensor, theta: Tensor, pi: Tensor) -> Tensor:
        (before, after, loss), alpha = responses.split([n, n, 1], 2), theta[..., price, None]
        money = loss / -torch.where(refused[:, None], -1.0, alpha)
        # A draw may cross zero. Marking it apart keeps NaN out of the shares and the derivatives.
        crossed = (alpha >= 0).to(loss)
        return with_overall(torch.cat([before, after, after - before, money, crossed], 2), pi)

    by_type = partial(policy_response, multiply=factors, add=amounts)
    value, error = measure(result, by_type, figures, kind, n_draws, seed)
    labels = pd.Index(type_labels(model), name="type")
    shares = pd.DataFrame(
        {
            name + suffix: table[:, k * n : (k + 1) * n].flatten().cpu().numpy()
            for suffix, table in (("", value), ("_std_error", error))
            for k, name in enumerate(_SHARES)
        },
        pd.MultiIndex.from_product([labels, model.actions], names=["type", "brand"]),
    )
    money = pd.DataFrame({"estimate": value[:, -2].cpu(), "std_error": error[:, -2].cpu()}, labels)
    _refuse(money, refused.cpu(), (error[1:, -1] > 0).cpu(), model.theta.detach()[:, price].cpu())
    if not isinstance(result, Result):
        return PriceChange(shares, money, None)
    expected = result.posterior.cpu().numpy() @ money["estimate"].to_numpy()[1:]
    return PriceChange(shares, money, pd.Series(expected, result.panel.unit_ids, name="estimate"))


def price_terms(
    model: BrandChoice, add: Mapping[str, float] | None, multiply: Mapping[str, float] | None
) -> tuple[Tensor, Tensor]:
    """Return each brand's factor and added amount, from the user's two mappings."""
    refuse_arrays(add=add, multiply=multiply)
    if not add and not multiply:
        raise OptionError("No price is changed. Pass add={brand: tax}, or multiply={brand: 1.1}.")
    factors, amounts = (model.origin.new_full((model.n_actions,), fill) for fill in (1.0, 0.0))
    for name, by_brand, terms, least in (
        ("add", add, amounts, -math.inf),
        ("multiply", multiply, factors, 0.0),
    ):
        if by_brand is not None and not isinstance(by_brand, Mapping):
            raise OptionError(f"{name} is {by_brand!r}. Give a dict from brands to numbers.")
        for brand, number in (by_brand or {}).items():
            place = find_name(str(brand), model.actions, "brand", OptionError)
            if not isinstance(number, Real | float) or not least < number < math.inf:
                wanted = "positive" if name == "multiply" else "finite"
                raise OptionError(f"{name}[{brand!r}] is {number!r}. Give a {wanted} number.")
            terms[place] = float(number)
    return factors, amounts


def _refuse(money: pd.DataFrame, refused: Tensor, crossed: Tensor, alpha: Tensor) -> None:
    """Blank the money figures of a type whose price coefficient may not be negative, and warn."""
    for number, coefficient in enumerate(alpha.tolist(), 1):
        subject = f"Type {number} has a price coefficient of {coefficient:.3g}"
        if refused[number - 1]:
            money.loc[["all", str(number)]] = math.nan
            message = (
                f"{subject}, which is not negative, so no compensating variation is given for it "
                "or overall. Use fewer types, or share the coefficient: shared=['price']."
            )
        elif crossed[number - 1]:
            money.loc[["all", str(number)], "std_error"] = math.nan
            message = (
                f"{subject}, but some draws of it are not negative, so no standard error is given "
                "for its compensating variation or overall. Use fewer types."
            )
        else:
            continue
        warn(message, DegenerateFitWarning)
