"""One type's response to prices by the counterfactuals of any model.

`Market` is faster, but needs a known β and price process. This serves wherever they are estimated.
Results are laid out as in `responses`.
"""

from functools import partial

import torch
from torch import Tensor

from ddc_torch.counterfactuals.change import change_of
from ddc_torch.counterfactuals.experiment import Experiment
from ddc_torch.counterfactuals.initial_conditions.start import start_of
from ddc_torch.counterfactuals.period_solution import PeriodSolution
from ddc_torch.counterfactuals.timing import Timing
from ddc_torch.counterfactuals.type_schedule import Scenario
from ddc_torch.equations.solve import solve
from ddc_torch.models import BrandChoice
from ddc_torch.parts.utility.formula_arguments import Action, Parameters, State

_TOL = 1e-9


class GeneralMarket:
    """Prices are exogenous, so a change in them is an added payoff."""

    def __init__(self, model: BrandChoice, theta: Tensor, slopes: bool) -> None:
        self._model, self._slopes = model.unconstrained().with_parameters(theta[None]), slopes
        self._baseline = PeriodSolution.of_types(solve(self._model))
        self._start = start_of(None, self._model, None)

    def response(self, multiply: Tensor, add: Tensor, lasting: bool) -> Tensor:
        """Shares before and after, and the utility that is lost; for good, or for one trip."""
        model, payoff = self._model, partial(self._payoff, multiply.tolist(), add.tolist())
        change = change_of(model, None, (), payoff, None, None, self._slopes)
        timing = Timing((), True) if lasting else Timing((True,), False)
        plan = Scenario(change, timing, self._start, 1, ({}, {}), 1, _TOL)
        found = Experiment.of(plan, self._baseline, model.pi.detach(), model.type_logits().detach())
        found = found.in_the_end() if lasting else found
        rows = found.outputs
        if self._slopes:
            rows = torch.cat(
                [rows, found.slopes(torch.ones_like(found.theta).bool())[0, :, 0, :-1]]
            )
        return torch.cat([rows[:, 1:], -rows[:, :1]], 1)

    def _payoff(
        self, multiply: list[float], add: list[float], theta: Parameters, x: State, a: Action
    ) -> Tensor:
        prices = zip(self._model.price_process.prices(x), multiply, add, strict=True)
        return theta.price * a.select(
            [(factor - 1) * own + amount for own, factor, amount in prices]
        )
