"""The Bellman equation V = S(u + β E V), with the shocks' surplus S and any rivals' P held."""

from dataclasses import dataclass

from torch import Tensor

from ddc_torch.equations.base import Equation, System
from ddc_torch.equations.beliefs import Beliefs
from ddc_torch.equations.policy_valuation import mean_slopes
from ddc_torch.process.bellman import BellmanMap


@dataclass(frozen=True)
class Bellman(Equation):
    """The Bellman equation. At q = ∞ a single agent's estimate is the nested fixed point one."""

    name = "bellman"
    follows_motion = True

    def system(self, beliefs: Beliefs, theta: Tensor, level: Tensor) -> System:
        flow, beliefs = beliefs.model.masked(beliefs.flow(theta)), beliefs.at(theta)
        problem = BellmanMap(
            flow, beliefs.dynamics, beliefs.discounting, beliefs.shocks, beliefs.rivals
        )

        def forcing(y: Tensor) -> Tensor:
            return mean_slopes(beliefs, problem.ccp(y)[:, 0], theta, y)

        return System(problem, forcing)
