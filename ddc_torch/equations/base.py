"""What the outer step asks of a fixed-point equation.

Y has the shape (types, columns, n). Its first column is the *level*, Y at the current θ. Further
columns are its *slopes* in θ. For linear utility, level + slopes·Δθ is the paper's θ-free system
W_P + W·θ, centred at the current θ so that errors in the slopes multiply only the small Δθ.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, TypeVar

import torch
from torch import Tensor

from ddc_torch.errors import OptionError
from ddc_torch.likelihood import ObservationIndex
from ddc_torch.likelihood.latent.nodes import picked
from ddc_torch.models import Model
from ddc_torch.process.bellman import continuation, on_grid
from ddc_torch.process.discounted_transition import DiscountedTransition, discounted
from ddc_torch.process.policy import Policy, weigh
from ddc_torch.solvers import AffineMap, FixedPointMap, solve_linear
from ddc_torch.support import workspace
from ddc_torch.support.torch_modes import tracked
from ddc_torch.support.workspace import into

T = TypeVar("T")


class Beliefs(Policy):
    """A model with the choice probabilities P that one outer step holds fixed.

    An estimated β or transition is that of `theta`, or else at its first values.
    """

    def __init__(self, model: Model, log_ccp: Tensor, theta: Tensor | None = None) -> None:
        super().__init__(model.dynamics, log_ccp)
        self.model, self.motion = model, DiscountedTransition(model.beta_tensor, model.dynamics)
        self._last: dict[str, tuple[Tensor, Any]] = {}
        self._last_moves: tuple[Tensor, list[Tensor]] | None = None
        self._theta: Tensor | None = None
        self._latest: Beliefs | None = None
        if theta is not None and model.motion_columns:
            self._move_to(theta)

    @property
    def beta(self) -> float | Tensor:
        """The discount factor, or each type's."""
        return self.motion.beta if self.model.estimates_beta else self.model.beta

    def at(self, theta: Tensor) -> "Beliefs":
        """The same P, with the β and the transitions of this θ."""
        if not self.model.motion_columns:
            return self
        for known in () if tracked(theta) else (self, self._latest):
            if known is not None and known._theta is not None and _same(known._theta, theta):
                return known
        # The latest has computed the most of what depends on P alone.
        other = copy.copy(self._latest or self)
        other._move_to(theta)
        self._latest = other
        return other

    def _move_to(self, theta: Tensor) -> None:
        self.motion, self._latest, self._last_moves = self.model.motion(theta), None, None
        self._last = dict(self._last)
        self.dynamics, self._theta = self.motion.dynamics, theta.clone() if theta.is_cpu else theta

    def motion_slopes(self, level: Tensor, levels: int | None = None) -> list[Tensor]:
        """What β and the transitions add to `flow_slopes`, while the values `level` are held."""
        if not self.model.motion_columns:
            return []
        # An outer step asks twice at one level: for the equation, and for the design.
        reusable = level.is_cpu and not torch.is_grad_enabled()
        if reusable and self._last_moves and torch.equal(self._last_moves[0], level):
            return self._last_moves[1]
        moved = self.motion.slopes(on_grid(level, self.dynamics), levels)
        found = [self.over_rivals(term)[:, 0] for term in moved]
        self._last_moves = (level.clone(), found) if reusable and levels is None else None
        return found

    def flow(self, theta: Tensor) -> Tensor:
        """The utility of each own action, (types, players, actions, L, Z)."""
        linear = self.model.linear_utility

        def terms() -> list[Tensor]:
            # Linear features are averaged over rivals once, whatever θ is.
            return self.model.flow(theta) if linear is None else linear(theta, self._features)

        return self._once("flow", theta, lambda: self.own_flow(terms()))

    def flow_slopes(self, theta: Tensor) -> list[Tensor]:
        """Its derivative in θ, one term for each of the utility's slots."""
        if self.model.is_linear:
            return self._features
        slopes = self.model.flow.slopes
        return self._once("slopes", theta, lambda: [*map(self.expected_flow, slopes(theta))])

    def _once(self, name: str, theta: Tensor, compute: Callable[[], T]) -> T:
        """An outer step asks twice at one θ: for the equation, and for the design."""
        if torch.is_grad_enabled():
            return compute()
        if name not in self._last or not _same(self._last[name][0], theta):
            self._last.pop(name, None)
            self._last[name] = theta.clone() if theta.is_cpu else theta, compute()
        return self._last[name][1]

    def continuation(self, values: Tensor) -> Tensor:
        """β E[values(x') | x, own action], (types, columns, players, actions, L or 1, Z)."""
        return continuation(values, self.dynamics, self.beta, self)

    @cached_property
    def _features(self) -> list[Tensor]:
        with self._tracking():
            return [self.expected_flow(term) for term in self.model.flow.slopes(self.model.theta)]


def _same(known: Tensor, theta: Tensor) -> bool:
    """To compare values on a device would take a read."""
    return torch.equal(known, theta) if theta.is_cpu else known is theta


