"""The Euler equation of Aguirregabiria and Magesan, in differences ṽ from a reference action r:

    ṽ(x, a) = u(x, a) − u(x, r) + β (E_a − E_r)[u(x', r) + S(ṽ(x', ·))].

S is the surplus of the shocks, and E_a the expectation after action a. The equation holds under
finite dependence: taking r erases the effect of the action before it, (F_a − F_r) F_r = 0.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ddc_torch.equations.base import Equation, System
from ddc_torch.equations.beliefs import Beliefs
from ddc_torch.errors import OptionError
from ddc_torch.models import Model
from ddc_torch.parts.utility.flow_utility import UndefinedUtility
from ddc_torch.process.discounting import per_type
from ddc_torch.process.layout import Precisions, weigh
from ddc_torch.solvers import FixedPointMap, Linear

_NO_FINITE_DEPENDENCE = (
    "the transition has no finite dependence: no action that is always available makes the "
    "state two periods ahead independent of today's action"
)


def reference_action(model: Model) -> int | None:
    """Return an action that gives one-period finite dependence, if the transition has one."""
    shape, theta, rng = model.space.shape, model.origin[None], np.random.default_rng(0)
    dynamics = model.dynamics
    if model.motion_columns:
        # Estimated transitions may agree at their first values, and nowhere else.
        with suppress(UndefinedUtility):
            jitter = theta.new_tensor(1e-3 * rng.random(theta.shape))
            dynamics = model.motion(model.constraints.apply(theta + jitter)).dynamics
    expect = dynamics.expect
    # A linear map that is not zero is almost surely not zero on a random vector.
    probe = torch.from_numpy(rng.standard_normal(shape)).to(model.origin)
    for action, ahead in enumerate(expect(probe)):
        if model.allowed is not None and not bool(model.allowed[:, action].all()):
            continue
        both = expect(ahead.expand(shape).contiguous())
        difference = both - both[action]
        if model.allowed is not None:
            difference = difference * model.allowed[0]
        if float(difference.abs().max()) < 1e-11:
            return action
    return None


class _EulerMap(FixedPointMap):
    def __init__(self, beliefs: Beliefs, flow: Tensor) -> None:
        model, self.beliefs, self.flow = beliefs.model, beliefs, flow
        reference = reference_action(model)
        if reference is None:
            raise OptionError(f"The Euler equation does not hold: {_NO_FINITE_DEPENDENCE}.")
        self.model, self.reference = model, reference
        self.grid = (model.n_actions, *model.space.shape)
        self.offset = self.payoff_part(flow)

    def ahead(self, values: Tensor) -> Tensor:
        """Return β (E_a − E_r) values for each action a."""
        expected, beta = self.beliefs.dynamics.expect(values), self.beliefs.discounting.choosing
        return self._less_reference(expected).mul_(per_type(beta, expected))

    def motion_part(self, y: Tensor) -> list[Tensor]:
        """Return the derivatives in β, the transitions and the shocks, each (types, 1, n)."""
        best = self.beliefs.shocks.surplus(self._masked(y), -3)
        moved = self.beliefs.future_slopes((best + self.flow[:, :, self.reference]).flatten(2))
        terms = dict(zip(self.model.motion_columns, map(self._less_reference, moved), strict=True))
        for column, gain in self.beliefs.surplus_slopes().items():
            terms[column] = terms[column] + self.ahead(gain[:, :, 0])
        return [term.expand(-1, -1, *self.grid).flatten(2) for term in terms.values()]

    def _masked(self, y: Tensor) -> Tensor:
        return self.model.masked(y.unflatten(-1, self.grid))

    def _less_reference(self, terms: Tensor) -> Tensor:
        return terms - terms.narrow(-3, self.reference, 1)

    def payoff_part(self, flow: Tensor) -> Tensor:
        """Return the equation's terms in u, from a flow (types, columns, actions, L, Z)."""
        flow = flow.expand(-1, -1, *self.grid)
        base = flow[:, :, self.reference]
        return (flow - base[:, :, None]).add_(self.ahead(base.contiguous()))

    def __call__(self, y: Tensor) -> Tensor:
        return (self.offset + self.ahead(self.beliefs.shocks.surplus(self._masked(y), -3))).flatten(
            2
        )

    def jacobian(self, y: Tensor) -> Linear:
        ccp = Precisions(self.beliefs.shocks.ccp(self._masked(y), -3))

        def product(change: Tensor) -> Tensor:
            mean = weigh(ccp.like(change), change.unflatten(-1, self.grid))
            return self.ahead(mean).expand(-1, -1, *self.grid).contiguous().flatten(2)

        return product


@dataclass(frozen=True)
class Euler(Equation):
    """The Euler equation, for an agent with a renewal action or with only a lagged action."""

    name = "euler"
    includes_flow = True
    follows_motion = True

    def objection(self, model: Model) -> str | None:
        if model.is_game:
            return "it is for single agents, and rivals' reactions break finite dependence"
        if model.has_horizon:
            return "it is for an infinite horizon"
        return _NO_FINITE_DEPENDENCE if reference_action(model) is None else None

    def system(self, beliefs: Beliefs, theta: Tensor, level: Tensor) -> System:
        problem = _EulerMap(beliefs.at(theta), beliefs.flow(theta))

        def forcing(y: Tensor) -> Tensor:
            slopes = torch.cat(torch.broadcast_tensors(*beliefs.flow_slopes(theta)), 1)
            if not beliefs.model.motion_columns:
                return problem.payoff_part(slopes).flatten(2).expand(len(y), -1, -1).contiguous()
            of_flow = problem.payoff_part(slopes.expand(len(y), -1, -1, -1, -1)).flatten(2)
            return torch.cat([of_flow, *problem.motion_part(y)], 1)

        return System(problem, forcing)

    def start(self, beliefs: Beliefs, theta: Tensor) -> Tensor:
        return theta.new_zeros(len(theta), 1, beliefs.n_actions * beliefs.model.n_states)

    def read(self, beliefs: Beliefs, y: Tensor) -> Tensor:
        return y.unflatten(-1, beliefs.log_ccp.shape[1:])
