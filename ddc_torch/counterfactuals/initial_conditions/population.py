"""Who is there in period 0, and how the estimate moves that."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ddc_torch.counterfactuals.period_solution import PeriodSolution, Shift
from ddc_torch.errors import OptionError
from ddc_torch.estimation.estimated import Estimate
from ddc_torch.likelihood.latent.chain import start_law
from ddc_torch.models import Model
from ddc_torch.parts.parameters.table_derivatives import Automatic
from ddc_torch.parts.states import Exogenous
from ddc_torch.parts.states.properties import name_of
from ddc_torch.process.ergodic.distribution import LongRun, long_run

START = "Say where units begin, with start={variable: value} or start=panel."


def type_shares(source: object, model: Model) -> Tensor:
    """A result's shares, which are weighted means over its units, or else the model's own."""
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

    def moved(self, kind: int, direction: Tensor, shift: Shift) -> "PopulationTangent":
        """Along a direction in one type's θ, which gives the baseline that `shift`."""
        return PopulationTangent({}, direction.new_zeros(len(direction), len(self.shares)))

    def with_shares(self, of_shares: Tensor, of_logits: Tensor) -> "PopulationTangent":
        """Along changes of the shares (columns, types) and of the logits (columns, types, ·)."""
        return PopulationTangent({}, of_shares)


@dataclass(frozen=True)
class PopulationTangent:
    """The change of a population."""

    masses: dict[int, Tensor]
    """(columns, L, Z), for the types whose states move."""
    shares: Tensor
    """(columns, types)"""


class ErgodicPopulation(Population):
    """Each type in the long run of its baseline."""

    is_long_run = True

    def __init__(
        self, recurrent: Tensor, baseline: Sequence[PeriodSolution], shares: Tensor, _: Tensor
    ) -> None:
        self.shares, self._baseline = shares, baseline
        found = (long_run(own.policy, recurrent, START).mass[0] for own in baseline)
        self.masses = [mass * recurrent.view_as(mass) for mass in found]

    def moved(self, kind: int, direction: Tensor, shift: Shift) -> PopulationTangent:
        behaviour = self._baseline[kind]
        ergodic = LongRun(behaviour.policy, self.masses[kind][None])
        tangents = behaviour.regime.tangents(direction)
        masses = {kind: ergodic.mass_slopes(shift.log_ccp, tangents, shift.tol)}
        return PopulationTangent(masses, super().moved(kind, direction, shift).shares)


class TypesInLongRun(Population):
    """The types of one population, in the states of another."""

    is_long_run = True

    def __init__(self, types: Population, states: ErgodicPopulation) -> None:
        self._types, self._states, self.ties_types = types, states, types.ties_types
        self.shares, self.masses = types.shares, states.masses

    def moved(self, kind: int, direction: Tensor, shift: Shift) -> PopulationTangent:
        shares = self._types.moved(kind, direction, shift).shares
        return PopulationTangent(self._states.moved(kind, direction, shift).masses, shares)

    def with_shares(self, of_shares: Tensor, of_logits: Tensor) -> PopulationTangent:
        return PopulationTangent({}, self._types.with_shares(of_shares, of_logits).shares)


class GivenPopulation(Population):
    """Evenly in some `states`, with the `drawn` hidden variables at their first probabilities."""

    def __init__(
        self,
        states: Tensor,
        drawn: Sequence[Exogenous],
        baseline: Sequence[PeriodSolution],
        shares: Tensor,
        _: Tensor,
    ) -> None:
        self.shares, self._model = shares, baseline[0].regime.model
        self._theta = torch.cat([own.regime.theta for own in baseline]).cpu()
        space, self._laws = self._model.space, [law for law in map(start_law, drawn) if law]
        for name in map(name_of, drawn):
            steps = torch.arange(space.axis(name).size, device=states.device) * space.stride(name)
            states = (states - space.position(name, states) * space.stride(name))[..., None] + steps
        self._states = states.reshape(len(states), -1)
        self.masses = [*self._placed(self._chances(self._theta))]

    def moved(self, kind: int, direction: Tensor, shift: Shift) -> PopulationTangent:
        unmoved = super().moved(kind, direction, shift)
        if not any(law.reads for law in self._laws):
            return unmoved
        slopes = self._placed(Automatic(self._chances, self._theta[kind, None]).slopes()[0])
        return PopulationTangent({kind: torch.tensordot(direction, slopes, 1)}, unmoved.shares)

    def _chances(self, theta: Tensor) -> Tensor:
        joint = torch.ones_like(theta[:, :1])
        for law in self._laws:
            first = law(law.inputs(theta, self._model.names))
            joint = (joint[:, :, None] * first[:, None]).flatten(1)
        return joint

    def _placed(self, chances: Tensor) -> Tensor:
        count, chances = len(self._states), chances.to(self.shares.device)
        zeros = chances.new_zeros(len(chances), self._model.n_states)
        mass = zeros.index_add_(1, self._states.flatten(), chances.repeat(1, count) / count)
        return mass.unflatten(1, self._model.space.shape)
