"""The long-run density of first states that have continuous variables.

The basis is orthonormal under a reference law, so the long run's moments μ are the coefficients of
its density against that law: p*(l, x) = reference(x) · Σₖ μₖ(l) φₖ(x). Where neither θ nor a choice
moves x, its own density tells nothing, and the term is the probability of l given x.
"""

import numpy as np
import torch
from torch import Tensor

from ddc_torch.likelihood.observed.observations import LikelihoodModel, Observations
from ddc_torch.likelihood.terms.first_state import FirstStates
from ddc_torch.parts.continuous.cloud import Cloud
from ddc_torch.parts.continuous.lookup import Lookup
from ddc_torch.support.device_transfers import constant_on, sent
from ddc_torch.support.torch_modes import outside_transforms

_FADE, _FADE_POWER = 5.0, 6
_FLOOR = 1e-3
"""A fitted density may dip below zero, so it bends away at this share of its mean."""


class ContinuousFirstStates(FirstStates):
    """Reads a long run's mass at the units' own first values."""

    @outside_transforms()
    def __init__(self, model: LikelihoodModel, panel: Observations, states: Tensor) -> None:
        super().__init__(model, panel, states)
        assert model.cloud is not None
        self._cloud = cloud = model.cloud
        copies, device = len(states) // panel.n_units, model.origin.device
        exact = {name: panel.exact[name][panel.first_rows].repeat(copies) for name in cloud.names}
        self._lookup = Lookup(cloud, model.space.shape[1], states, exact, device)
        self._basis, self._discrete = (
            constant_on(cloud.fit.basis, device),
            self.states // cloud.size,
        )
        self._fading = sent(_fading(cloud), device)
        self._reference = sent(cloud.log_reference(cloud.stacked(exact)), device)

    def require_recurrent(self, recurrent: Tensor) -> None:
        super().require_recurrent(recurrent)
        self._cloud.require_density()

    def require_resolved(self, mass: Tensor) -> None:
        """The floor leaves no first state too rare."""

    def log_density(self, mass: Tensor) -> Tensor:
        moments = self._moments(mass.flatten(1))
        density = _bent(*self._with_floor(moments)).log()
        if not self._cloud.is_given:
            return density + self._reference
        return density - _bent(self._marginal(moments), moments.new_full((), _FLOOR)).log()

    def log_slopes(self, mass: Tensor, slopes: Tensor) -> Tensor:
        mass = mass.flatten(1)[:, None]
        value, floor = self._with_floor(self._moments(mass))
        change, of_floor = self._with_floor(self._moments(slopes * mass))
        root = (value**2 + 4 * floor**2).sqrt()
        return (change + 2 * floor * of_floor / _bent(value, floor)) / root

    def support(self, mass: Tensor, slopes: Tensor) -> tuple[Tensor, Tensor]:
        by_state = mass.flatten(1).unflatten(1, (-1, self._cloud.size))
        weights = constant_on(self._cloud.fit.weights, mass.device)
        # The ratio of a slope to a mass near zero would pass for much information.
        least = 30 * _FLOOR * by_state.sum(2, keepdim=True).abs() * weights
        positive = by_state.maximum(least).flatten(1).clamp_min(1e-300)
        damping = (mass.flatten(1) / positive).clamp(-1, 1)[:, None]
        return positive / positive.sum(1, keepdim=True), slopes * damping

    def _moments(self, mass: Tensor) -> Tensor:
        return mass.unflatten(-1, (-1, self._cloud.size)) @ self._basis * self._fading

    def _with_floor(self, moments: Tensor) -> tuple[Tensor, Tensor]:
        """Return the fitted density at each first state, and the floor for its discrete state."""
        return self._lookup.of_coefficients(moments), _FLOOR * moments[..., self._discrete, 0]

    def _marginal(self, moments: Tensor) -> Tensor:
        return self._lookup.of_coefficients(moments.sum(-2, keepdim=True).expand_as(moments))


def _fading(cloud: Cloud) -> Tensor:
    """Return a weight for each moment, which fades out the highest degrees of a range's variables.

    A reset leaves narrow peaks in a density. A series that ends at once would ring all around them.
    """
    moving = [
        bounded and name not in cloud.traits
        for name, bounded in zip(cloud.names, cloud.region.bounded, strict=True)
    ]
    degrees = cloud.resolution.exponents[:, moving].sum(1)
    weights = np.exp(-_FADE * (degrees / max(degrees.max(), 1)) ** _FADE_POWER)
    return torch.from_numpy(
        np.pad(weights, (0, len(cloud.fit.inverse) - len(weights)), constant_values=1)
    )


def _bent(value: Tensor, floor: Tensor) -> Tensor:
    """Return the value where it is well above the floor, and else a smooth positive stand-in."""
    larger = (value.abs() + (value**2 + 4 * floor**2 + 1e-300).sqrt()) / 2
    return torch.where(value >= 0, larger, floor**2 / larger + 1e-300)
