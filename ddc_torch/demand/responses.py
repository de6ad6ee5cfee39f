"""What one type does when prices change. Row 0 of a result is the value, and the rest ∂/∂θ."""

import torch
from torch import Tensor

from ddc_torch.demand.general_market import GeneralMarket
from ddc_torch.demand.market import Market
from ddc_torch.models import BrandChoice


@torch.no_grad()
def share_responses(model: BrandChoice, theta: Tensor, slopes: bool, step: float) -> Tensor:
    """Shares after each price in turn rises by the fraction `step`.

    The result is (1 [+ d], 3, brands, prices): before, in the short run, and in the long run.
    """
    if not _is_plain(model):
        market, rises = (
            GeneralMarket(model, theta, slopes),
            step * theta.new_ones(model.n_actions).diag(),
        )
        short, long = (
            torch.stack([market.response(1 + own, 0 * own, lasting)[:, :-1] for own in rises], -1)
            for lasting in (False, True)
        )
        return torch.cat([short, long[:, model.n_actions :]], 1).unflatten(1, (3, -1))
    base = Market(model, theta, model.grid_prices())
    before, columns = base.shares(slopes), []
    for brand in range(model.n_actions):
        raised = base.prices.clone()
        raised[brand] *= 1 + step
        lasting = Market(model, theta, raised, base).shares(slopes)
        columns.append(torch.stack([before, base.shares(slopes, raised), lasting], 1))
    return torch.stack(columns, -1)


@torch.no_grad()
def policy_response(
    model: BrandChoice, theta: Tensor, slopes: bool, multiply: Tensor, add: Tensor
) -> Tensor:
    """Shares before and after p becomes multiply·p + add for good, and the utility that is lost.

    The result is (1 [+ d], 2·brands + 1). The loss is the mean fall in V over the ergodic
    distribution that held before the change.
    """
    if not _is_plain(model):
        return GeneralMarket(model, theta, slopes).response(multiply, add, lasting=True)
    base = Market(model, theta, model.grid_prices())
    changed = Market(model, theta, multiply[:, None] * base.prices + add[:, None], base)
    loss = base.mean_value(base, slopes) - changed.mean_value(base, slopes)
    return torch.cat([base.shares(slopes), changed.shares(slopes), loss[:, None]], 1)


def _is_plain(model: BrandChoice) -> bool:
    """Whether θ holds just the features' coefficients, as `Market` needs."""
    return not model.motion_columns and len(model.names) == len(model.declaration.features or ())
