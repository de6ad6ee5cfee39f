"""The term for the choices under a family of shocks with parameters, given any wages seen.

A chosen cell's log probability is f(c), where c holds its choice values and the family's inputs.
With the gradient G and the Hessian H of f, and the slopes J = ∂c/∂θ,

    ∂f/∂θ = Jᵀ G      ∂²f/∂θ∂θᵀ = Jᵀ H J + G · ∂²c/∂θ∂θᵀ

The values are linear in θ as the design has them, and the inputs are exact. H costs a gradient for
each entry of c. Where that is dear, a step takes H + G Gᵀ roughly, and from a point nearby.
"""

from functools import cached_property

import torch
from torch import Tensor

from ddc_torch.likelihood.observed.counts import ChoiceCounts
from ddc_torch.likelihood.observed.seen_choices import SeenChoices
from ddc_torch.likelihood.terms.choice_integrals import ChoiceIntegrals
from ddc_torch.likelihood.terms.choices import ChoiceSlopes, ChoiceTerm, SlopedChoices
from ddc_torch.likelihood.terms.outcome_derivatives import LOG_FLOOR
from ddc_torch.support.device_transfers import sent

_DEAR = 2**17
"""A Hessian with more work than this is not computed at every point."""
_NEAR = 0.1
"""Points are near if a typical log probability differs by less."""
_PATIENCE = 20
"""After so many Newton steps on one rough Hessian, it must be from much nearer."""
_SLIGHT, _NOTHING = 1e-2, 1e-9
"""A dear Hessian leaves out cells with less weight in a type: for a step, and for errors."""


class FamilyChoices(ChoiceTerm):
    """The choices at given values and θ. A cell that no row chose has the log density 0.

    At a θ that gives the shocks no distribution, the others are NaN.
    """

    def __init__(
        self, values: Tensor, seen: SeenChoices, counts: ChoiceCounts, theta: Tensor
    ) -> None:
        self.seen, self.theta = seen, theta
        numbers, valid = seen.inputs.numbers(theta)
        numbers = numbers.where(valid[:, None], seen.inputs.table.start)
        self._valid = sent(valid, theta.device)
        means = seen.inputs.means(theta, checked=False)
        means = None if means is None else seen.at_sites(means)
        self.family = seen.family.bound(sent(numbers, theta.device), means)
        super().__init__(values, self.family, counts)

    @cached_property
    def log_density(self) -> Tensor:  # type: ignore[override]
        logs = self.integrals.logs.clamp_min(LOG_FLOOR).where(self._valid[:, None], torch.nan)
        return self._on_cells(logs).view_as(self.values)

    @cached_property
    def log_ccp(self) -> Tensor:
        return self.family.log_ccp(self.values, 1)

    @property
    def is_dear(self) -> bool:
        n_entries = self.values.shape[1] + len(self.seen.inputs.entries)
        return len(self.values) * n_entries * self.seen.work > _DEAR

    def of_types(self, types: Tensor | slice | list[int]) -> "FamilyChoices":
        return FamilyChoices(self.values[types], self.seen, self.counts, self.theta[types])

    def sloped(self, slopes: ChoiceSlopes) -> SlopedChoices:
        return _SlopedFamily(self, slopes)

    @cached_property
    def integrals(self) -> ChoiceIntegrals:
        """The seen cells' log probabilities as functions of their values and inputs."""
        site, family = self.seen.site, self.family
        assert family.numbers is not None
        parts = [self.values.index_select(2, site), family.numbers[..., None]]
        parts += [] if family.means is None else [family.means.index_select(2, site)]
        points = torch.cat([part.expand(len(self.values), -1, len(site)) for part in parts], 1)
        return ChoiceIntegrals(points.mT, self.seen, family)

    def _on_cells(self, table: Tensor) -> Tensor:
        """Place a table (..., seen cells) among all cells, with 0 in the others."""
        zeros = table.new_zeros(*table.shape[:-1], self.values.shape[1:].numel())
        return zeros.scatter(-1, self.seen.cell.expand_as(table), table)


