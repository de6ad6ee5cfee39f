"""One type's shares and welfare when prices change, by whichever of two engines serves the model.

`LogitMarket` is the faster, and needs logit shocks, a known β and a known price process.
`GeneralMarket` uses the counterfactuals of any model. Row 0 of every result is the value, and any
further rows are its derivatives in θ.
"""

from functools import partial

import torch
from torch import Tensor

from ddc_torch.counterfactuals.change import change_of
from ddc_torch.counterfactuals.experiment import Experiment
from ddc_torch.counterfactuals.initial_conditions.start import start_of
from ddc_torch.counterfactuals.primitives import Baseline
from ddc_torch.counterfactuals.timing import Timing
from ddc_torch.counterfactuals.type_schedule import Scenario
from ddc_torch.demand.logit_market import LogitMarket, ScatteredMarket
from ddc_torch.demand.refinement import has_normal_long_run
from ddc_torch.equations.solve import solve
from ddc_torch.models import BrandChoice
from ddc_torch.parts.utility.formula_arguments import Action, Parameters, State
from ddc_torch.shocks import LOGIT

_TOL = 1e-9


@torch.no_grad()
def share_responses(model: BrandChoice, theta: Tensor, slopes: bool, step: float) -> Tensor:
    """Return the brands' shares after each price in turn rises by the fraction `step`.

    The result is (1 [+ d], 3, brands, prices): before, in the short run, and in the long run.
    """
    if not _is_plain(model):
        market = GeneralMarket(model, theta, slopes)
        rises = step * theta.new_ones(model.n_actions).diag()
        short, long = (
            torch.stack([market.response(1 + r, 0 * r, lasting)[:, :-1] for r in rises], -1)
            for lasting in (False, True)
        )
        return torch.cat([short, long[:, model.n_actions :]], 1).unflatten(1, (3, -1))
    base = _logit_market(model, theta)
    before, columns = base.shares(slopes), []
    for brand in range(model.n_actions):
        raised = base.prices.clone()
        raised[brand] *= 1 + step
        lasting = type(base)(model, theta, raised, base).shares(slopes)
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
    base = _logit_market(model, theta)
    changed = type(base)(model, theta, multiply[:, None] * base.prices + add[:, None], base)
    loss = base.mean_value(base, slopes) - changed.mean_value(base, slopes)
    return torch.cat([base.shares(slopes), changed.shares(slopes), loss[:, None]], 1)


def _logit_market(model: BrandChoice, theta: Tensor) -> LogitMarket:
    market = LogitMarket if model.cloud is None else ScatteredMarket
    return market(model, theta, model.grid_prices())


def _is_plain(model: BrandChoice) -> bool:
    """Return whether `LogitMarket` holds: a time-consistent logit, with only features in θ."""
    if model.shocks != LOGIT or not model.envelope_theorem_holds:
        return False
    if model.cloud is not None and not (
        has_normal_long_run(model.cloud) and model.cloud.size == model.space.shape[1]
    ):
        return False
    only_features = len(model.names) == len(model.declaration.features or ())
    return only_features and not model.motion_columns


class GeneralMarket:
    """One type's demand in any model. Prices are exogenous, so their change is an added payoff."""

    def __init__(self, model: BrandChoice, theta: Tensor, slopes: bool) -> None:
        self._model, self._slopes = model.unconstrained().with_parameters(theta[None]), slopes
        self._baseline = Baseline.of(solve(self._model), self._model.pi.detach())
        self._start = start_of(None, self._model, None)

    def response(self, multiply: Tensor, add: Tensor, lasting: bool) -> Tensor:
        """Return the shares before and after a lasting or one-trip change, and the lost utility."""
        model, payoff = self._model, partial(self._payoff, multiply.tolist(), add.tolist())
        change = change_of(model, None, (), payoff, None, None, None, self._slopes)
        timing = Timing((), True) if lasting else Timing((True,), False)
        scenario = Scenario(change, timing, self._start, 1, ({}, {}), 1, _TOL)
        experiment = Experiment.of(scenario, self._baseline)
        experiment = experiment.in_the_end() if lasting else experiment
        rows = experiment.outputs
        if self._slopes:
            slopes = experiment.slopes(torch.ones_like(experiment.theta).bool())
            rows = torch.cat([rows, slopes[0, :, 0, :-1]])
        shares = rows[:, 1:].unflatten(1, (2, -1))[..., : model.n_actions].flatten(1)
        return torch.cat([shares, -rows[:, :1]], 1)

    def _payoff(
        self, multiply: list[float], add: list[float], theta: Parameters, x: State, a: Action
    ) -> Tensor:
        prices = zip(self._model.price_process.prices(x), multiply, add, strict=True)
        return theta.price * a.select([(factor - 1) * p + amount for p, factor, amount in prices])
