"""Where an M-step may go. ψ holds each type's θ and logits, centred, in a row for each fit."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ddc_torch.estimation.m_step.direction import product
from ddc_torch.estimation.m_step.metric import Metric
from ddc_torch.parts.parameters.constraints import Constraints


@dataclass(frozen=True)
class TrustRegion:
    """How far one M-step may trust its design. The step control chooses it."""

    radius: Tensor | None = None
    """How far each centred parameter may move from where it is, (types, d)."""
    stiffness: Tensor | None = None
    """The Hessian of a penalty on the change of θ, (types, d, d)."""
    reach: float = 15.0
    """How far a mixture's θ may lie from the design's centre, in units of the choice values.

    Further out, a small type would fit its few units with the error of the linearisation.
    """


class FeasibleSet:
    """The restrictions and the trust region, as limits and free directions of ψ on the CPU.

    The design's `centre` is given where the likelihood sums over types or hidden paths.
    """

    def __init__(
        self,
        constraints: Constraints,
        metric: Metric,
        theta: Tensor,
        logits: Tensor,
        n_fits: int,
        centre: Tensor | None,
        trust: TrustRegion,
    ) -> None:
        self.constraints, self._metric, self._d = constraints, metric, theta.shape[1]
        table = torch.cat([theta, logits], 1)
        self._shape = n_types, _ = (len(table) // n_fits, table.shape[1])
        self.scale = np.tile(metric.scale.numpy(), n_types)
        """The length of a unit change in each coordinate."""
        self._mix = None if metric.mix is None else metric.repeated(n_types).mix
        self.first = metric.centred(table).numpy().reshape(n_fits, -1)
        self.limits = self._limits(centre, trust)
        """The lowest and the highest ψ, if anything limits it."""
        self.bends = bool(constraints.simplexes) or constraints.pin is not None
        """Whether the free directions depend on ψ."""
        self._basis = self._directions(self.first[0])[None]
        self.n_free = self._basis.shape[2]

    def plain(self, psi: np.ndarray) -> np.ndarray:
        """Convert ψ to the model's coordinates, along the second dimension."""
        if self._mix is None:
            return psi
        columns = psi.reshape(*psi.shape[:2], -1)
        return product(self._mix.numpy(), columns).reshape(psi.shape)

    def basis(self, psi: np.ndarray) -> np.ndarray:
        """Return the free directions at ψ as columns of length 1. All fits may share them."""
        return np.stack([*map(self._directions, psi)]) if self.bends else self._basis

    def within(self, fits: np.ndarray, psi: np.ndarray) -> np.ndarray:
        """Bring these fits' ψ back to where the restrictions hold."""
        if self.limits is not None:
            psi = np.minimum(np.maximum(psi, self.limits[0][fits]), self.limits[1][fits])
        rules, d = self.constraints, self._d
        for table in torch.from_numpy(psi).view(-1, *self._shape) if self.bends else ():
            if summed := rules.in_simplexes:
                # A probability that met its bound has left the others a sum that is off 1.
                table[:, summed] = rules.apply(self._metric.plain(table)[:, :d])[:, summed]
            if rules.pin is not None and rules.pin.is_share:
                table[:, d:] = rules.pin.on_logits(table[:, d:], d)
        return psi

    def theta(self, psi: np.ndarray) -> Tensor:
        """Return the θ of all fits, (fits × types, d)."""
        theta = torch.from_numpy(self.plain(psi).reshape(-1, self._shape[1])[:, : self._d].copy())
        # Uncentring must not carry θ off a restriction by rounding.
        return theta if self._mix is None else self.constraints.apply_each(theta, len(psi))

    def involved(self, drift: np.ndarray) -> np.ndarray:
        """Mark the model's coordinates that move along one fit's columns of length 1."""
        metric = self._metric.repeated(self._shape[0])
        return metric.involved(metric.plain(torch.from_numpy(drift).T).T).numpy()

    def _directions(self, psi: np.ndarray) -> np.ndarray:
        rules, table, d = self.constraints, psi.reshape(self._shape), self._d
        if self.bends or rules.fixed or rules.held or rules.shared or rules.of_types:
            parts = map(torch.from_numpy, (table[:, :d], table[:, d:]))
            basis = free_directions(rules, *parts).numpy()  # type: ignore[arg-type]
        else:
            places = np.arange(len(psi)).reshape(self._shape)
            basis = np.eye(len(psi))[:, [*places[:, :d].flat, *places[:-1, d:].flat]]
        return np.asarray(basis / (abs(basis) * self.scale[:, None]).max(0))

    def _limits(self, centre: Tensor | None, trust: TrustRegion) -> np.ndarray | None:
        rules, d, metric, radius = self.constraints, self._d, self._metric, trust.radius
        if (
            radius is None
            and centre is None
            and not (rules.ranges or rules.fixed or rules.of_types)
        ):
            return None
        theta = self.first.reshape(-1, *self._shape)[..., :d]
        lower, upper = (
            end.numpy() for end in rules.limits(metric.scale.expand(self._shape[0], -1))
        )
        if centre is not None:
            around, scale = metric.first(d).centred(centre).numpy(), self.scale[:d]
            around = around.reshape(-1, min(len(around), self._shape[0]), d)
            reach = np.maximum(abs(around * scale).max((1, 2)), trust.reach)[:, None] / scale
            # One range for all types, which a shared parameter needs.
            lower = np.maximum(lower, np.minimum(theta.min(1), around.min(1) - reach)[:, None])
            upper = np.minimum(upper, np.maximum(theta.max(1), around.max(1) + reach)[:, None])
        if radius is not None:
            lower = np.maximum(lower, theta - radius.numpy())
            upper = np.minimum(upper, theta + radius.numpy())
        limits = np.full((2, len(theta), *self._shape), np.inf)
        limits[0] = -np.inf
        limits[0, ..., :d], limits[1, ..., :d] = lower, upper
        return limits.reshape(2, len(theta), -1)


def free_directions(
    constraints: Constraints, theta: Tensor, logits: Tensor, last: bool = False
) -> Tensor:
    """Return ∂ψ/∂(free parameters): those of θ, then the logits of every type but the last.

    `last` is that of `Constraints.pivots`.
    """
    of_theta = constraints.expansion(theta, last)
    (n_types, d, free), width = of_theta.shape, logits.shape[1]
    identity = torch.eye(n_logits := (n_types - 1) * width, device=theta.device)
    basis = theta.new_zeros(n_types, d + width, free + n_logits)
    basis[:, :d, :free] = of_theta
    basis[:-1, d:, free:] = identity.view(n_types - 1, width, n_logits)
    if (pin := constraints.pin) is not None and pin.column >= d:
        if pin.is_share:
            others = logits[:, 0].clone()
            others[pin.type_index] = -math.inf
            basis[pin.type_index, d] = others.softmax(0) @ basis[:, d]
        pinned = free + pin.type_index * width + pin.column - d
        basis = basis[..., [k for k in range(basis.shape[2]) if k != pinned]]
    return basis.flatten(0, 1)
