"""The look-up through which the likelihood sees the grid: only at the points observed.

A site is a visited state. Where the data lie between grid points, each row is its own site, the
utility is evaluated at the observed values, and the continuation value is interpolated.
"""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Protocol

import torch
from torch import Tensor

from ddc_torch.errors import PanelError
from ddc_torch.models.checks import require_float64
from ddc_torch.models.shares import covariate_matrix
from ddc_torch.models.space import StateSpace
from ddc_torch.models.utility import Utility

if TYPE_CHECKING:
    from ddc_torch.models.base import Model


class Observations(Protocol):
    """What a model reads of a `Panel`."""

    @property
    def unit(self) -> Tensor: ...
    @property
    def state(self) -> Tensor: ...
    @property
    def action(self) -> Tensor: ...
    @property
    def first_rows(self) -> Tensor: ...
    @property
    def exact(self) -> Mapping[str, Tensor]: ...
    @property
    def covariates(self) -> Mapping[str, Tensor]: ...
    @property
    def grid(self) -> str | None: ...
    def column(self, role: str) -> str: ...
    def locate(self, bad: Tensor) -> tuple[int, str]: ...


class Sites:
    """A panel's rows placed on a model's grid. Building it checks the one against the other."""

    def __init__(self, model: "Model", panel: Observations) -> None:
        require_float64(model.theta)
        _check_ranges(model, panel)
        device, space = model.origin.device, model.space
        state = panel.state.to(device)
        self.shape = space.shape
        self.exact_flow: Utility | None = None
        """The utility at the observed values, if those are off the grid."""
        self._weights: Tensor | None = None
        if panel.exact:
            self.states, site = state, torch.arange(len(state), device=device)
            self._corners, self._weights = _simplex(space, state, panel.exact)
            self.exact_flow = model.flow_at(state, panel.exact)
        else:
            self.states, site = _distinct(state, space.size)
            self._corners = (self.states % space.shape[1])[None]
        self.level = self.states // space.shape[1]
        self.size = len(self.states)
        self._known_places: dict[tuple[int, int], tuple[Tensor, ...]] = {}

        players = torch.arange(model.n_players, device=device)
        self.cell = (panel.action.to(device) * model.n_players + players) * self.size + site[
            :, None
        ]
        """Each choice's place in the flattened (actions, players, sites), (rows, players)."""
        self.allowed: Tensor | None = None
        """(actions, players × sites)"""
        if model.allowed is not None:
            allowed = model.allowed.expand(-1, -1, *space.shape).flatten(2)[..., self.states]
            self.allowed = allowed.transpose(0, 1).flatten(1)
            _check_available(model, panel, self.allowed.flatten()[self.cell].cpu())
        self.first_states = state[panel.first_rows.to(device)]
        self.covariates = covariate_matrix(model, panel.covariates, len(self.first_states))
        """A constant beside the covariates of type, (units, 1 + covariates)."""

    def pick(self, term: Tensor) -> Tensor:
        """From (..., L or 1, Z or 1) to (..., sites)."""
        flat, (first, *rest) = term.flatten(-2), self._places(*term.shape[-2:])

        def gather(index: Tensor) -> Tensor:
            return flat.gather(-1, index.expand(*flat.shape[:-1], -1))

        if self._weights is None or term.shape[-1] == 1:
            return gather(first)
        total = self._weights[0] * gather(first)
        for corner, weight in zip(rest, self._weights[1:], strict=True):
            total = total.addcmul(weight, gather(corner))
        return total

    def _places(self, n_l: int, n_z: int) -> tuple[Tensor, ...]:
        """Each corner's place in a flattened term of this shape."""
        if (n_l, n_z) not in self._known_places:
            places = self.level % n_l * n_z + self._corners % n_z
            self._known_places[n_l, n_z] = places.unbind()
        return self._known_places[n_l, n_z]


