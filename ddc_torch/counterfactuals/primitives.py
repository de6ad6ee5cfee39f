"""The rules under which one type lives in a period, and how θ moves them.

A *direction* is a matrix (columns, d) of changes to one type's θ in the baseline.
"""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property

import torch
from torch import Tensor

from ddc_torch.counterfactuals.change import Change
from ddc_torch.process.decision_problem import DecisionProblem
from ddc_torch.process.discounting import Discounting
from ddc_torch.process.dynamics import Dynamics
from ddc_torch.process.policy import Policy
from ddc_torch.support.torch_modes import tracked


class Primitives:
    """Its `game` also holds a single agent's payoffs, transition, β and choice sets."""

    _standing: Sequence[Tensor] = ()

    def __init__(self, change: Change, kind: int, baseline: Tensor) -> None:
        self.change, self.model, self.theta = change, change.model, change.theta(kind, baseline)
        model, self.motion = self.model, self.model.motion(self.theta)
        self.beta = float(self.motion.beta) if model.estimates_beta else model.beta
        self._standing = [] if change.standing is None else [change.standing[kind, None]]
        terms = [*model.flow(self.theta), *self.added]
        self.game = DecisionProblem(
            terms, self.motion.dynamics, Discounting(self.beta), model.shocks, model.allowed
        )

    @cached_property
    def added(self) -> list[Tensor]:
        """The payoffs beside the model's own utility."""
        return [*([self.change.added(self.theta)] if self.change.added else []), *self._standing]

    def added_payoff(self, by_profile: bool) -> Tensor:
        """The sum of the `added` payoffs, (1, players, own actions or profiles, L, Z)."""
        profiles, shape = self.model.dynamics.profiles, self.model.space.shape
        players = torch.arange(len(profiles), device=profiles.device)[:, None]
        terms = [term.expand(-1, len(profiles), -1, *shape) for term in self.added]
        if by_profile:
            own_width = self.model.n_actions
            terms = [t[:, players, profiles] if t.shape[2] == own_width else t for t in terms]
        return sum(terms[1:], terms[0])

    def own(self, direction: Tensor) -> Tensor:
        """In this model's parameters. One that was given a new value stays at it."""
        return direction @ self.change.follows

    def moved(self, direction: Tensor, policy: Policy, later: Tensor) -> Tensor:
        """The change of u + β E V while V and the rivals' `policy` are held.

        `later` is V, (1, 1, players, L, Z). The result is (1, columns, players, actions, L, Z).
        """
        direction, model = self.own(direction), self.model
        weights = [*(model.flow.loading @ direction.T).permute(1, 2, 0)]
        terms, read = (
            [*self._flow_slopes],
            [*self.change.added.columns] if self.change.added else [],
        )
        if any(in_use(direction[:, k]) for k in model.motion_columns):
            terms += [term[:, 0] for term in self.motion.slopes(later)]
            read += model.motion_columns
        weights += [direction[:, k, None] for k in read]
        total = later.new_zeros(1, len(direction), *policy.log_ccp.shape[1:])
        for weight, term in zip(weights, terms, strict=True):
            if columns := in_use(weight):
                own = policy.expected_flow(term)
            for column in columns:
                total[:, column].addcmul_(weight[column, :, None, None, None], own)
        return total

    def tangents(self, direction: Tensor) -> list[tuple[Tensor, Dynamics]]:
        """The transition's derivatives that count, each with its weight in the columns."""
        own: Mapping[int, Dynamics] = self.motion.tangents
        weights = self.own(direction).T
        return [(weights[k], moving) for k, moving in own.items() if in_use(weights[k])]

    @cached_property
    def _flow_slopes(self) -> list[Tensor]:
        with torch.no_grad():
            added: Iterable[Tensor] = (
                self.change.added.slopes(self.theta) if self.change.added else ()
            )
            return [*self.model.flow.slopes(self.theta), *added]


def in_use(weights: Tensor) -> list[int]:
    """The columns, which come first, that are not zero. An adjoint pass needs them all."""
    if tracked(weights):
        return [*range(len(weights))]
    found: list[int] = weights.reshape(len(weights), -1).any(1).nonzero()[:, 0].tolist()
    return found
