"""Choice probabilities that follow what a game's players were seen to do.

The pooled logit treats alike players whose payoffs are alike, and types whose parameters are
alike. Where they play different roles, it lies between the equilibria. These probabilities give
each type and player an effect of every state variable, and then lean towards each state's own
frequencies, so they need no θ to tell the roles apart, and hold up where most states are unseen.
"""

from collections.abc import Iterator
from itertools import islice

import numpy as np
import torch
from torch import Tensor

from ddc_torch.estimation.starts.base import Setting
from ddc_torch.estimation.starts.ccp_estimates.sieve_logit import SieveBasis, newton_step
from ddc_torch.estimation.starts.ccp_estimates.state_features import on_whole_grid
from ddc_torch.estimation.starts.kmeans import KMeans
from ddc_torch.likelihood import Mixture, build_likelihood
from ddc_torch.shocks import LOGIT

_SWEEPS = 4
_EM_STEPS = 12
_CLUSTERINGS = 3
_PRIOR_FOR_EFFECTS = 1.0
"""Further choices of each action, observed and expected alike, for each value of a variable."""
_SAME_GROUPS = 0.1
"""Two partitions are alike if so small a share of the units differs."""


def choice_counts(setting: Setting, cells: Tensor) -> Tensor:
    """Spread counts at the visited states, (types, cells), to (types, players, actions, states)."""
    model, sample = setting.model, setting.sample
    seen = cells.view(len(cells), model.n_actions, model.n_players, -1).transpose(1, 2)
    counts = cells.new_zeros(len(cells), model.n_players, model.n_actions, model.n_states)
    return counts.index_add_(3, sample.sites.states, seen)


def observed_play(setting: Setting, cells: Tensor, prior: Tensor, smoothing: float) -> Tensor:
    """Return normalised choice values that fit the counts in `cells`, from those of `prior`.

    Each state gets `smoothing` further observations, which follow the variables' effects.
    Continuous variables have no states to count in, so a sieve with that ridge fits them.
    """
    if setting.model.cloud is not None:
        basis = SieveBasis(setting, None)
        coefficients = _sieve_step(setting, basis, cells, None, smoothing)
        for _ in range(_SWEEPS):
            coefficients = _sieve_step(setting, basis, cells, coefficients, smoothing)
        return on_whole_grid(setting, lambda states: coefficients @ basis(states).T)
    counts = choice_counts(setting, cells)
    log_ccp = setting.shocks.log_ccp_of_normalised(prior, -3).flatten(3)
    for _ in range(_SWEEPS):
        log_ccp = _with_effects(setting, counts, log_ccp)
    return setting.inverted((counts + smoothing * log_ccp.exp()).clamp_min_(1e-300).log_())


def partitions(setting: Setting, rng: np.random.Generator) -> Iterator[Tensor]:
    """Yield distinct ways to sort the units by their play, the likeliest first; (types, units)."""
    proposals = islice(KMeans().proposals(setting, rng), _CLUSTERINGS)
    clusters = [setting.model.origin.new_tensor(each.posterior).T for each in proposals]
    if setting.model.space.hidden:
        # The rows of a unit are not independent given its type, as the refinement takes them.
        refined = [weights.contiguous() for weights in clusters]
    else:
        mixtures = [_refined(setting, weights.contiguous()) for weights in clusters]
        refined = [mixture.posterior for mixture in sorted(mixtures, key=lambda m: -m.loglik)]
    for number, weights in enumerate(refined):
        if not any(same_partition(weights, earlier) for earlier in refined[:number]):
            yield weights


def same_partition(first: Tensor, second: Tensor) -> bool:
    """Return whether two sets of type weights, (types, units), agree but for the types' order."""
    differences = torch.cdist(first, second, p=1) / first.shape[1]
    return float(differences.amin(1).sum()) / 2 < _SAME_GROUPS


def _refined(setting: Setting, weights: Tensor) -> Mixture:
    """Take EM steps for a mixture in which each type has its own effects of the state variables."""
    sample, pooled = setting.sample, setting.pooled
    log_ccp = pooled.beliefs.log_ccp.flatten(3)
    logits = weights.new_zeros(len(weights), sample.units.covariates.shape[1])
    basis, coefficients = None if setting.model.cloud is None else SieveBasis(setting, 1), None
    for _ in range(_EM_STEPS):
        mass = sample.units.weighted(weights)
        cells = sample.choices.of_units(mass)
        if basis is None:
            log_ccp = _with_effects(setting, choice_counts(setting, cells), log_ccp)
            index = log_ccp[..., sample.sites.states].transpose(1, 2)
        else:
            coefficients = _sieve_step(setting, basis, cells, coefficients, _PRIOR_FOR_EFFECTS)
            index = coefficients @ basis.at_sites.T
        logits[:, 0] = mass.sum(1).clamp_min(1e-3).log()
        values = sample.sites.masked(index.flatten(2))
        mixture = build_likelihood(sample, values, logits.clone(), shocks=LOGIT)
        weights = mixture.posterior
    return mixture


def _sieve_step(
    setting: Setting, basis: SieveBasis, cells: Tensor, before: Tensor | None, ridge: float
) -> Tensor:
    """Improve a sieve's coefficients, (types, actions, players, terms), which begin at zero."""
    counts = cells.view(len(cells), setting.model.n_actions, setting.model.n_players, -1)
    terms = basis.at_sites.T
    before = terms.new_zeros(*counts.shape[:3], len(terms)) if before is None else before
    return newton_step(setting.sample, terms, counts, before, ridge)


def _with_effects(setting: Setting, counts: Tensor, log_ccp: Tensor) -> Tensor:
    """Make one sweep of proportional fitting, to the counts overall and by each seen variable."""
    space, visits = setting.model.space, counts.sum(2, keepdim=True)
    states = torch.arange(space.size, device=counts.device)
    seen = [axis for axis in space.axes if not axis.hidden]
    groupings = [(1, torch.zeros_like(states))]
    groupings += [(axis.size, space.position(axis.name, states)) for axis in seen]
    for size, group in groupings:
        prior = counts.new_full((*counts.shape[:3], size), _PRIOR_FOR_EFFECTS)
        observed = prior.index_add(3, group, counts)
        expected = prior.index_add(3, group, visits * log_ccp.exp())
        log_ccp = (log_ccp + (observed / expected).log()[..., group]).log_softmax(2)
    return log_ccp
