"""The term for the choices under a family of shocks with parameters, given any wages seen.

A chosen cell's log probability is f(c), where c holds its choice values and the family's inputs.
With the gradient G and the Hessian H of f, and the slopes J = ∂c/∂θ,

    ∂f/∂θ = Jᵀ G      ∂²f/∂θ∂θᵀ = Jᵀ H J + G · ∂²c/∂θ∂θᵀ

The values are linear in θ as the design has them, and the inputs are exact. H costs a gradient for
each entry of c. Where that is dear, H + G Gᵀ, which has the mean 0, is taken from a point nearby.
"""

import math
from collections.abc import Iterator
from functools import cached_property

import torch
from torch import Tensor

from ddc_torch.likelihood.observed.counts import ChoiceCounts
from ddc_torch.likelihood.observed.seen_choices import SeenChoices
from ddc_torch.likelihood.terms.choices import ChoiceSlopes, ChoiceTerm, SlopedChoices
from ddc_torch.likelihood.terms.outcome_derivatives import LOG_FLOOR
from ddc_torch.shocks.family import Choices, Inputs
from ddc_torch.support.device_transfers import sent
from ddc_torch.support.torch_modes import in_any_transform, tracked

_CHUNK = 2**18
"""Cells are taken in pieces whose work has about so many entries."""
_DEAR = 2**17
"""A Hessian with more work than this is not computed at every point."""
_SHORT = 0.02
"""It is first computed after a step of less squared length, in standard errors of a parameter."""
_NEAR = 0.15
"""Points are near if a typical log probability differs by less."""
_SLIGHT = 1e-4
"""A dear Hessian leaves out the cells that have less weight in a type."""


