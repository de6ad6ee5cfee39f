"""What the outer step asks of a fixed-point equation Y = G(θ, Y, P), at choice probabilities P.

Y has the shape (types, columns, n). Its first column is the *level*, Y at the current θ. Further
columns are its *slopes*, the derivatives in θ. For linear utility, level + slopes·Δθ is the paper's
θ-free system W_P + W·θ, centred at the current θ so that errors in the slopes multiply only Δθ.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from ddc_torch.equations.beliefs import Beliefs
from ddc_torch.errors import OptionError
from ddc_torch.likelihood import ObservationIndex
from ddc_torch.likelihood.observed.sites import picked
from ddc_torch.models import Model
from ddc_torch.process.discounting import discounted
from ddc_torch.solvers import AffineMap, FixedPointMap, solve_linear
from ddc_torch.support import workspace
from ddc_torch.support.workspace import into


@dataclass(frozen=True)
class System:
    """An equation at given θ and P: its map G, and the derivative of that in θ."""

    map: FixedPointMap
    forcing: Callable[[Tensor], Tensor]
    """The derivative ∂G/∂θ as a function of the level, (types, slopes, n)."""

    def solved_level(self, start: Tensor, tol: float) -> Tensor:
        """Solve an affine map for its level, which the slopes in β and in a transition need."""
        assert isinstance(self.map, AffineMap)
        return solve_linear(self.map.linear, self.map.offset, start.contiguous(), tol).value

    def with_slopes(self, level: Tensor) -> AffineMap:
        """Return one linear system for the level and the slopes together."""
        if not isinstance(self.map, AffineMap):
            raise OptionError("Only an equation whose map is an AffineMap can carry its slopes.")
        offset = workspace.joined([self.map.offset, self.forcing(level)], 1)
        return AffineMap(self.map.linear, offset, self.map.contraction)


class Equation(ABC):
    """A way to get the values from θ and P. A subclass sets `name`, and writes `system`."""

    name: ClassVar[str]
    affine: ClassVar[bool] = False
    """Whether `system` gives an `AffineMap`."""
    includes_flow: ClassVar[bool] = False
    """Whether `read` gives whole choice values, and not just their continuation part."""
    sets_beliefs: ClassVar[bool] = False
    """Whether the level holds the very choice values that P must follow from."""
    follows_motion: ClassVar[bool] = False
    """Whether `system` uses `beliefs.at(theta)`, and its forcing has the `motion_slopes`."""

    @property
    def carries_slopes(self) -> bool:
        """Whether the slopes are warm-started unknowns, so that q changes only the time.

        Otherwise they are the derivative of the q steps, and q is part of the estimator.
        """
        return False

    def contracts(self, model: Model) -> bool:
        """Say whether G is a contraction in Y for this model."""
        return True

    def objection(self, model: Model) -> str | None:
        """Return the reason why the equation does not hold for this model, if there is one."""
        return None

    @abstractmethod
    def system(self, beliefs: Beliefs, theta: Tensor, level: Tensor) -> System:
        """Return the equation at θ. Some equations linearise at the last iterate's `level`."""

    def start(self, beliefs: Beliefs, theta: Tensor) -> Tensor:
        """Return a level from which to solve. By default Y is a value function."""
        return theta.new_zeros(len(theta), 1, beliefs.n_players * beliefs.model.n_states)

    def read(self, beliefs: Beliefs, y: Tensor) -> Tensor:
        """Return Y's part of the choice values, (types, columns, players, actions, L or 1, Z)."""
        return beliefs.continuation(y)

    def read_at(self, sites: ObservationIndex, beliefs: Beliefs, y: Tensor) -> Tensor:
        """Return `read` at the observed states, without computing later periods than theirs."""
        if type(self).read is not Equation.read:
            return sites.pick(self.read(beliefs, y))
        rivals, beta = beliefs.rivals, beliefs.discounting.choosing
        expected = beliefs.expected(y, None if rivals.exist else sites.n_levels)
        if not rivals.exist and expected.shape[-2:].numel() < sites.size:
            return sites.pick(rivals.mean(expected, beta))
        if (
            not (rivals.exist and rivals.follows_players)
            or expected.shape[-2] > 1
            or sites.thinned is None
        ):
            return discounted(beta, sites.pick(rivals.mean(expected)))
        levels, places = sites.thinned
        return discounted(beta, picked(rivals.at_levels(levels).mean(expected).flatten(-2), places))

    def loading(self, model: Model) -> Tensor:
        """Return which parameter each player's part of a slope is in, (players, slopes, d)."""
        return model.loading

    def choice_values(self, beliefs: Beliefs, theta: Tensor, level: Tensor) -> Tensor:
        """Return the choice values that a level gives, (types, players, actions, L, Z)."""
        values = self.read(beliefs.at(theta), level)[:, 0]
        return values if self.includes_flow else into(torch.add, values, beliefs.flow(theta))

    def shifted(self, model: Model, y: Tensor, change: Tensor) -> Tensor:
        """Return the level after a `change` of θ, to first order."""
        return self._along(model, y, change).add_(y[:, :1])

    def shifted_under(self, beliefs: Beliefs, y: Tensor, change: Tensor) -> Tensor:
        """Do as `shifted` does, and shift alike any expectation of y that the beliefs have kept."""
        level = self.shifted(beliefs.model, y, change)
        if (kept := beliefs.kept(y)) is not None:
            moved = self.shifted(beliefs.model, kept.flatten(2), change)
            beliefs.keep(level, moved.unflatten(2, kept.shape[2:]))
        return level

    def log_ccp_slopes(self, beliefs: Beliefs, theta: Tensor, y: Tensor) -> Iterator[Tensor]:
        """Yield ∂ log P / ∂θ on the whole grid, one parameter at a time."""
        model, utility, beliefs = beliefs.model, beliefs.model.flow, beliefs.at(theta)
        flows = [] if self.includes_flow else beliefs.flow_slopes(theta)
        direct = [] if self.includes_flow else beliefs.future_slopes(y[:, :1])
        moving = dict(zip(model.motion_columns, direct, strict=False))
        of_shocks = beliefs.log_ccp_slopes()
        plain = self.loading(model).shape[:2] == (1, theta.shape[1]) and not model.motion_columns
        for k, unit in enumerate(torch.eye(theta.shape[1], dtype=theta.dtype, device=theta.device)):
            slope = y[:, 1 + k, None] if plain else self._along(model, y, unit.expand_as(theta))
            values = self.read(beliefs, slope)[:, 0]
            for slot in sorted({s for _, s, named in utility.entries if named == k and flows}):
                weight = utility.loading[:, slot, k, None, None, None]
                values = into(torch.addcmul, values, flows[slot], weight)
            values = values + moving[k] if k in moving else values
            change = beliefs.log_odds_change(beliefs.split_change(values[:, None])[1])[:, 0]
            yield change + of_shocks[k] if k in of_shocks else change

    def _along(self, model: Model, y: Tensor, change: Tensor) -> Tensor:
        weights = (self.loading(model) @ change.T).permute(2, 0, 1)
        slopes = y[:, 1:].unflatten(-1, (model.n_players, -1))
        players = range(model.n_players)
        moved = [workspace.product(weights[:, None, j], slopes[:, :, j]) for j in players]
        return workspace.joined(moved, -1)
