"""The warning for an exit that was written as an absorbing state, not as a terminal action."""

import torch

from ddc_torch.errors import DDCWarning, warn
from ddc_torch.models.structure import Structure
from ddc_torch.process.ergodic.moments import with_mixing_points


@torch.no_grad()
def warn_of_exit(model: Structure) -> None:
    """Warn of states that pay nothing for ever, but in which the agent still has a choice."""
    if model.linear_utility is None or model.is_game or model.known_beta == 0:
        return
    everywhere = model.origin.new_ones(1, 1, 1, 1).bool()
    allowed = everywhere if model.allowed is None else model.allowed
    allowed = allowed[0].expand(model.n_actions, -1, -1)
    idle = allowed.sum(0) > 1
    for feature in sorted(model.linear_utility.slopes(model.origin), key=torch.Tensor.numel):
        if not (idle := idle & ~((feature[0, 0] != 0) & allowed).any(0)).any():
            return
    idle, dynamics = idle.expand(model.space.shape), model.dynamics
    # The weights of an expectation on scattered points may be negative.
    dynamics = dynamics if model.cloud is None else with_mixing_points(dynamics)

    def leads_to(states: torch.Tensor) -> torch.Tensor:
        return ((dynamics.expect(states.double()) > 0) & allowed).any(0)

    while (leaving := idle & leads_to(~idle)).any():
        idle = idle & ~leaving
    # A last period that happens to pay nothing is no exit, and a terminal action is a true one.
    allowed = allowed & (dynamics.expect(torch.ones_like(idle, dtype=torch.float64)) > 0)
    lasting = idle & leads_to(idle)
    probability = dynamics.expect(lasting.double()).expand(-1, *model.space.shape)
    # Where no choice changes the chance of getting there, the error cancels.
    spread = probability.where(allowed, 0.0).amax(0) - probability.where(allowed, 1.0).amin(0)
    if ((spread > 1e-9) & ~idle).any():
        state = model.space.describe(int(lasting.flatten().nonzero()[0]))
        ending = "until the last period" if dynamics.has_horizon else "for ever"
        warn(
            f"From {state} on, every action pays nothing {ending}. The agent still gets the best "
            "of their shocks there in each period, which makes going there too attractive. If it "
            "is an exit, use terminal=[action], or make just one action available in that state.",
            DDCWarning,
        )
