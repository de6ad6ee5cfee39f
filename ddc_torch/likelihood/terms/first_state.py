"""The term for the initial conditions, log p*(x₁), and the checks that it is defined.

x₁ is a unit's first observed state, and p* is the ergodic distribution under its type's policy.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from ddc_torch.errors import PanelError
from ddc_torch.likelihood.observed.observations import LikelihoodModel, Observations
from ddc_torch.likelihood.terms.base import Term, linear
from ddc_torch.process.ergodic.elimination import NEGLIGIBLE
from ddc_torch.support.device_transfers import check_or_defer, running_sum, sent
from ddc_torch.support.torch_modes import outside_transforms, underlying

STATIONARY = ("stationary", "stationary_ml")
INITIAL_STATES = (*STATIONARY, "conditional", "correlated")
REMEDY = 'Condition on the first state, with initial_state="conditional" or "correlated".'

_SUPPORT = 512


class _LeftOut(str):
    """A string whose class shows that the user left `initial_state` out."""


DEFAULT_INITIAL_STATE: str = _LeftOut("stationary")


class FirstStates:
    """The units' first states, at which the ergodic distribution `mass` (types, L, Z) is read."""

    def __init__(self, model: LikelihoodModel, panel: Observations, states: Tensor) -> None:
        """With hidden states, `states` has one for each unit and hidden value."""
        self.states, self._panel, self._space = (
            sent(model.space.market_state(states), model.origin.device),
            panel,
            model.space,
        )

    def require_recurrent(self, recurrent: Tensor) -> None:
        """Refuse first states that are not among the `recurrent` ones, which are on the CPU."""
        first = self._space.market_state(self._panel.state[self._panel.first_rows])
        transient = ~self._space.over_hidden(recurrent)[first] & self._is_seen
        if bool(transient.any()):
            self._refuse(transient, "the ergodic probability of that state is zero")

    def require_resolved(self, mass: Tensor) -> None:
        """Refuse first states that are too rare, under every type, to have a known density."""
        first = self._space.market_state(self._panel.state[self._panel.first_rows])
        first = sent(first, mass.device)
        rare = self._space.over_hidden(mass.detach().flatten(1)).amax(0)[first] < NEGLIGIBLE
        rare = rare if self._panel.unseen is None else rare & sent(self._is_seen, mass.device)
        if not check_or_defer(~rare):
            units = underlying(rare).cpu().reshape(-1, len(first)).any(0)
            self._refuse(units, f"at this θ its ergodic probability is below {NEGLIGIBLE:g}")

    def log_density(self, mass: Tensor) -> Tensor:
        """Return log p*(x₁), (types, units)."""
        return mass.flatten(1)[:, self.states].clamp_min(1e-300).log()

    def log_slopes(self, mass: Tensor, slopes: Tensor) -> Tensor:
        """Return its derivatives (types, d, units), from those of log p* on the whole grid."""
        return slopes[..., self.states]

    def support(self, mass: Tensor, slopes: Tensor) -> tuple[Tensor, Tensor]:
        """Return probabilities of all states, and slopes of their logs, to take moments over."""
        return mass.flatten(1), slopes

    @property
    @outside_transforms()
    def _is_seen(self) -> Tensor:
        return torch.from_numpy(~self._panel.unseen_states[self._panel.first_rows.numpy()])

    def _refuse(self, units: Tensor, reason: str) -> None:
        rows = self._panel.first_rows[units]
        state, place = int(self._panel.state[rows[0]]), self._panel.place_among(rows)
        raise PanelError(f"the first state is {state} in {place}, but {reason}. {REMEDY}")


@dataclass(frozen=True)
class FirstState(Term):
    """log p*(x₁) as it moves with θ: p*(x) · exp(slope(x) · (θ − centre)), normalised.

    That is a density at every θ, with the right level and slope at the centre. It is a logit over
    the states, and so concave. One type's can stand in for all types.
    """

    centre: Tensor
    level: Tensor
    slope: Tensor
    """The derivative of log p* at the first states, (types, d, units)."""
    support: Tensor
    """The slope at all states, or at a few hundred that stand for them; (types, d, states)."""
    log_weights: Tensor
    """The log probabilities of those states at the centre."""
    probabilities: Tensor
    """Their probabilities at the present θ."""

    @staticmethod
    def around(first: FirstStates, theta: Tensor, mass: Tensor, slopes: Tensor) -> "FirstState":
        """Linearise at θ, given p* and the `slopes` of its log on the whole grid, (types, d, n)."""
        weights, support = first.support(mass, slopes)
        if weights.shape[1] > _SUPPORT:
            # The golden ratio's multiples are spread evenly, and fall in step with no grid.
            even = torch.arange(1, _SUPPORT + 1, device=mass.device).to(mass) * 0.6180339887498949
            places = torch.searchsorted(running_sum(weights), (even % 1).repeat(len(mass), 1))
            support = support.gather(2, places[:, None].expand(-1, slopes.shape[1], -1))
            weights = torch.full_like(support[:, 0], 1 / _SUPPORT)
        support = support - support @ weights[..., None]
        level, slope = first.log_density(mass), first.log_slopes(mass, slopes)
        return FirstState(level, theta, level, slope, support, weights.log(), weights)

    def at(self, theta: Tensor) -> "FirstState":
        change = theta - self.centre
        tilted = linear(self.log_weights, self.support, change)
        log_probabilities = tilted.log_softmax(1)
        total = tilted.amax(1, keepdim=True) - log_probabilities.amax(1, keepdim=True)
        density = linear(self.level, self.slope, change).sub_(total)
        return replace(self, log_density=density, probabilities=log_probabilities.exp_())

    def scores(self) -> Tensor:
        return self.slope - self._mean

    def add_scores(self, total: Tensor) -> None:
        total.add_(self.slope).sub_(self._mean)

    def information(self, weights: Tensor) -> Tensor:
        spread = self.support - self._mean
        return (spread * (self.probabilities * weights.sum(1, keepdim=True))[:, None]) @ spread.mT

    @cached_property
    def _mean(self) -> Tensor:
        return self.support @ self.probabilities[..., None]
