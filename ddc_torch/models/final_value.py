"""What the state after a life cycle's last period is worth, as a term of the utility."""

import torch
from torch import Tensor, nn

from ddc_torch.parts.declaration import Declaration
from ddc_torch.parts.utility.flow_utility import Domain, UndefinedUtility
from ddc_torch.parts.utility.formula_arguments import Parameters
from ddc_torch.process.discounted_transition import DiscountedTransition, discounted
from ddc_torch.process.dynamics import Dynamics
from ddc_torch.process.life_cycle import LifeCycle
from ddc_torch.support.device_transfers import holds
from ddc_torch.support.torch_modes import underlying


def final_worth(
    declared: Declaration, dynamics: Dynamics, named: Parameters, n_types: int
) -> Tensor:
    """(types, players, L, Z) on the states that follow the last period."""
    worth = declared.final_value
    assert isinstance(dynamics, LifeCycle) and dynamics.after and worth is not None
    domain = Domain(dynamics.after, declared.actions, dynamics.profiles)
    values = [
        domain.evaluate(lambda x, _: worth(named, x), player, "final_value", n_types)[:, 0]
        for player in range(declared.n_players)
    ]
    return torch.stack([each.expand(-1, *dynamics.after.shape) for each in values], 1)


def final_term(
    declared: Declaration, motion: DiscountedTransition, named: Parameters, n_types: int
) -> Tensor:
    """β E[final value | x, profile] in the last period, and 0 before it."""
    dynamics = motion.dynamics
    assert isinstance(dynamics, LifeCycle) and dynamics.after
    values = final_worth(declared, dynamics, named, n_types)
    if not holds(values.isfinite()):
        bad = ~underlying(values).isfinite().reshape(-1, dynamics.after.size)
        state = dynamics.after.describe(int(bad.any(0).nonzero()[0]), numbered=False)
        raise UndefinedUtility(
            f"final_value is not finite in {state}. Make it finite in every state that can "
            "follow the last period, or bound the parameters to where it is."
        )
    expected = discounted(motion.beta, dynamics.closing.expect(values))
    expected = expected.expand(-1, -1, -1, *dynamics.closing.shape)
    return nn.functional.pad(expected, (0, 0, dynamics.shape[0] - expected.shape[-2], 0))
