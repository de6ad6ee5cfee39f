"""What the state after a life cycle's last period is worth, as a term of the flow utility."""

import torch
from torch import Tensor, nn

from ddc_torch.parts.declaration import Declaration
from ddc_torch.parts.utility.flow_utility import Domain, UndefinedUtility
from ddc_torch.parts.utility.formula_arguments import Parameters
from ddc_torch.process.discounted_transition import DiscountedTransition
from ddc_torch.process.discounting import discounted
from ddc_torch.process.dynamics import Dynamics
from ddc_torch.support.device_transfers import check_or_defer
from ddc_torch.support.torch_modes import underlying


def final_values(
    declared: Declaration, dynamics: Dynamics, theta: Parameters, n_types: int
) -> Tensor:
    """Evaluate `final_value` on the states after the last period, (types, players, L, Z)."""
    worth = declared.final_value
    assert dynamics.after and worth is not None
    domain = Domain(dynamics.after, declared.actions, dynamics.profiles)
    values = [
        domain.evaluate(lambda x, _: worth(theta, x), player, "final_value", n_types)[:, 0]
        for player in range(declared.n_players)
    ]
    return torch.stack([each.expand(-1, *dynamics.after.shape) for each in values], 1)


def final_term(
    declared: Declaration, motion: DiscountedTransition, theta: Parameters, n_types: int
) -> Tensor:
    """Return β·E[final value | x, profile] in the last period, and 0 before it."""
    dynamics = motion.dynamics
    assert dynamics.after
    values = final_values(declared, dynamics, theta, n_types)
    if not check_or_defer(values.isfinite()):
        bad = ~underlying(values).isfinite().reshape(-1, dynamics.after.size)
        state = dynamics.after.describe(int(bad.any(0).nonzero()[0]), numbered=False)
        raise UndefinedUtility(
            f"final_value is not finite in {state}. Make it finite in every state that can "
            "follow the last period, or bound the parameters to where it is."
        )
    expected = discounted(motion.discounting.choosing, dynamics.closing.expect(values))
    expected = expected.expand(-1, -1, -1, *dynamics.closing.shape)
    return nn.functional.pad(expected, (0, 0, dynamics.shape[0] - expected.shape[-2], 0))
