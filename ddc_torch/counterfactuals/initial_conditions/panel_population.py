"""A panel's units in their first states, each with the posterior of its type and hidden values.

A *case* is a type with one way to complete the first state. Its posterior moves with θ by its
score, less the mean score of the unit's cases.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ddc_torch.counterfactuals.initial_conditions.first_cases import first_states, open_axes
from ddc_torch.counterfactuals.initial_conditions.population import (
    Population,
    PopulationTangent,
    mass_on_grid,
)
from ddc_torch.counterfactuals.primitives import Baseline, PeriodSolution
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
from ddc_torch.likelihood.terms.direct import KnownDensity
from ddc_torch.likelihood.terms.first_state import REMEDY
from ddc_torch.likelihood.terms.first_values import first_factors
from ddc_torch.models import Model
from ddc_torch.parts.first_probabilities import positions_in
from ddc_torch.process.ergodic.distribution import LongRun, long_run
from ddc_torch.process.tangent import SolutionTangent

_RULED_OUT = -1e4


class PanelPopulation(Population):
    """A panel's units. If `stationary`, a first state is informative about the type too.

    The posteriors are found on the points of the sample's model, whichever the paths may have.
    """

    def __init__(self, model: Model, sample: Sample, stationary: bool, baseline: Baseline) -> None:
        self._model, panel, logits = model, sample.panel, baseline.logits
        states, exists = first_states(panel, model.space)
        self.states, self._exists = states.to(logits.device), exists.to(logits.device)
        self.ties_types = model.n_types > 1 or bool(open_axes(panel, model.space))
        types = (baseline.on(model) if self.ties_types else baseline).types
        self._sample, self._types, self._logits = sample, types, logits
        self.is_off_grid = bool(panel.exact)
        self._ergodic: list[LongRun] = []
        if stationary and self.ties_types:
            policies = (period.solution.policy for period in types)
            self._ergodic = [long_run(policy, sample.first_states, REMEDY) for policy in policies]
            masses = torch.cat([run.mass.flatten(1) for run in self._ergodic])
            sample.first.require_resolved(masses)
        self.posterior = logits.new_ones(1, 1, panel.n_units)
        """The probability of each unit's cases, (types, ways, units)."""
        if self.ties_types:
            mixtures = [self._mixture(m) for m in range(len(types))]
            if sample.hidden is not None:
                impossible = torch.stack([mixture.paths.impossible for mixture in mixtures])
                if bool(impossible.all(0).any()):
                    mixtures[0].checked()
            joint = [torch.cat([case.log_joint for case in self._cases(each)]) for each in mixtures]
            self.posterior = self._with_shares(joint)
        totals = self.placed(self.posterior)
        self.shares = totals.sum((1, 2))
        self.masses = [*(totals / self._divisors)]

    def prior(self) -> Tensor:
        """Return the cases' probabilities, like `posterior`, but before any choice is seen."""
        if not self.ties_types:
            return self.posterior
        if self._sample.lattice is not None:
            return self._with_shares([*map(self._log_first, range(len(self._types)))])
        logs = []
        for mixture in map(self._mixture, range(len(self._types))):
            first = [term.log_density for term in mixture.other_terms if term.comes_first]
            log = first[0].view(self.states.shape) if first else torch.zeros_like(self.posterior[0])
            if self._sample.hidden is not None:
                log = log + mixture.paths.forecast[0, :, : log.shape[1]].log()
                log = log[:, mixture.paths.nodes.unit[: log.shape[1]].argsort()]
            logs.append(log)
        return self._with_shares(logs)

    def _log_first(self, m: int) -> Tensor:
        """Return the log density of each first state under type m, whatever the data rule out."""
        model, panel, states = self._model, self._sample.panel, self.states.flatten()
        if self._ergodic:
            reader = type(self._sample.first)(model, panel, states.cpu())
            return reader.log_density(self._ergodic[m].mass).view(self.states.shape)
        first = {n: v[panel.first_rows].repeat(len(self.states)) for n, v in panel.exact.items()}
        theta, log = self._types[m].primitives.theta, torch.zeros_like(states, dtype=torch.float64)
        for factor in first_factors(model, positions_in(model.space, states), first):
            chances = factor.of_values(factor.table(theta, model.names))[0]
            log = log + chances.clamp_min(1e-300).log().to(log.device)
        return log.view(self.states.shape)

    def _with_shares(self, log_densities: list[Tensor]) -> Tensor:
        """Apply Bayes' rule to each type's log densities, (ways, units)."""
        shares = log_shares(self._sample.units.covariates, self._logits)
        logs = torch.stack(log_densities).masked_fill(~self._exists, -torch.inf) + shares[:, None]
        return logs.flatten(0, 1).softmax(0).view_as(logs)

    def placed(self, posterior: Tensor) -> Tensor:
        """Average the units' cases, from (..., ways, units) to a distribution."""
        weights = (
            self._sample.units.weighted(posterior).flatten(-2) / self._sample.panel.sample_size
        )
        if self.is_off_grid:
            return weights[..., None, :]
        return mass_on_grid(self._model, self.states, weights)

    def tangent(
        self, m: int, direction: Tensor, period: PeriodSolution, tangent: SolutionTangent
    ) -> PopulationTangent:
        if not self.ties_types:
            return super().tangent(m, direction, period, tangent)
        if period is not self._types[m]:
            tangent = self._types[m].tangent(direction, None, tangent.tol, None)
        scores = self.posterior.new_zeros(len(direction), *self.posterior.shape)
        scores[:, m] = self._scores(m, direction, tangent)
        return self._from_scores(scores)

    def share_tangent(self, of_shares: Tensor, of_logits: Tensor) -> PopulationTangent:
        if not self.ties_types:
            return super().share_tangent(of_shares, of_logits)
        return self._from_scores((of_logits @ self._sample.units.covariates.T)[:, :, None])

    def _from_scores(self, scores: Tensor) -> PopulationTangent:
        """Differentiate it, given the scores of the cases up to a constant for each unit."""
        weighted = scores * self.posterior
        totals = self.placed(weighted - self.posterior * weighted.sum((1, 2), keepdim=True))
        shares = totals.sum((2, 3))
        masses = (totals - torch.stack(self.masses) * shares[..., None, None]) / self._divisors
        return PopulationTangent(dict(enumerate(masses.unbind(1))), shares)

    @property
    def _divisors(self) -> Tensor:
        return self.shares.clamp_min(1e-300)[:, None, None]

    def _mixture(self, m: int, first_slopes: Tensor | None = None) -> Mixture:
        """Return the likelihood of type m alone, with any derivatives of the first state's term."""
        sample, period = self._sample, self._types[m]
        theta, picked = period.primitives.theta, sample.sites.pick(period.solution.grid_values)

        def flow(_: Tensor) -> Tensor:
            # Only values off the grid need it, so most panels are spared the whole grid's policy.
            return period.solution.policy.own_flow(period.primitives.problem.terms)

        values = choice_values(sample.sites, theta, flow, picked, includes_flow=True)
        mass, logits = self._ergodic[m].mass if self._ergodic else None, self._logits[m, None]
        mixture = build_likelihood(sample, values, logits, theta=theta, ergodic=mass, checked=True)
        if first_slopes is None:
            return mixture
        first, *direct = mixture.other_terms
        return mixture.with_terms([_WithScores(first.log_density, first_slopes), *direct])

    def _scores(self, m: int, direction: Tensor, tangent: SolutionTangent) -> Tensor:
        """Return type m's scores, (columns, ways, units), along unit directions."""
        sample, period = self._sample, self._types[m]
        primitives, slopes = period.primitives, sample.sites.pick(tangent.choice_values)
        if sample.sites.exact_flow is not None:
            # Off the grid the flow is taken at the observed values, and not interpolated.
            weights = sample.sites.exact_flow.loading @ direction.T
            exact = [term[..., 0, :] for term in sample.sites.exact_flow.slopes(primitives.theta)]
            weights = torch.cat([weights, -self._model.flow.loading @ direction.T], 1)
            exact += [
                sample.sites.pick(period.solution.policy.expected_flow(term))
                for term in self._model.flow.slopes(primitives.theta)
            ]
            for weight, term in zip(weights.permute(1, 2, 0), exact, strict=True):
                slopes = slopes + weight[..., None, None] * term
        first = None
        if self._ergodic:
            by_column = map(primitives.transition.tangents.get, direction.argmax(1).tolist())
            moving = {column: slope for column, slope in enumerate(by_column) if slope}
            ergodic = self._ergodic[m].log_slopes(tangent.log_ccp.split(1), tangent.tol, moving)
            first = direction.T @ sample.first.log_slopes(self._ergodic[m].mass, ergodic.value)
        mixture = self._mixture(m, first)
        slope = torch.tensordot(direction.T, slopes.transpose(1, 2).flatten(2), 1)[None]
        moments = DesignProducts(Design(primitives.theta, mixture.choices.values, slope), sample)
        scores = [Curvature.of(moments, case).type_scores[0] for case in self._cases(mixture)]
        return torch.stack([direction @ score for score in scores], 1)

    def _cases(self, mixture: Mixture) -> Iterator[Mixture]:
        """Yield the likelihood of each way to complete the first states, ruling out the others."""
        if len(self.states) == 1:
            yield mixture
        elif (lattice := self._sample.lattice) is None:
            for way in range(len(self.states)):
                logs = mixture.logits.new_full(self.states.shape, _RULED_OUT)
                logs[way] = 0
                yield mixture.with_terms([*mixture.other_terms, _OneHiddenValue(logs.view(1, -1))])
        else:
            starts, theta = lattice.starts, self._types[0].primitives.theta
            for states, exists in zip(self.states.cpu(), self._exists.cpu(), strict=True):
                penalty = np.where(np.isin(starts.state, states[exists]), 0.0, _RULED_OUT)
                source = KnownDensity(starts, np.arange(len(penalty)), penalty, theta.device)
                term: Term = source.term(theta)
                # A stationary first state replaces all direct terms of the first values.
                term = Term(term.log_density) if self._ergodic else term
                yield mixture.with_terms([*mixture.other_terms, term])


@dataclass(frozen=True)
class _WithScores(Term):
    slopes: Tensor

    def scores(self) -> Tensor:
        return self.slopes


@dataclass(frozen=True)
class _OneHiddenValue(Term):
    """A term that rules out all first hidden values but one."""

    comes_first = False