class FamilyChoices(ChoiceTerm):
    """The choices at given values and θ. A cell that no row chose has the log density 0."""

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
        return self._on_cells(self._logs).view_as(self.values)

    @cached_property
    def log_ccp(self) -> Tensor:
        return self.family.log_ccp(self.values, 1)

    @property
    def is_dear(self) -> bool:
        work = self.family.work_at_data() * (self.values.shape[1] + len(self.seen.inputs.entries))
        return len(self.values) * len(self.seen.cell) * work > _DEAR

    def of_types(self, types: Tensor | slice | list[int]) -> "FamilyChoices":
        return FamilyChoices(self.values[types], self.seen, self.counts, self.theta[types])

    def sloped(self, slopes: ChoiceSlopes) -> SlopedChoices:
        return _SlopedFamily(self, slopes)

    @cached_property
    def _points(self) -> Tensor:
        """Each seen cell's values, numbers and means, (types, cells, entries)."""
        site, family = self.seen.site, self.family
        assert family.numbers is not None
        parts = [self.values.index_select(2, site), family.numbers[..., None]]
        parts += [] if family.means is None else [family.means.index_select(2, site)]
        return torch.cat([part.expand(len(self.values), -1, len(site)) for part in parts], 1).mT

    @cached_property
    def _logs(self) -> Tensor:
        """The seen cells' log probabilities, (types, cells). They are NaN at an invalid θ."""
        if tracked(self._points) or in_any_transform() or "_gradient" not in vars(self):
            logs = self._collected(self._log_chosen(*piece) for piece in self._pieces())
        else:
            logs = self._gradient[0]
        return logs.clamp_min(LOG_FLOOR).where(self._valid[:, None], torch.nan)

    @cached_property
    @torch.inference_mode(False)
    @torch.enable_grad()
    def _gradient(self) -> tuple[Tensor, Tensor]:
        """The log probabilities, with G, (types, cells, entries)."""
        logs, gradients = [], []
        for points, choices in self._pieces():
            points = points.detach().clone().requires_grad_()
            logs.append(self._log_chosen(points, choices))
            gradients.append(torch.autograd.grad(logs[-1].sum(), points)[0])
        return self._collected(log.detach() for log in logs), self._collected(iter(gradients))

    @torch.inference_mode(False)
    @torch.enable_grad()
    def _hessian(self, entries: Tensor, wanted: Tensor | None) -> Tensor:
        """Return H in these entries, (types, cells, ·, ·). It is 0 in cells that are not wanted."""
        (n_types, n_cells, _), count = self._points.shape, len(entries)
        total = self._points.new_zeros(n_types * n_cells, count, count)
        table = torch.arange(len(total), device=total.device).view(n_types, n_cells)
        for cells, choices in self.seen.groups:
            size = max(1, _CHUNK // (count * choices.effort * self.family.work_at_data()))
            places = (
                table[:, cells].flatten() if wanted is None else table[:, cells][wanted[:, cells]]
            )
            for some in places.split(size) if len(places) else ():
                # Each entry has a copy of the point, so that two passes give all of H.
                copies = some.repeat_interleave(count)
                points = self._points[copies // n_cells, copies % n_cells].detach().requires_grad_()
                logs = self._log_chosen(points, choices.taking(copies % n_cells - cells.start))
                (gradient,) = torch.autograd.grad(logs.sum(), points, create_graph=True)
                trace = gradient[:, entries].view(-1, count, count).diagonal(dim1=1, dim2=2).sum()
                (rows,) = torch.autograd.grad(trace, points)
                total[some] = rows[:, entries].view(-1, count, count)
        return total.unflatten(0, (n_types, n_cells))

    def _pieces(self) -> Iterator[tuple[Tensor, Choices]]:
        """Yield the points of all types in some cells, (types × cells, entries), with choices."""
        points, n_types = self._points, len(self.values)
        most = _CHUNK * (1 if points.is_cpu else 64) // (n_types * self.family.work_at_data())
        for cells, choices in self.seen.groups:
            size = max(1, most // choices.effort)
            rows = torch.arange(cells.stop - cells.start, device=points.device)
            for some, part in zip(rows.split(size), points[:, cells].split(size, 1), strict=True):
                yield part.flatten(0, 1), choices.taking(some.repeat(n_types))

    def _collected(self, pieces: Iterator[Tensor]) -> Tensor:
        return torch.cat([piece.unflatten(0, (len(self.values), -1)) for piece in pieces], 1)

    def _log_chosen(self, points: Tensor, choices: Choices) -> Tensor:
        first, count = self.values.shape[1], len(self.seen.inputs.table.entry_names)
        return self.family.log_chosen(
            Inputs(*points.tensor_split([first, first + count], 1)), choices
        )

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
        self._gradient = choices._gradient[1]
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
        hessian = self._choices._hessian(self._entries, None)[..., : self.values.shape[1] - 1]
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
        """Return H + G Gᵀ, here or nearby. It is None while a dear search is far from its end."""
        choices, seen = self._choices, self._seen
        logs, gradient = choices._logs, self._gradient[..., self._entries]
        is_dear = choices.is_dear and not seen.needs_exact_curvature

        def distance(other: Tensor | None) -> float:
            if other is None or other.shape != logs.shape:
                return math.inf
            return float((weights * (logs - other).square()).sum())

        if is_dear:
            if len(self.slopes.slope) < len(logs):
                return None  # Types that share one design are only being screened.
            known, anchor = self.slopes.remembered, seen.anchor
            latest, known["latest"] = known.get("latest"), logs
            if anchor is not None and distance(anchor[0]) < _NEAR**2 * float(weights.sum()):
                return anchor[1]
            if not distance(latest) < _SHORT * len(self.slopes.slope[0]):
                return None
        excess = gradient[..., None] * gradient[..., None, :]
        wanted = weights > _SLIGHT if choices.is_dear and logs.is_cpu else None
        excess += choices._hessian(self._entries, wanted)
        excess = excess if wanted is None else excess.mul_(wanted[..., None, None])
        if is_dear:
            seen.anchor = logs, excess
        return excess
