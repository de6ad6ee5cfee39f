"""The population of period 0: its types and states, and how the parameters move them."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ddc_torch.counterfactuals.primitives import Baseline, PeriodSolution
from ddc_torch.errors import ModelError, OptionError
from ddc_torch.estimation.estimated import Estimate
from ddc_torch.models import Model
from ddc_torch.parts.first_probabilities import ROW_SUMS, UNLISTED, FirstFactor
from ddc_torch.parts.parameters.table_derivatives import Automatic
from ddc_torch.process.ergodic.distribution import LongRun, long_run
from ddc_torch.process.ergodic.recurrence import recurrent_states, require_known_traits
from ddc_torch.process.tangent import SolutionTangent

START = "Say where units begin, with start={variable: value} or start=panel."


def type_shares(source: object, model: Model) -> Tensor:
    """Return a result's shares, which are weighted means over its units, or else the model's."""
    if isinstance(source, Estimate):
        return source.pi
    if model.type_covariates and model.n_types > 1:
        raise OptionError(
            f"The types' shares depend on {list(model.type_covariates)}, whose values a model "
            "does not hold. Pass the result itself, not its model or solution."
        )
    return model.pi.detach()


def lasting_states(model: Model, remedy: str) -> Tensor:
    """Mark the recurrent states, without the points."""
    recurrent = recurrent_states(model.uniform_policy(), remedy, model.space.describe)
    require_no_trait(model, remedy)
    return recurrent[:: model.space.n_points]


def require_no_trait(model: Model, remedy: str) -> None:
    """Refuse a trait whose distribution the long run does not determine."""
    require_known_traits(model.dynamics, remedy)
    for trait in model.cloud.traits if model.cloud else ():
        raise ModelError(
            f"The ergodic distribution is not unique: each unit keeps its {trait!r}. {remedy}"
        )


class Population:
    """The types' shares, and each one's distribution (L, Z) over the states of period 0."""

    shares: Tensor
    masses: list[Tensor]
    is_long_run = False
    """Whether the baseline keeps it as it is."""
    is_off_grid = False
    """Whether units begin at their own values. A distribution is then their weights, (1, units)."""
    ties_types = False
    """Whether one type's θ moves the shares and the other types' states."""

    def tangent(
        self, m: int, direction: Tensor, period: PeriodSolution, tangent: SolutionTangent
    ) -> "PopulationTangent":
        """Differentiate it along a direction in type m's θ, in which `period` has this tangent."""
        return PopulationTangent({}, direction.new_zeros(len(direction), len(self.shares)))

    def share_tangent(self, of_shares: Tensor, of_logits: Tensor) -> "PopulationTangent":
        """Differentiate it along changes of the shares (columns, types) and of their logits."""
        return PopulationTangent({}, of_shares)


@dataclass(frozen=True)
class PopulationTangent:
    """The derivative of a population, with a column for each direction."""

    masses: dict[int, Tensor]
    """The derivative (columns, L, Z) of the distribution of each type whose states move."""
    shares: Tensor
    """The derivative of the types' shares, (columns, types)."""


class ErgodicPopulation(Population):
    """Each type is in the ergodic distribution of its baseline."""

    is_long_run = True

    def __init__(self, recurrent: Tensor, baseline: Baseline) -> None:
        """`recurrent` marks the states of `lasting_states`."""
        self.shares, types = baseline.shares, baseline.types
        recurrent = recurrent.repeat_interleave(baseline.model.space.n_points)
        ergodic = (long_run(p.solution.policy, recurrent, START).mass[0] for p in types)
        self.masses = [mass * recurrent.view_as(mass) for mass in ergodic]

    def tangent(
        self, m: int, direction: Tensor, period: PeriodSolution, tangent: SolutionTangent
    ) -> PopulationTangent:
        ergodic = LongRun(period.solution.policy, self.masses[m][None])
        transitions = period.primitives.transition_slopes(direction)
        masses = {m: ergodic.mass_slopes(tangent.log_ccp, transitions, tangent.tol)}
        return PopulationTangent(masses, super().tangent(m, direction, period, tangent).shares)


class TypesInLongRun(Population):
    """The types have the shares of one population, and the ergodic states of another."""

    is_long_run = True

    def __init__(self, types: Population, states: ErgodicPopulation) -> None:
        self._types, self._states, self.ties_types = types, states, types.ties_types
        self.shares, self.masses = types.shares, states.masses

    def tangent(
        self, m: int, direction: Tensor, period: PeriodSolution, tangent: SolutionTangent
    ) -> PopulationTangent:
        shares = self._types.tangent(m, direction, period, tangent).shares
        return PopulationTangent(self._states.tangent(m, direction, period, tangent).masses, shares)

    def share_tangent(self, of_shares: Tensor, of_logits: Tensor) -> PopulationTangent:
        return PopulationTangent({}, self._types.share_tangent(of_shares, of_logits).shares)


class GivenPopulation(Population):
    """Units are evenly in `count` states, and `factors` spread each over its hidden values."""

    def __init__(
        self,
        states: Tensor,
        count: int,
        factors: Sequence[FirstFactor],
        off_grid: bool,
        baseline: Baseline,
    ) -> None:
        self.shares, self._model, self.is_off_grid = baseline.shares, baseline.model, off_grid
        self._theta = torch.cat([period.primitives.theta for period in baseline.types]).cpu()
        self._states, self._count, self._factors = states, count, factors
        for factor in factors:
            if fault := factor.fault(factor.table(self._theta, self._model.names)):
                raise ModelError(fault)
        probabilities = self._first_probabilities(self._theta)
        if (lost := 1 - float(probabilities.sum(1).min()) / count) > len(factors) * ROW_SUMS:
            raise ModelError(
                f"In that start, first= gives the probability {lost:.3g} to a hidden value that "
                f"cannot be reached from reachable_from. {UNLISTED}"
            )
        self.masses = [*self._placed(probabilities)]

    def tangent(
        self, m: int, direction: Tensor, period: PeriodSolution, tangent: SolutionTangent
    ) -> PopulationTangent:
        unmoved = super().tangent(m, direction, period, tangent)
        if not any(factor.law.reads for factor in self._factors):
            return unmoved
        derivatives = Automatic(self._first_probabilities, self._theta[m, None])
        slopes = self._placed(derivatives.slopes()[0])
        return PopulationTangent({m: torch.tensordot(direction, slopes, 1)}, unmoved.shares)

    def _first_probabilities(self, theta: Tensor) -> Tensor:
        joint = theta.new_ones(len(theta), len(self._states))
        for factor in self._factors:
            joint = joint * factor.of_values(factor.table(theta, self._model.names))
        return joint

    def _placed(self, hidden: Tensor) -> Tensor:
        weights = hidden.to(self.shares.device) / self._count
        if self.is_off_grid:
            return weights[:, None]
        return mass_on_grid(self._model, self._states, weights)


def mass_on_grid(model: Model, states: Tensor, weights: Tensor) -> Tensor:
    """Add up `weights` (..., n), which belong to n `states`, to a mass (..., L, Z)."""
    zeros = weights.new_zeros(*weights.shape[:-1], model.n_states)
    return zeros.index_add_(-1, states.flatten(), weights).unflatten(-1, model.space.shape)
