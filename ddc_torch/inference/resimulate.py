"""A panel like the observed one, with choices drawn from a solved model."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ddc_torch.data.panel import Panel
from ddc_torch.data.simulate import simulate
from ddc_torch.equations import Bellman
from ddc_torch.equations.solve import ModelSolution
from ddc_torch.errors import OptionError
from ddc_torch.estimation.design import site_values
from ddc_torch.inference.sensitivity import level_at
from ddc_torch.likelihood import Sample
from ddc_torch.likelihood.first_state import STATIONARY
from ddc_torch.likelihood.shares import covariate_matrix
from ddc_torch.parts.states import Controlled


@torch.no_grad()
def resimulate(
    solution: ModelSolution, panel: Panel, initial_state: str, rng: np.random.Generator
) -> Panel:
    """Keep the units, their lengths and covariates, and first states that are conditioned on.

    Where the data lie off the grid, the exogenous variables keep their observed paths.
    """
    model, lengths = solution.model, panel.unit.bincount()
    drawn = simulate(
        solution,
        panel.n_units,
        1 if panel.exact else int(lengths.max()),
        int(rng.integers(2**62)),
        first_states=None if initial_state in STATIONARY else panel.state[panel.first_rows],
        covariates=dict(
            zip(model.type_covariates, covariate_matrix(model, panel).T[1:], strict=True)
        ),
    )
    if panel.exact:
        assert drawn.true_types is not None
        return _along_paths(solution, panel, drawn.true_types, drawn.state, rng)
    kept = drawn.time < lengths[drawn.unit]
    return replace(
        panel, state=drawn.state[kept], action=drawn.action[kept], true_types=drawn.true_types
    )


def _along_paths(
    solution: ModelSolution, panel: Panel, types: Tensor, first: Tensor, rng: np.random.Generator
) -> Panel:
    """Draw a single agent's choices and endogenous states, period by period."""
    model, (n_levels, n_z) = solution.model, solution.model.space.shape
    if any(isinstance(variable, Controlled) for variable in model.declaration.states):
        raise OptionError(
            "A panel with values off the grid can be simulated only if choices do not move them. "
            "Build the panel on the grid, or compare the fits by BIC."
        )
    device, z = model.origin.device, panel.state % n_z
    rows = torch.arange(panel.n_rows, device="cpu")
    theta, beliefs, equation = model.theta.detach(), solution.beliefs, Bellman()
    values = level_at(equation, beliefs, theta, solution.grid_values)
    # Any available action serves for the look-up, which reads the values of all.
    available = model.uniform_policy().log_ccp[0, 0].flatten(1).argmax(0).cpu()
    tables = []
    for level in range(n_levels):
        state = level * n_z + z
        sample = Sample(model, replace(panel, state=state, action=available[state, None]))
        table = site_values(sample, equation, beliefs, theta, values).cpu()
        tables.append(table[types[panel.unit], :, rows])
    shocks = torch.from_numpy(rng.gumbel(size=(panel.n_rows, model.n_actions)))
    best = (torch.stack(tables) + shocks).argmax(-1)

    state, action = torch.empty_like(panel.state), torch.empty_like(panel.action)
    levels, lengths = first // n_z, panel.unit.bincount()
    for period in range(int(lengths.max())):
        units = (lengths > period).nonzero()[:, 0]
        now = panel.first_rows[units] + period
        state[now], action[now, 0] = levels[units] * n_z + z[now], best[levels[units], now]
        post = model.dynamics.post_state(state[now].to(device), action[now].to(device))
        levels[units] = model.dynamics.operator.sample(post, rng).cpu() // n_z
    return replace(panel, state=state, action=action, true_types=types)
