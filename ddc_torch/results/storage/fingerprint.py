"""A few numbers that tell whether two models are the same.

Each is a sum over players, action profiles and states with fixed irregular weights, so it depends
on the model and the numbering of its states, but not on how the engine lays them out.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ddc_torch.data.panel import Panel
from ddc_torch.likelihood import Sample
from ddc_torch.models import Model
from ddc_torch.models.formula_probes import continuous_probes, mean_wages, shock_values
from ddc_torch.parts.first_probabilities import entries_table
from ddc_torch.parts.utility.flow_utility import Utility
from ddc_torch.process.ergodic.moments import with_mixing_points

_OFF_GRID_ROWS = 200
_TOLERANCE = 1e-8
_TOLERANCE_IN_FLOAT32 = 1e-5
"""Another processor rounds a network's outputs otherwise."""


def outline(model: Model) -> dict[str, Any]:
    """Return the names and the sizes that a saved model must share with the one given."""
    return {
        "parameters": list(model.names),
        "actions": list(model.actions),
        "players": model.n_players,
        "state variables": [[a.name, list(a.labels or ()) or a.size] for a in model.space.axes],
        "type covariates": list(model.type_covariates),
    }


@torch.no_grad()
def probes(model: Model, panel: Panel) -> dict[str, np.ndarray]:
    """Return weighted sums beside their scales, (2, ·), for each part of the model."""
    shape, theta = model.space.shape, model.theta.detach()
    values = irregular_weights(model.n_states, 0, theta).view(shape)
    allowed = theta.new_ones(1, model.n_actions, 1, 1) if model.allowed is None else model.allowed

    def of_vector(vector: Tensor) -> Tensor:
        return torch.stack([vector @ irregular_weights(len(vector), 0, theta), vector.norm()])

    sums_of = {f"grid of {a.name!r}": of_vector(a.values.to(theta)) for a in model.space.axes}
    motion = model.motion(theta)
    values = values.expand(len(theta) if motion.dynamics.by_type else 1, *shape)
    # A cloud's expectation rests on draws that may differ elsewhere, so its laws stand for it.
    dynamics = motion.dynamics if model.cloud is None else with_mixing_points(motion.dynamics)
    sums_of["transition"] = _sums(dynamics.expect(values)[:, None], model, shape)
    for part, probe in continuous_probes(model).items():
        sums_of[part] = of_vector(probe.flatten().to(theta))
    if model.estimates_beta:
        sums_of["discount factor"] = torch.stack([motion.beta, torch.ones_like(motion.beta)])
    for probe in shock_values(model):
        sums_of["shocks"] = torch.stack([probe, 1 + probe.abs()])
    if wages := mean_wages(model, theta):
        by_wage = (
            _sums(mean.expand(-1, -1, model.n_actions, -1, -1), model, shape) for mean in wages
        )
        sums_of["mean log wages"] = torch.cat([*by_wage], 1)
    extended = model.declaration.laws() or model.outcome_names or model.space.hidden
    for term in Sample(model, panel).direct_terms(theta) if extended else ():
        weights = irregular_weights(term.log_density.shape[1], 0, theta)
        weighted = term.log_density.clamp_min(-1e6) * weights
        sums_of.setdefault("outcomes or moves", theta.new_zeros(2, len(theta)))
        sums_of["outcomes or moves"] += torch.stack([weighted.sum(1), weighted.norm(dim=1)])
    if (misreport := model.declaration.misreport) is not None:
        law = entries_table(misreport)
        entries = law(law.inputs(theta, model.names)).flatten().to(theta)
        sums_of["probabilities of misreports"] = of_vector(entries)
    if model.space.levels is not None:
        sums_of["reachable states"] = of_vector(model.space.levels.to(theta) % 1009)
    if model.firms is not None:
        sums_of["potential entrants"] = of_vector(theta.new_tensor([model.firms.entrants]))
    sums_of["available actions"] = _sums(allowed[None].to(theta), model, shape)
    sums_of |= _utility(model.flow, model, shape, "")
    if panel.exact:
        states = panel.state[:_OFF_GRID_ROWS].to(theta.device)
        exact = {name: observed[:_OFF_GRID_ROWS] for name, observed in panel.exact.items()}
        sums_of |= _utility(model.flow_at(states, exact), model, (1, len(states)), " off the grid")
    return {part: sums.reshape(2, -1).cpu().numpy() for part, sums in sums_of.items()}


def first_difference(saved: dict[str, np.ndarray], model: Model, panel: Panel) -> str | None:
    """Return the part in which the model differs from the saved probes, if there is one."""
    present = probes(model, panel)
    coarse = any(p.dtype != torch.float64 for p in model.parameters())
    tolerance = _TOLERANCE_IN_FLOAT32 if coarse else _TOLERANCE
    for part, (sums, scale) in saved.items():
        if part not in present or present[part][0].shape != sums.shape:
            return part
        if not (np.abs(present[part][0] - sums) <= tolerance * scale).all():
            return part
    optional = ("probabilities of misreports", "outcomes or moves", "shocks", "basis")
    return next((part for part in optional if part in present and part not in saved), None)


def _utility(flow: Utility, model: Model, shape: tuple[int, int], where: str) -> dict[str, Tensor]:
    theta = model.theta.detach()
    by_slot = [_sums(term, model, shape).expand(-1, len(theta), -1) for term in flow.slopes(theta)]
    slopes = torch.einsum("skmj,jsd->dkmj", torch.stack(by_slot), flow.loading)
    terms = {f"utility's term in {n!r}{where}": s for n, s in zip(model.names, slopes, strict=True)}
    level = torch.stack([_sums(term, model, shape) for term in flow(theta)]).sum(0)
    return terms | {f"utility{where}": level}


def _sums(term: Tensor, model: Model, shape: tuple[int, int]) -> Tensor:
    """Reduce (types, players, actions or profiles, L or 1, Z or 1) to (2, types, players)."""
    profiles = model.dynamics.profiles
    term = term.expand(-1, model.n_players, -1, -1, -1)
    results = []
    for power in (1, 2):
        total = term if power == 1 else term.square()
        for salt, size in ((1, shape[1]), (2, shape[0])):
            weights = irregular_weights(size, salt, term) ** power
            total = total @ (weights if total.shape[-1] == size else weights.sum()[None])
        if total.shape[-1] < profiles.shape[1]:
            total = total.gather(-1, profiles.expand(len(total), -1, -1))
        results.append(total @ irregular_weights(total.shape[-1], 3, term) ** power)
    return torch.stack([results[0], results[1].sqrt()])


def irregular_weights(size: int, salt: int, like: Tensor) -> Tensor:
    """Return numbers of size 0.5 to 1.5 and either sign, by arithmetic that never changes."""
    mixed = (np.arange(size, dtype=np.uint64) * 4 + salt + 1) * np.uint64(0x9E3779B97F4A7C15)
    mixed = (mixed ^ (mixed >> 29)) * np.uint64(0xBF58476D1CE4E5B9)
    centred = (mixed >> 12) / 2.0**51 - 1
    return torch.from_numpy(centred + np.copysign(0.5, centred)).to(like)
