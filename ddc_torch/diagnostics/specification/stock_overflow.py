"""A stock that has room in every period of a life cycle, but not for its level after the last."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ddc_torch.diagnostics.evidence import Evidence
from ddc_torch.errors import DDCWarning, ModelError
from ddc_torch.models.structure import Structure
from ddc_torch.parts.endogenous_moves import distinct
from ddc_torch.parts.states.grid import StateSpace
from ddc_torch.parts.utility.flow_utility import Domain
from ddc_torch.parts.utility.formula_arguments import Parameters
from ddc_torch.support.finding import Finding


def check(evidence: Evidence) -> Iterator[Finding]:
    """Look for such stocks from the panel's states. A final value makes the utility nonlinear."""
    fit = evidence.fit
    if not evidence.model.is_linear:
        panel = fit.problem.panel
        seen = panel.state[torch.from_numpy(~panel.unseen_states)]
        yield from short_stocks(evidence.model, fit.state.theta, seen)


def short_stocks(model: Structure, theta: Tensor, seen: Tensor) -> Iterator[Finding]:
    """Yield each, as reached from the states `seen`. A cap that binds earlier is taken as meant."""
    if (after := model.dynamics.after) is None:
        return
    moves, space = model.declaration.moves(), model.space
    last = space.listing(space.by_period(space.codes())[-1])
    suspects = {name for name in moves.overflowing(last) if _cut_matters(model, after, theta, name)}
    codes = distinct(space.codes()[seen.cpu().numpy() // space.shape[1]])
    *earlier, final = space.by_period(codes)
    reached = final[:0]
    for entering in earlier:
        if suspects and len(reached := distinct(np.concatenate([reached, entering]))):
            suspects -= moves.overflowing(space.listing(reached))
            reached = moves.successors(space.listing(reached))
    if not suspects or not len(reached := distinct(np.concatenate([reached, final]))):
        return
    suspects &= moves.overflowing(space.listing(reached))
    tops = {
        stock: space.axis(name).size - 1
        for stock in space.per_player
        for player in range(space.n_players)
        if (name := space.name_for(stock, player)) in suspects
    }
    for name, top in tops.items():
        message = (
            f"A stock is too short for final_value. {name!r} can pass {top} after the last period, "
            f"but final_value then reads {top}, so the last gain is lost. Give it more levels. If "
            f"that cap is meant, write x[{name!r}].clamp(max={top}) in final_value."
        )
        yield Finding("stock_overflow", DDCWarning, message, {"variable": name, "top": top})


def _cut_matters(model: Structure, after: StateSpace, theta: Tensor, name: str) -> bool:
    """Return whether one level beyond the top would have another final value."""
    final_value, named = model.declaration.final_value, Parameters(model.names, theta)
    assert final_value is not None
    states, size = torch.arange(after.size, device="cpu"), after.axis(name).size
    states = states[after.position(name, states) == size - 1]

    def at(level: int) -> list[Tensor]:
        exact = {name: torch.full_like(states, level, dtype=torch.float64)}
        domain = Domain(after, model.actions, model.dynamics.profiles, None, states, exact)
        return [
            domain.evaluate(lambda x, _: final_value(named, x), player, "final_value", len(theta))
            for player in range(model.n_players)
        ]

    try:
        return not all(map(torch.equal, at(size - 1), at(size)))
    except ModelError:
        # It looks the level up in a table that ends at the top.
        return False
