"""The log probability f(c) of each seen choice under each type, with its derivatives in c.

A *point* c holds a cell's choice values, and then the family's numbers and means. G is the gradient
of f, and H its Hessian. The *excess* H + G Gᵀ is what outer products leave out.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ddc_torch.likelihood.observed.seen_choices import SeenChoices
from ddc_torch.shocks.family import Choices, Family, Inputs
from ddc_torch.support.torch_modes import in_any_transform, tracked

_CHUNK = 2**18
"""Cells are taken in pieces whose work has about so many entries."""
_STEP = 1e-3
"""The length of a difference of gradients, in each entry's own units."""


@dataclass(frozen=True)
class ChoiceIntegrals:
    """The `points` of all types in the `seen` cells, (types, cells, entries), under a `family`."""

    points: Tensor
    seen: SeenChoices
    family: Family

    @cached_property
    def logs(self) -> Tensor:
        """The log probabilities, (types, cells)."""
        if "_with_gradient" in vars(self) and not (tracked(self.points) or in_any_transform()):
            return self._with_gradient[0]
        return self._collected([self._log(self.family, *piece) for piece in self._pieces()])

    @property
    def gradient(self) -> Tensor:
        """G, (types, cells, entries)."""
        return self._with_gradient[1]

    @torch.inference_mode(False)
    @torch.enable_grad()
    def hessian(self, entries: Tensor, wanted: Tensor | None = None) -> Tensor:
        """Return H in these entries, (types, cells, ·, ·). It is 0 in cells that are not wanted."""
        count = len(entries)
        total = self.points.new_zeros(*self.points.shape[:2], count, count)
        for places, points, choices in self._some(wanted, count):
            # Each entry has a copy of the point, so that two passes give all of H.
            copies = torch.arange(len(points), device=points.device).repeat_interleave(count)
            points = points[copies].requires_grad_()
            logs = self._log(self.family, points, choices.taking(copies))
            (gradient,) = torch.autograd.grad(logs.sum(), points, create_graph=True)
            trace = gradient[:, entries].view(-1, count, count).diagonal(dim1=1, dim2=2).sum()
            (rows,) = torch.autograd.grad(trace, points)
            total.flatten(0, 1)[places] = rows[:, entries].view(-1, count, count)
        return total

    def rough_excess(self, entries: Tensor, wanted: Tensor | None) -> Tensor:
        """Return the excess likewise, from differences of G with fewer points, to guide a step."""
        family, n_actions = self.family.for_twin(), len(self.family.setting.actions)
        assert family.numbers is not None
        units = torch.ones_like(self.points[0, 0])
        units[:n_actions] = family.typical_size(n_actions)
        units[n_actions:][: family.numbers.shape[1]] = family.units(family.numbers).amin(0)
        total = self.points.new_zeros(*self.points.shape[:2], len(entries), len(entries))
        for places, points, choices in self._some(wanted, len(entries)):
            gradient = self._differentiated(family, points, choices)[1][:, entries]
            # Such as another action's error of measurement moves nothing.
            moving = gradient.any(0).nonzero()[:, 0]
            steps = (_STEP * units).diag()[entries[moving]]
            copies = torch.arange(len(points), device=points.device).repeat(len(moving))
            moved = (points + steps[:, None]).flatten(0, 1)
            ahead = self._differentiated(family, moved, choices.taking(copies))[1][:, entries]
            hessian = gradient.new_zeros(len(entries), *gradient.shape)
            hessian[moving] = (ahead.view(-1, *gradient.shape) - gradient) / steps.sum(1)[
                :, None, None
            ]
            hessian = (hessian.transpose(0, 1) + hessian.movedim(0, 2)) / 2
            total.flatten(0, 1)[places] = hessian + gradient[:, None] * gradient[..., None]
        return total

    @cached_property
    def _with_gradient(self) -> tuple[Tensor, Tensor]:
        parts = [self._differentiated(self.family, *piece) for piece in self._pieces()]
        return self._collected([log for log, _ in parts]), self._collected([g for _, g in parts])

    @torch.inference_mode(False)
    @torch.enable_grad()
    def _differentiated(
        self, family: Family, points: Tensor, choices: Choices
    ) -> tuple[Tensor, Tensor]:
        logs = self._log(family, points := points.detach().clone().requires_grad_(), choices)
        return logs.detach(), torch.autograd.grad(logs.sum(), points)[0]

    def _log(self, family: Family, points: Tensor, choices: Choices) -> Tensor:
        first, count = len(family.setting.actions), len(family.setting.zeros)
        return family.log_chosen(Inputs(*points.tensor_split([first, first + count], 1)), choices)

    def _pieces(self) -> Iterator[tuple[Tensor, Choices]]:
        """Yield the points of all types in some cells, (types × cells, entries), with choices."""
        for cells, choices in self.seen.groups:
            size = self._size(choices, len(self.points))
            rows = torch.arange(cells.stop - cells.start, device=self.points.device).split(size)
            for some, part in zip(rows, self.points[:, cells].split(size, 1), strict=True):
                yield part.flatten(0, 1), choices.taking(some.repeat(len(self.points)))

    def _collected(self, pieces: list[Tensor]) -> Tensor:
        return torch.cat([piece.unflatten(0, (len(self.points), -1)) for piece in pieces], 1)

    def _some(self, wanted: Tensor | None, copies: int) -> Iterator[tuple[Tensor, Tensor, Choices]]:
        """Yield some wanted places among the flat (types, cells), with their points and choices."""
        n_types, n_cells, _ = self.points.shape
        table = torch.arange(n_types * n_cells, device=self.points.device).view(n_types, n_cells)
        for cells, choices in self.seen.groups:
            places = (
                table[:, cells].flatten() if wanted is None else table[:, cells][wanted[:, cells]]
            )
            for some in places.split(self._size(choices, copies)) if len(places) else ():
                points = self.points.detach()[some // n_cells, some % n_cells]
                yield some, points, choices.taking(some % n_cells - cells.start)

    def _size(self, choices: Choices, copies: int) -> int:
        """Return how many cells make a piece, if each is evaluated in so many copies."""
        work = copies * choices.effort * self.family.work_at_data()
        return max(1, _CHUNK * (1 if self.points.is_cpu else 64) // work)
