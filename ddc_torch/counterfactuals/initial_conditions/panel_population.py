"""A panel's units in their first states, each with the posterior of its type and hidden values.

A *case* is a type with one first value of the hidden variables. Its posterior moves with θ by its
score, less the mean score of the unit's cases.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ddc_torch.counterfactuals.initial_conditions.population import Population, PopulationTangent
from ddc_torch.counterfactuals.period_solution import PeriodSolution, Shift
from ddc_torch.estimation.m_step import Curvature, DesignProducts
from ddc_torch.likelihood import (
    Design,
    Mixture,
    Sample,
    Term,
    build_likelihood,
    choice_values,
)
from ddc_torch.likelihood.shares import log_shares
from ddc_torch.likelihood.terms.first_state import REMEDY, require_resolved
from ddc_torch.process.ergodic.distribution import LongRun, long_run

_RULED_OUT = -1e4


class PanelPopulation(Population):
    """If `stationary`, the first state tells of the type too."""

    def __init__(
        self,
        sample: Sample,
        stationary: bool,
        baseline: Sequence[PeriodSolution],
        _: Tensor,
        logits: Tensor,
    ) -> None:
        self._sample, self._baseline, self._logits = sample, baseline, logits
        self._model, panel = baseline[0].regime.model, sample.panel
        self.ties_types, space = self._model.is_mixture, self._model.space
        first = panel.state[panel.first_rows]
        self.states = torch.stack([first + step for step in space.hidden_steps]).to(logits.device)
        """(first hidden values, units)"""
        self._runs: list[LongRun] = []
        if stationary and self.ties_types:
            self._runs = [long_run(own.policy, sample.first_states, REMEDY) for own in baseline]
            masses = torch.cat([run.mass.flatten(1) for run in self._runs])
            require_resolved(space.over_hidden(masses), panel)
        self.posterior = logits.new_ones(1, 1, panel.n_units)
        """(types, first hidden values, units)"""
        if self.ties_types:
            mixtures = [self._mixture(kind) for kind in range(len(baseline))]
            if sample.hidden is not None and bool(
                torch.stack([own.paths.impossible for own in mixtures]).all(0).any()
            ):
                mixtures[0].checked()
            joint = torch.stack([torch.cat([c.log_joint for c in _cases(own)]) for own in mixtures])
            self.posterior = _over_cases(
                joint + log_shares(sample.units.covariates, logits)[:, None]
            )
        totals = self.placed(self.posterior)
        self.shares = totals.sum((1, 2))
        self.masses = [*(totals / self._divisors)]

    def prior(self) -> Tensor:
        """Like `posterior`, but before any choice is seen."""
        if not self.ties_types:
            return self.posterior
        logs = []
        for mixture in map(self._mixture, range(len(self._baseline))):
            first = [term.log_density for term in mixture.other_terms if term.comes_first]
            own = first[0].view(self.states.shape) if first else torch.zeros_like(self.posterior[0])
            if self._sample.hidden is not None:
                own = own + mixture.paths.forecast[0, :, : own.shape[1]].log()
                own = own[:, mixture.paths.nodes.unit[: own.shape[1]].argsort()]
            logs.append(own)
        return _over_cases(
            torch.stack(logs) + log_shares(self._sample.units.covariates, self._logits)[:, None]
        )

    def placed(self, chances: Tensor) -> Tensor:
        """From (..., first hidden values, units) to the mean over the units, (..., L, Z)."""
        weights = self._sample.units.weighted(chances).flatten(-2) / self._sample.panel.sample_size
        zeros = weights.new_zeros(*weights.shape[:-1], self._model.n_states)
        return zeros.index_add_(-1, self.states.flatten(), weights).unflatten(
            -1, self._model.space.shape
        )

    def moved(self, kind: int, direction: Tensor, shift: Shift) -> PopulationTangent:
        if not self.ties_types:
            return super().moved(kind, direction, shift)
        scores = self.posterior.new_zeros(len(direction), *self.posterior.shape)
        scores[:, kind] = self._scores(kind, direction, shift)
        return self._following(scores)

    def with_shares(self, of_shares: Tensor, of_logits: Tensor) -> PopulationTangent:
        if not self.ties_types:
            return super().with_shares(of_shares, of_logits)
        return self._following((of_logits @ self._sample.units.covariates.T)[:, :, None])

    def _following(self, scores: Tensor) -> PopulationTangent:
        """From changes of the cases' log probabilities, up to a constant for each unit."""
        weighted = scores * self.posterior
        totals = self.placed(weighted - self.posterior * weighted.sum((1, 2), keepdim=True))
        shares = totals.sum((2, 3))
        masses = (totals - torch.stack(self.masses) * shares[..., None, None]) / self._divisors
        return PopulationTangent(dict(enumerate(masses.unbind(1))), shares)

    @property
    def _divisors(self) -> Tensor:
        return self.shares.clamp_min(1e-300)[:, None, None]

    def _mixture(self, kind: int, first_slopes: Tensor | None = None) -> Mixture:
        """Of one type alone."""
        sample, behaviour = self._sample, self._baseline[kind]
        theta, picked = behaviour.regime.theta, sample.sites.pick(behaviour.grid_values)
        values = choice_values(
            sample.sites, theta, lambda _: _flow(behaviour), picked, includes_flow=True
        )
        mass, logits = self._runs[kind].mass if self._runs else None, self._logits[kind, None]
        mixture = build_likelihood(sample, values, logits, theta=theta, ergodic=mass, checked=True)
        if first_slopes is None:
            return mixture
        first, *direct = mixture.other_terms
        return mixture.with_terms([_Sloped(first.log_density, first_slopes), *direct])

    def _scores(self, kind: int, direction: Tensor, shift: Shift) -> Tensor:
        """(columns, first hidden values, units). Each of the direction's columns is one of θ's."""
        sample, behaviour = self._sample, self._baseline[kind]
        regime, slopes, first = behaviour.regime, sample.sites.pick(shift.log_ccp), None
        if sample.sites.exact_flow is not None:
            # Off the grid the flow is taken at the observed values, and not interpolated.
            weights = sample.sites.exact_flow.loading @ direction.T
            exact = [term[..., 0, :] for term in sample.sites.exact_flow.slopes(regime.theta)]
            weights = torch.cat([weights, -self._model.flow.loading @ direction.T], 1)
            exact += [
                sample.sites.pick(behaviour.policy.expected_flow(term))
                for term in self._model.flow.slopes(regime.theta)
            ]
            for weight, term in zip(weights.permute(1, 2, 0), exact, strict=True):
                slopes = slopes + weight[..., None, None] * term
        if self._runs:
            columns = direction.argmax(1).tolist()
            moving = {
                c: own for c, k in enumerate(columns) if (own := regime.motion.tangents.get(k))
            }
            found = self._runs[kind].log_slopes(shift.log_ccp.split(1), shift.tol, moving).value
            first = direction.T @ found[..., sample.first_states]
        mixture = self._mixture(kind, first)
        slope = torch.tensordot(direction.T, slopes.transpose(1, 2).flatten(2), 1)[None]
        moments = DesignProducts(Design(regime.theta, mixture.choices.values, slope), sample)
        scores = [Curvature.of(moments, case).type_scores[0] for case in _cases(mixture)]
        return torch.stack([direction @ own for own in scores], 1)


@dataclass(frozen=True)
class _Sloped(Term):
    slopes: Tensor

    def scores(self) -> Tensor:
        return self.slopes


@dataclass(frozen=True)
class _Pinned(Term):
    """Rules out all first hidden values but one."""

    comes_first = False


def _cases(mixture: Mixture) -> Iterator[Mixture]:
    sample = mixture.sample
    if sample.hidden is None:
        yield mixture
        return
    for value in range(sample.hidden.nodes.size):
        logs = mixture.logits.new_full((sample.hidden.nodes.size, sample.panel.n_units), _RULED_OUT)
        logs[value] = 0
        yield mixture.with_terms([*mixture.other_terms, _Pinned(logs.view(1, -1))])


def _over_cases(logs: Tensor) -> Tensor:
    return logs.flatten(0, 1).softmax(0).view_as(logs)


def _flow(behaviour: PeriodSolution) -> Tensor:
    return behaviour.policy.own_flow(behaviour.game.terms)