@dataclass(frozen=True)
class System:
    """An equation at given θ and P."""

    map: FixedPointMap
    forcing: Callable[[Tensor], Tensor]
    """∂G/∂θ at a given level, (types, slopes, n)."""

    def solved_level(self, start: Tensor, tol: float) -> Tensor:
        """Of an affine map. The slopes in β and in a transition are forced by it."""
        assert isinstance(self.map, AffineMap)
        return solve_linear(self.map.linear, self.map.offset, start.contiguous(), tol).value

    def with_slopes(self, level: Tensor) -> AffineMap:
        """One linear system for the level and the slopes together."""
        if not isinstance(self.map, AffineMap):
            raise OptionError("Only an equation whose map is an AffineMap can carry its slopes.")
        offset = workspace.joined([self.map.offset, self.forcing(level)], 1)
        return AffineMap(self.map.linear, offset, self.map.contraction)


class Equation(ABC):
    """A subclass sets `name`, and writes `system`."""

    name: ClassVar[str]
    affine: ClassVar[bool] = False
    """Whether `system` gives an `AffineMap`."""
    includes_flow: ClassVar[bool] = False
    """Whether `read` gives whole choice values, and not just their continuation part."""
    sets_beliefs: ClassVar[bool] = False
    """Whether P must be the logit of the level."""
    follows_motion: ClassVar[bool] = False
    """Whether `system` uses `beliefs.at(theta)`, and its forcing has the `motion_slopes`."""

    @property
    def carries_slopes(self) -> bool:
        """Whether the slopes are warm-started unknowns, so that q changes only the time.

        Otherwise they are the derivative of the q steps, and q is part of the estimator.
        """
        return False

    def contracts(self, model: Model) -> bool:
        """Whether G is a contraction in Y."""
        return True

    def objection(self, model: Model) -> str | None:
        """Why the equation does not hold for this model, if it does not."""
        return None

    @abstractmethod
    def system(self, beliefs: Beliefs, theta: Tensor, level: Tensor) -> System:
        """The equation at θ. `level` is the last iterate, for equations that linearise there."""

    def start(self, beliefs: Beliefs, theta: Tensor) -> Tensor:
        """A level from which to solve. By default Y is a value function."""
        return theta.new_zeros(len(theta), 1, beliefs.n_players * beliefs.model.n_states)

    def read(self, beliefs: Beliefs, y: Tensor) -> Tensor:
        """What Y adds to the choice values, (types, columns, players, actions, L or 1, Z)."""
        return beliefs.continuation(y)

    def read_at(self, sites: ObservationIndex, beliefs: Beliefs, y: Tensor) -> Tensor:
        """`read` at the observations. Later periods than theirs are left out."""
        if type(self).read is not Equation.read:
            return sites.pick(self.read(beliefs, y))
        dynamics, alone = beliefs.dynamics, beliefs.n_players == 1
        expected = dynamics.expect(on_grid(y, dynamics), sites.n_levels if alone else None)
        if alone or expected.shape[-2] > 1 or sites.thinned is None:
            return discounted(beliefs.beta, sites.pick(beliefs.over_rivals(expected)))
        levels, places = sites.thinned
        means = beliefs.at_levels(levels).over_rivals(expected)
        return discounted(beliefs.beta, picked(means.flatten(-2), places))

    def loading(self, model: Model) -> Tensor:
        """Which parameter each player's part of each slope belongs to, (players, slopes, d)."""
        return model.loading

    def choice_values(self, beliefs: Beliefs, theta: Tensor, level: Tensor) -> Tensor:
        """(types, players, actions, L, Z)."""
        values = self.read(beliefs.at(theta), level)[:, 0]
        return values if self.includes_flow else into(torch.add, values, beliefs.flow(theta))

    def shifted(self, model: Model, y: Tensor, change: Tensor) -> Tensor:
        """The level after a `change` of θ, to first order."""
        return self._along(model, y, change).add_(y[:, :1])

    def log_ccp_slopes(self, beliefs: Beliefs, theta: Tensor, y: Tensor) -> Iterator[Tensor]:
        """∂ log P / ∂θ on the whole grid, one parameter at a time."""
        model, utility, beliefs = beliefs.model, beliefs.model.flow, beliefs.at(theta)
        flows = [] if self.includes_flow else beliefs.flow_slopes(theta)
        direct = [] if self.includes_flow else beliefs.motion_slopes(y[:, :1])
        moving = dict(zip(model.motion_columns, direct, strict=False))
        own = self.loading(model).shape[:2] == (1, theta.shape[1]) and not model.motion_columns
        for k, unit in enumerate(torch.eye(theta.shape[1], dtype=theta.dtype, device=theta.device)):
            slope = y[:, 1 + k, None] if own else self._along(model, y, unit.expand_as(theta))
            values = self.read(beliefs, slope)[:, 0]
            for slot in sorted({s for _, s, named in utility.entries if named == k and flows}):
                weight = utility.loading[:, slot, k, None, None, None]
                values = into(torch.addcmul, values, flows[slot], weight)
            values = values + moving[k] if k in moving else values
            yield into(torch.sub, values, weigh(beliefs.ccp, values)[:, :, None])

    def _along(self, model: Model, y: Tensor, change: Tensor) -> Tensor:
        weights = (self.loading(model) @ change.T).permute(2, 0, 1)
        slopes = y[:, 1:].unflatten(-1, (model.n_players, -1))
        players = range(model.n_players)
        moved = [workspace.product(weights[:, None, j], slopes[:, :, j]) for j in players]
        return workspace.joined(moved, -1)
