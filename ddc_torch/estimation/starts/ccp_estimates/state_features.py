"""The standardised features of a state, on which the sieves fit choice probabilities."""

from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from ddc_torch.estimation.starts.base import Setting

_CHUNK = 16_384


class StateFeatures:
    """The state variables, and what the utility's features add to them.

    A lagged action or a labelled variable enters as indicators. The columns have mean 0 and
    variance 1 over the observations.
    """

    def __init__(self, setting: Setting) -> None:
        self.model, sample, pooled = setting.model, setting.sample, setting.pooled
        visits = sample.choices.totals.view(-1, sample.sites.size).sum(0)
        self.visits = visits / visits.sum()
        slopes = pooled.beliefs.flow_slopes(pooled.theta)
        self._terms, sites = [*map(_contrasts, slopes)], sample.sites
        if self.model.cloud is None:
            variables, utility = self._variables(sites.states, {}), self._utility(sites.states)
        else:
            variables = self._variables(sites.states, sample.latent.rows.exact)
            if sites.exact_flow is None:
                terms = [*map(sites.pick, self._terms)]
            else:
                terms = [_contrasts(term)[:, 0] for term in sites.exact_flow.slopes(pooled.theta)]
            utility = torch.cat([term.expand(-1, sites.size) for term in terms]).T
        raw = torch.cat([variables, utility], 1)
        self._mean = self.visits @ raw
        raw = raw - self._mean
        self._columns = independent(raw, self.visits)
        self._spread = (self.visits @ raw[:, self._columns].square()).sqrt()
        self.at_sites = raw[:, self._columns] / self._spread
        """The features where the data are, at the real values of continuous variables."""
        self.n_variables = sum(k < variables.shape[1] for k in self._columns)
        """How many of the first columns are state variables."""

    def __call__(self, states: Tensor) -> Tensor:
        """Return the features of these states, as a matrix (states, features)."""
        raw = torch.cat([self._variables(states, {}), self._utility(states)], 1)
        return (raw - self._mean)[:, self._columns] / self._spread

    def _variables(self, states: Tensor, exact: Mapping[str, Tensor]) -> Tensor:
        space, columns = self.model.space, [self.model.origin.new_zeros(len(states), 0)]
        for axis in space.axes:
            if axis.name in exact:
                columns.append(exact[axis.name][:, None].to(states.device))
            elif axis.labels is None:
                columns.append(space.value(axis.name, states)[:, None])
            else:
                levels = torch.arange(1, axis.size, device=states.device)
                columns.append((space.position(axis.name, states)[:, None] == levels).double())
        return torch.cat(columns, 1)

    def _utility(self, states: Tensor) -> Tensor:
        level, z = states // self.model.space.shape[1], states % self.model.space.shape[1]
        return torch.cat([t[:, level % t.shape[1], z % t.shape[2]] for t in self._terms]).T


def _contrasts(term: Tensor) -> Tensor:
    """Return a term of the utility against the first action's, with players and actions joined."""
    return (term[0, :, 1:] - term[0, :, :1]).flatten(0, 1)


def independent(columns: Tensor, weights: Tensor) -> list[int]:
    """Return the columns that are not linear combinations of the ones before them."""
    gram = (columns.T * weights) @ columns
    floor, chosen = (1e-8 * gram.diagonal()).clamp_min(1e-20).tolist(), []
    for k in range(len(gram)):
        if float(gram[k, k]) > floor[k]:
            chosen.append(k)
            gram = gram - torch.outer(gram[k], gram[k]) / gram[k, k]
    return chosen


def on_whole_grid(setting: Setting, logits: Callable[[Tensor], Tensor]) -> Tensor:
    """Return normalised values, from a sieve's map states ↦ (types, actions, players, states)."""
    model = setting.model
    values = model.origin.new_empty(model.n_types, model.n_players, model.n_actions, model.n_states)
    for first in range(0, model.n_states, _CHUNK):
        states = torch.arange(first, min(first + _CHUNK, model.n_states), device=values.device)
        part = logits(states).transpose(1, 2)
        # Far from the data a sieve may be certain of anything.
        values[..., first : first + _CHUNK] = (part - part.mean(2, keepdim=True)).clamp(-15, 15)
    return setting.inverted(values)
