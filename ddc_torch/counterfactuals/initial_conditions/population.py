"""The population of period 0: its types and states, and how the parameters move them."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ddc_torch.counterfactuals.primitives import Baseline
from ddc_torch.errors import OptionError
from ddc_torch.estimation.estimated import Estimate
from ddc_torch.likelihood.latent.chain import start_law
from ddc_torch.models import Model
from ddc_torch.parts.parameters.table_derivatives import Automatic
from ddc_torch.parts.states import Exogenous
from ddc_torch.parts.states.properties import name_of
from ddc_torch.process.ergodic.distribution import LongRun, long_run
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


class Population:
    """The types' shares, and each one's distribution (L, Z) over the states of period 0."""

    shares: Tensor
    masses: list[Tensor]
    is_long_run = False
    """Whether the baseline keeps it as it is."""
    ties_types = False
    """Whether one type's θ moves the shares and the other types' states."""

    def tangent(self, m: int, direction: Tensor, tangent: SolutionTangent) -> "PopulationTangent":
        """Differentiate it along a direction in type m's θ, which has this baseline `tangent`."""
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
        self.shares, self._types = baseline.shares, baseline.types
        ergodic = (long_run(p.solution.policy, recurrent, START).mass[0] for p in self._types)
        self.masses = [mass * recurrent.view_as(mass) for mass in ergodic]

    def tangent(self, m: int, direction: Tensor, tangent: SolutionTangent) -> PopulationTangent:
        period = self._types[m]
        ergodic = LongRun(period.solution.policy, self.masses[m][None])
        transitions = period.primitives.transition_slopes(direction)
        masses = {m: ergodic.mass_slopes(tangent.log_ccp, transitions, tangent.tol)}
        return PopulationTangent(masses, super().tangent(m, direction, tangent).shares)


class TypesInLongRun(Population):
    """The types have the shares of one population, and the ergodic states of another."""

    is_long_run = True

    def __init__(self, types: Population, states: ErgodicPopulation) -> None:
        self._types, self._states, self.ties_types = types, states, types.ties_types
        self.shares, self.masses = types.shares, states.masses

    def tangent(self, m: int, direction: Tensor, tangent: SolutionTangent) -> PopulationTangent:
        shares = self._types.tangent(m, direction, tangent).shares
        return PopulationTangent(self._states.tangent(m, direction, tangent).masses, shares)

    def share_tangent(self, of_shares: Tensor, of_logits: Tensor) -> PopulationTangent:
        return PopulationTangent({}, self._types.share_tangent(of_shares, of_logits).shares)


class GivenPopulation(Population):
    """Units are evenly in `states`, and the `drawn` hidden variables have their first laws."""

    def __init__(self, states: Tensor, drawn: Sequence[Exogenous], baseline: Baseline) -> None:
        self.shares, self._model = baseline.shares, baseline.types[0].primitives.model
        self._theta = torch.cat([period.primitives.theta for period in baseline.types]).cpu()
        space, self._laws = self._model.space, [law for law in map(start_law, drawn) if law]
        for name in map(name_of, drawn):
            steps = torch.arange(space.axis(name).size, device=states.device) * space.stride(name)
            states = (states - space.position(name, states) * space.stride(name))[..., None] + steps
        self._states = states.reshape(len(states), -1)
        self.masses = [*self._placed(self._first_probabilities(self._theta))]

    def tangent(self, m: int, direction: Tensor, tangent: SolutionTangent) -> PopulationTangent:
        unmoved = super().tangent(m, direction, tangent)
        if not any(law.reads for law in self._laws):
            return unmoved
        derivatives = Automatic(self._first_probabilities, self._theta[m, None])
        slopes = self._placed(derivatives.slopes()[0])
        return PopulationTangent({m: torch.tensordot(direction, slopes, 1)}, unmoved.shares)

    def _first_probabilities(self, theta: Tensor) -> Tensor:
        joint = torch.ones_like(theta[:, :1])
        for law in self._laws:
            first = law(law.inputs(theta, self._model.names))
            joint = (joint[:, :, None] * first[:, None]).flatten(1)
        return joint

    def _placed(self, hidden: Tensor) -> Tensor:
        count, hidden = len(self._states), hidden.to(self.shares.device)
        return mass_on_grid(self._model, self._states, hidden.repeat(1, count) / count)


def mass_on_grid(model: Model, states: Tensor, weights: Tensor) -> Tensor:
    """Add up `weights` (..., n), which belong to n `states`, to a mass (..., L, Z)."""
    zeros = weights.new_zeros(*weights.shape[:-1], model.n_states)
    return zeros.index_add_(-1, states.flatten(), weights).unflatten(-1, model.space.shape)