def _distinct(state: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """`torch.unique` with the inverse, without its sort."""
    visited = torch.bincount(state, minlength=size) > 0
    return visited.nonzero()[:, 0], (visited.cumsum(0) - 1)[state]


def _simplex(
    space: StateSpace, state: Tensor, exact: Mapping[str, Tensor]
) -> tuple[Tensor, Tensor]:
    """Corners in z and weights, each (variables + 1, rows), of Kuhn's triangulation.

    It is exact for linear functions, also beyond the grid, and needs k + 1 corners for k
    variables where multilinear interpolation needs 2^k.
    """
    base, fractions, strides = state % space.shape[1], [], []
    for name, observed in exact.items():
        grid, stride = space.axis(name).values.to(state.device), space.stride(name)
        if len(grid) == 1:
            continue
        value = observed.to(state.device).contiguous()
        below = (torch.searchsorted(grid, value) - 1).clamp(0, len(grid) - 2)
        base = base + (below - space.position(name, state)) * stride
        fractions.append((value - grid[below]) / (grid[below + 1] - grid[below]))
        strides.append(stride)
    one = torch.ones(1, len(state), dtype=torch.float64, device=state.device)
    if not strides:
        return base[None], one
    fraction, order = torch.stack(fractions).sort(dim=0, descending=True, stable=True)
    corners = torch.cat([base[None], base + state.new_tensor(strides)[order].cumsum(0)])
    return corners, -torch.cat([one, fraction, 0 * one]).diff(dim=0)


def _check_ranges(model: "Model", panel: Observations) -> None:
    if not hasattr(panel, "first_rows"):
        raise PanelError(
            f"expected a Panel, not {type(panel).__name__}. Build one with Panel.from_frame."
        )
    require_match(model, panel)
    if panel.exact and model.n_players > 1:
        raise PanelError("a game's states must lie on the grid. Declare them without interpolate.")
    for bad, what, rest in range_faults(model, panel):
        raise PanelError(f"{what} in {panel.locate(bad)[1]}{rest}")


def require_players(model: "Model", count: int) -> None:
    """Refuse another number of action columns than the model has players."""
    if count != model.n_players:
        raise PanelError(
            f"the panel has {count} action column(s), but the model has {model.n_players} "
            "player(s). Give one action column for each player."
        )


def require_match(model: "Model", panel: Observations) -> None:
    """Refuse a panel that was made for other players or another grid."""
    require_players(model, panel.action.shape[1])
    if panel.grid not in (None, model.space.signature):
        raise PanelError(
            "the panel's states were numbered on another grid than this model's. Build it again "
            "with Panel.from_frame(..., model=model)."
        )


def range_faults(model: "Model", panel: Observations) -> Iterator[tuple[Tensor, str, str]]:
    """Rows with a state or action that the model lacks, and the message around their place."""
    columns = [("state", panel.state, model.n_states, "states", "Enlarge the grid, or cap")]
    columns += [
        (f"action {player}", values, model.n_actions, "actions", "Add the action, or recode")
        for player, values in enumerate(panel.action.T)
    ]
    for role, values, count, kind, remedy in columns:
        lowest, highest = values.aminmax()
        if int(lowest) < 0 or int(highest) >= count:
            bad = (values < 0) | (values >= count)
            what = f"column {panel.column(role)!r} is {int(values[bad][0])}"
            yield bad, what, f", but the model has {kind} 0 to {count - 1}. {remedy} the column."


def _check_available(model: "Model", panel: Observations, allowed: Tensor) -> None:
    for player, fine in enumerate(allowed.T):
        if not bool(fine.all()):
            row, place = panel.locate(~fine)
            raise PanelError(
                f"column {panel.column(f'action {player}')!r} has action "
                f"{model.actions[int(panel.action[row, player])]!r} in {place}, but that action is "
                f"unavailable in {model.space.describe(int(panel.state[row]))}. Correct the data, "
                "or make the action available."
            )