class _SlopedFamily(SlopedChoices):
    """The same choices with their derivatives in θ."""

    def __init__(self, choices: FamilyChoices, slopes: ChoiceSlopes) -> None:
        self._choices, self._seen = choices, choices.seen
        first = choices.values.shape[1]
        entries = [*range(1, first), *(first + k for k in choices.seen.inputs.entries)]
        self._entries = sent(torch.tensor(entries, device="cpu"), choices.values.device)
        """The entries of c that move. The first action's value is held, as only contrasts count."""
        self._gradient = choices.integrals.gradient
        super().__init__(choices, slopes)

    @cached_property
    def log_ccp_slopes(self) -> Tensor:
        return self._choices._on_cells(self._scores).unflatten(2, self.values.shape[1:])

    def value_gradient(self, weights: Tensor) -> Tensor:
        gradient = self._gradient[..., : self.values.shape[1]] * self._of_seen(weights)[..., None]
        return torch.zeros_like(self.values).index_add_(2, self._seen.site, gradient.mT)

    def gradient(self, weights: Tensor) -> Tensor:
        return (self._scores @ self._of_seen(weights)[..., None])[..., 0]

    def information(self, weights: Tensor) -> Tensor:
        weights, inputs = self._of_seen(weights), self._seen.inputs
        total = (self._scores * weights[:, None]) @ self._scores.mT
        if (excess := self._excess(weights)) is None:
            return total
        for m, (block, weight) in enumerate(zip(excess, weights, strict=True)):
            slopes = self._slopes(m)
            total[m] -= slopes.flatten(0, 1).T @ (block * weight[:, None, None] @ slopes).flatten(
                0, 1
            )
        if inputs.entries:
            moving = self._gradient[..., self._entries[-len(inputs.entries) :]] * weights[..., None]
            total -= inputs.hessian(self._choices.theta, self._seen.as_term(moving.mT))
        return total

    def response(self, weights: Tensor, other: SlopedChoices) -> Tensor:
        total = self.values.new_zeros(len(self.values), *[self.slopes.slope.shape[1]] * 2)
        if other.slopes is self.slopes:
            return total
        hessian = self._choices.integrals.hessian(self._entries)[..., : self.values.shape[1] - 1]
        change = (other.slopes.contrast - self.slopes.contrast).index_select(3, self._seen.site)
        for m, weight in enumerate(self._of_seen(weights)):
            curved = hessian[m] * weight[:, None, None] @ change[m].permute(2, 1, 0)
            total[m] = -self._slopes(m).flatten(0, 1).T @ curved.flatten(0, 1)
        return total

    def _of_seen(self, weights: Tensor) -> Tensor:
        return weights.flatten(1).index_select(1, self._seen.cell)

    @cached_property
    def _scores(self) -> Tensor:
        """Jᵀ G, (types, d, seen cells)."""
        gradient, first = self._gradient[..., self._entries].mT, self.values.shape[1] - 1
        total = gradient[:, :1] * self._contrast[:, :, 0]
        for action in range(1, first):
            total.addcmul_(gradient[:, action, None], self._contrast[:, :, action])
        for column, place, slope in self._input_slopes:
            total[:, column].addcmul_(gradient[:, first + place], slope)
        return total

    @cached_property
    def _contrast(self) -> Tensor:
        """The values' part of J, (types or 1, d, later actions, seen cells)."""
        if "at_seen" not in self.slopes.remembered:
            self.slopes.remembered["at_seen"] = self.slopes.contrast.index_select(
                3, self._seen.site
            )
        return self.slopes.remembered["at_seen"]  # type: ignore[no-any-return]

    @cached_property
    def _input_slopes(self) -> list[tuple[int, int, Tensor]]:
        """The inputs' part of J: columns of θ and places of inputs, with (types, seen cells)."""
        seen = self._seen
        slopes = seen.inputs.slopes(self._choices.theta) if seen.inputs.columns else {}
        return [
            (column, place, seen.at_sites(slope)[:, 0].index_select(1, seen.site))
            for column, parts in slopes.items()
            for place, slope in parts
        ]

    def _slopes(self, m: int) -> Tensor:
        """Return type m's J, (seen cells, moving entries, d)."""
        contrast, first = self._contrast[m % len(self._contrast)], self.values.shape[1] - 1
        slopes = contrast.new_zeros(contrast.shape[2], len(self._entries), len(contrast))
        slopes[:, :first] = contrast.permute(2, 1, 0)
        for column, place, slope in self._input_slopes:
            slopes[:, first + place, column] = slope[m % len(slope)]
        return slopes

    def _excess(self, weights: Tensor) -> Tensor | None:
        """Return H + G Gᵀ, which if it is dear is rough and from nearby, or None in a screening."""
        choices, seen = self._choices, self._seen
        integrals, is_dear = choices.integrals, choices.is_dear and weights.is_cpu
        if not is_dear or seen.needs_exact_curvature:
            gradient = self._gradient[..., self._entries]
            excess = integrals.hessian(self._entries, weights > _NOTHING if is_dear else None)
            return excess + gradient[..., None] * gradient[..., None, :]
        logs = integrals.logs
        if len(self.slopes.slope) < len(logs):
            return None
        if seen.anchor is not None and seen.anchor[0].shape == logs.shape:
            distance = (weights * (logs - seen.anchor[0]).square()).sum()
            # A Hessian from nearby can be wrong in a weak direction, which shows only in the pace.
            seen.n_steps_from_anchor += 1
            near = _NEAR if seen.n_steps_from_anchor < _PATIENCE else _NEAR / 100
            if bool(distance < near**2 * weights.sum()):
                return seen.anchor[1]
        seen.n_steps_from_anchor = 0
        seen.anchor = logs, integrals.rough_excess(self._entries, weights > _SLIGHT)
        return seen.anchor[1]
