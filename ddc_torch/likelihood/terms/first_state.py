"""The term for the initial conditions, log p*(x₁), and the checks that it is defined.

x₁ is a unit's first observed state, and p* is the ergodic distribution under its type's policy.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from ddc_torch.errors import PanelError
from ddc_torch.likelihood.observed.observations import Observations
from ddc_torch.likelihood.terms.base import Term, linear
from ddc_torch.process.ergodic.elimination import NEGLIGIBLE
from ddc_torch.support.device_transfers import check_or_defer, running_sum, sent
from ddc_torch.support.torch_modes import underlying

STATIONARY = ("stationary", "stationary_ml")
INITIAL_STATES = (*STATIONARY, "conditional", "correlated")
REMEDY = 'Condition on the first state, with initial_state="conditional" or "correlated".'

_SUPPORT = 512


class _LeftOut(str):
    """A string whose class shows that the user left `initial_state` out."""


DEFAULT_INITIAL_STATE: str = _LeftOut("stationary")


def check_first_states(recurrent: Tensor, panel: Observations) -> None:
    """Refuse first states that are not among the `recurrent` ones, which are on the CPU."""
    if bool((transient := ~recurrent[panel.state[panel.first_rows]]).any()):
        _refuse(panel, transient, "the ergodic probability of that state is zero")


def held_first_state(first_states: Tensor, mass: Tensor) -> Term:
    """Return the term log p*(x₁), held fixed, from each type's ergodic distribution `mass`."""
    return Term(mass.flatten(1)[:, first_states].clamp_min(1e-300).log())


def require_resolved(mass: Tensor, panel: Observations) -> None:
    """Refuse first states that are too rare, under every type, for their density to be known."""
    first = sent(panel.state[panel.first_rows], mass.device)
    rare = mass.detach().flatten(1).amax(0)[first] < NEGLIGIBLE
    if not check_or_defer(~rare):
        units = underlying(rare).cpu().reshape(-1, len(first)).any(0)
        _refuse(panel, units, f"at this θ its ergodic probability is below {NEGLIGIBLE:g}")


def _refuse(panel: Observations, units: Tensor, reason: str) -> None:
    rows = panel.first_rows[units]
    state, place = int(panel.state[rows[0]]), panel.place_among(rows)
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
    def around(first_states: Tensor, theta: Tensor, mass: Tensor, slopes: Tensor) -> "FirstState":
        """Linearise at θ, given p* and the `slopes` of its log on the whole grid, (types, d, n)."""
        weights, support = mass.flatten(1), slopes
        if weights.shape[1] > _SUPPORT:
            # The golden ratio's multiples are spread evenly, and fall in step with no grid.
            even = torch.arange(1, _SUPPORT + 1, device=mass.device).to(mass) * 0.6180339887498949
            places = torch.searchsorted(running_sum(weights), (even % 1).repeat(len(mass), 1))
            support = slopes.gather(2, places[:, None].expand(-1, slopes.shape[1], -1))
            weights = torch.full_like(support[:, 0], 1 / _SUPPORT)
        support = support - support @ weights[..., None]
        level, slope = held_first_state(first_states, mass).log_density, slopes[..., first_states]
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
