"""A start at an earlier result, whose types are split or merged if their number differs."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ddc_torch.equations import PolicyValuation
from ddc_torch.errors import OptionError
from ddc_torch.estimation.estimated import Estimate
from ddc_torch.estimation.outer_step.iterate import Guess
from ddc_torch.estimation.starts.auto import Auto
from ddc_torch.estimation.starts.base import Proposal, Setting, Start
from ddc_torch.estimation.starts.candidates import Candidate, climb, fit_weights, share_logits
from ddc_torch.estimation.starts.given import solved_guess
from ddc_torch.estimation.starts.split_merge import merge_losses, split, splits, without


@dataclass
class Earlier(Start):
    """Begins at a result with the same parameters. Its panel, grid and β may be others.

    With as many types, nothing is searched, and a game stays at the result's equilibrium. With
    another number, each type in turn is the first to be split or merged, and these are screened.
    """

    result: Estimate

    def __post_init__(self) -> None:
        if not isinstance(self.result, Estimate):
            raise OptionError(
                f"Earlier needs a result, not {type(self.result).__name__}. Read a saved one with "
                "ddc.load."
            )

    def proposals(self, setting: Setting, rng: np.random.Generator) -> Iterator[Proposal | Guess]:
        model, old = setting.model, self.result._model
        if set(old.names) != set(model.names):
            raise OptionError(
                f"The earlier result has the parameters {list(old.names)}, but the model has "
                f"{list(model.names)}. Give values for the model's with ddc.starts.Given."
            )
        theta = self.result.theta[:, [old.names.index(name) for name in model.names]]
        theta = model.constraints.apply(theta.detach().to(model.origin))
        logits = old.type_logits().detach().to(theta)
        if old.type_covariates != model.type_covariates:
            shares = self.result.pi.clamp_min(1e-12)
            logits = share_logits(setting, shares / shares.sum(), len(theta))
        if len(theta) == model.n_types:
            yield self._warm(setting, theta, logits)
        elif model.n_types == 1:
            pooled = None if model.is_mixture else [Proposal(setting.pooled.theta)]
            yield from pooled or Auto().proposals(setting, rng)
        else:
            known = climb(setting, Candidate(theta, logits, 0.0))
            for rank in range(len(theta)):
                yield Proposal(posterior=_resized(setting, known, rank).T)

    def _warm(self, setting: Setting, theta: Tensor, logits: Tensor) -> Guess:
        """Return a guess at the result's θ, with its solution where the grid is the same."""
        model, old = setting.model, self.result._model
        grids = [
            (m.space.signature.partition("/")[0], m.actions, m.n_players) for m in (old, model)
        ]
        if grids[0] != grids[1]:
            return solved_guess(setting, theta, logits)
        if old.cloud and model.cloud and old.cloud.resolution is not model.cloud.resolution:
            equilibrium = self.result._solution if model.is_game else None
            return solved_guess(setting, theta, logits, equilibrium)
        # A result that is still in memory holds its last iterate, so nothing needs solving.
        fit = vars(self.result).get("fit")
        values = self.result._solution.beliefs.normalised if fit is None else fit.state.normalised
        valuation = None
        if (
            fit is not None
            and fit.method.equation == PolicyValuation()
            and fit.state.y.shape[1] > 1
        ):
            alike = old.names == model.names and torch.equal(old.loading.cpu(), model.loading.cpu())
            valuation = fit.state.y.to(theta, copy=True) if alike else None
        return Guess(theta, logits, model.normalised(values.to(theta)), valuation)


def _resized(setting: Setting, known: Candidate, rank: int) -> Tensor:
    """Split or merge types until the model's number is reached, and return their weights.

    The first split or merge is the one with this `rank` in promise.
    """
    while True:
        mixture = known.mixture(setting)
        if len(known.theta) < setting.model.n_types:
            gains, sides = splits(setting.pooled, mixture)
            m = int(gains.argsort(descending=True, stable=True)[rank])
            weights = split(mixture.posterior, m, sides[m])
        else:
            m = int(merge_losses(mixture).argsort(stable=True)[rank])
            weights = without(mixture, m).posterior
        if len(weights) == setting.model.n_types:
            return weights + 1e-12
        known, rank = climb(setting, fit_weights(setting, weights)), 0
