"""An equation's level and slopes on the grid, read at the observations as a `Design`.

    v(θ) = u(θ) + C·Y      ∂v/∂θ = ∂u/∂θ + C·∂Y/∂θ + (∂C/∂θ)·Y

u is the flow utility, Y the equation's unknown, and C its map to continuation values, such as β E.
The first column of `y` holds Y's *level*, and the others hold its *slopes* ∂Y/∂θ.
"""

import math
from functools import partial

import torch
from torch import Tensor

from ddc_torch.equations import VALUATION, Beliefs
from ddc_torch.equations.base import Equation
from ddc_torch.equations.policy_valuation import acting_alone
from ddc_torch.likelihood import Design, Sample, choice_values
from ddc_torch.likelihood.terms.first_state import FirstState
from ddc_torch.models import Model
from ddc_torch.models.twin import has_many_slopes
from ddc_torch.process.ergodic.distribution import LongRun
from ddc_torch.process.slope_sweep import SlopeSweep
from ddc_torch.solvers import Solution
from ddc_torch.solvers.maps import column_groups
from ddc_torch.support.workspace import contiguous, copy, into, joined, room

_MOST_READ = 2**24
_RESOLVED = 1e-9
"""A share of the slopes' sum of squares. Single precision's error is about 1e-14 of it."""


def static_design(sample: Sample, beliefs: Beliefs, theta: Tensor) -> Design:
    """Return the design of the flow utility alone, as if β were 0."""
    level = choice_values(sample.sites, theta, beliefs.flow, theta.new_zeros(()))
    slope = _by_parameter(
        _flow_slopes(sample, beliefs, theta), beliefs.model.flow.loading, beliefs.model
    )
    return Design(theta, level, slope.expand(len(theta), -1, -1, -1))


def build_design(
    sample: Sample,
    equation: Equation,
    beliefs: Beliefs,
    theta: Tensor,
    y: Tensor,
    forced_by: Tensor | None = None,
    rough: bool = False,
) -> Design:
    """Return the design that the equation's level and slopes `y` give at θ.

    The slopes in β and in transitions may have been `forced_by` an earlier level. In a life cycle,
    `y` may be the level alone, and the slopes are then swept, perhaps `rough`.
    """
    if y.shape[1] == 1:
        level = site_values(sample, equation, beliefs, theta, y)
        slope = slopes_at_sites(sample, beliefs.model, beliefs.normalised, theta, rough)
        return Design(theta, level, slope)
    model, beliefs = beliefs.model, beliefs.at(theta)
    count = column_groups(y, growth=1 if model.n_players == 1 else model.n_actions)
    if model.has_horizon:
        # The work goes a period at a time, and so stays in the cache. Only memory limits it.
        read = y.numel() * model.n_actions * sample.sites.n_levels // model.space.shape[0]
        count = min(count, 1 + read // _MOST_READ)
    elif math.prod(sample.sites.cell_shape) > y.shape[2] and model.n_players == 1:
        # The result is larger than any of the work on the grid, and groups would have to be joined.
        count = 1
    groups = y.tensor_split(count, 1) if count > 1 else [y]
    picked = joined([equation.read_at(sample.sites, beliefs, group) for group in groups], 1)
    slope = _by_parameter(picked[:, 1:], equation.loading(model), model)
    forcing = y[:, :1] if forced_by is None else forced_by
    slope = with_direct_slopes(slope, sample, equation, beliefs, theta, forcing)
    level = choice_values(sample.sites, theta, beliefs.flow, picked[:, 0], equation.includes_flow)
    return Design(theta, level, slope)


def slopes_at_sites(
    sample: Sample, model: Model, normalised: Tensor, theta: Tensor, rough: bool = False
) -> Tensor:
    """Return a life cycle's slopes at the data, without holding them on the grid.

    The policy's `normalised` values may be those of a longer life than the model's. Slopes that
    only guide a step may be `rough`: if there are many, single precision is then tried first.
    """
    early, slopes = normalised[..., : model.space.shape[0], :], []
    for policy, row in zip(early.split(1), theta.split(1), strict=True):
        sweep = partial(_swept, sample, Beliefs(model, policy, row), row)
        slope = sweep(torch.float32) if rough and has_many_slopes(model) and row.is_cpu else None
        resolved = slope is not None and _outlasts_rounding(sample, slope[0])
        slopes.append(slope if slope is not None and resolved else sweep(torch.float64))
    return joined(slopes)


def _swept(sample: Sample, beliefs: Beliefs, theta: Tensor, dtype: torch.dtype) -> Tensor:
    model, sites = beliefs.model, sample.sites
    level = VALUATION.values(beliefs, theta, 0.0) if model.motion_columns else theta
    terms = [term[0, 0] for term in (*beliefs.flow_slopes(theta), *beliefs.motion_slopes(level))]
    ccp, acting = beliefs.ccp[0, 0].to(dtype), acting_alone(model, len(terms))
    sweep = SlopeSweep(beliefs.dynamics, beliefs.discounting.valuing, ccp, terms, acting)
    later = sweep.at(sites.level) if ccp.shape[2] == 1 else sites.pick(sweep.early(sites.n_levels))
    picked = copy(later, theta.dtype)
    slope = _by_parameter(picked[None, :, None], model.loading, model)
    return with_direct_slopes(slope, sample, VALUATION, beliefs, theta, level)


def _outlasts_rounding(sample: Sample, slope: Tensor) -> bool:
    """Say whether every combination of one type's slopes is far more than single precision's error.

    It is not where features are nearly collinear, as a year and its square are.
    """
    gram, sizes = spread(sample, slope), torch.linalg.vector_norm(slope, dim=(1, 2)).square()
    factor = torch.linalg.cholesky_ex(gram - _RESOLVED * sizes.diag())
    return bool(sizes.isfinite().all() and factor.info == 0)


def with_direct_slopes(
    slope: Tensor,
    sample: Sample,
    equation: Equation,
    beliefs: Beliefs,
    theta: Tensor,
    level: Tensor,
) -> Tensor:
    """Add to a design's `slope` what θ does to the choice values while Y is held at `level`."""
    model = beliefs.model
    if not equation.includes_flow or sample.sites.exact_flow is not None:
        flow = _flow_slopes(sample, beliefs, theta)
        if equation.includes_flow:
            flow = flow - _at_sites(sample, beliefs.flow_slopes(theta))
        slope = into(torch.add, slope, _by_parameter(flow, model.flow.loading, model))
    if model.motion_columns and not equation.includes_flow:
        levels = sample.sites.n_levels if model.n_players == 1 else None
        direct = _at_sites(sample, beliefs.future_slopes(level, levels))
        slope[:, [*model.motion_columns]] += direct.transpose(2, 3).flatten(3)
    return contiguous(slope)


def site_values(
    sample: Sample, equation: Equation, beliefs: Beliefs, theta: Tensor, level: Tensor
) -> Tensor:
    """Return the choice values from the level alone, (types, actions, players × sites)."""
    picked = equation.read_at(sample.sites, beliefs.at(theta), level)[:, 0]
    return choice_values(sample.sites, theta, beliefs.flow, picked, equation.includes_flow)


def first_state_term(
    sample: Sample,
    equation: Equation,
    beliefs: Beliefs,
    theta: Tensor,
    y: Tensor,
    ergodic: LongRun,
    tol: float,
) -> tuple[FirstState, Solution]:
    """Return the first state's term as it moves with θ, and the solve that gave its slopes.

    `ergodic` is the ergodic distribution under the `beliefs`, and `y` the equation's solution.
    """
    changes = equation.log_ccp_slopes(beliefs, theta, y)
    slopes = ergodic.log_slopes(changes, tol, beliefs.motion.tangents)
    return FirstState.around(sample.first, theta, ergodic.mass, slopes.value), slopes


def spread(sample: Sample, slope: Tensor) -> Tensor:
    """Return the cross products of one type's slopes, centred over the available actions."""
    allowed = sample.sites.allowed
    counted = slope.new_ones(slope.shape[1], 1) if allowed is None else allowed.to(slope.dtype)
    centred = into(torch.mul, slope, counted)
    centred = centred.addcmul_(centred.sum(1, keepdim=True).div_(counted.sum(0)), counted, value=-1)
    return centred.flatten(1) @ centred.flatten(1).T


def _flow_slopes(sample: Sample, beliefs: Beliefs, theta: Tensor) -> Tensor:
    """Return the flow utility's slopes at the sites, (types, slots, players, actions, sites)."""
    if (exact := sample.sites.exact_flow) is None:
        return _at_sites(sample, beliefs.flow_slopes(theta))
    terms = [term[..., 0, :].expand(-1, -1, -1, sample.sites.size) for term in exact.slopes(theta)]
    return torch.stack(terms, 1, out=room((len(terms[0]), len(terms), *terms[0].shape[1:]), *terms))


def _at_sites(sample: Sample, terms: list[Tensor]) -> Tensor:
    return torch.stack(torch.broadcast_tensors(*map(sample.sites.pick, terms)), 1)


def _by_parameter(slots: Tensor, loading: Tensor, model: Model) -> Tensor:
    """Arrange (types, slots, players, actions, sites) by parameter, as `Design.slope` is."""
    if len(loading) == 1 and slots.shape[1] == len(model.names) and not model.motion_columns:
        return slots[:, :, 0]
    return torch.einsum("mcjas,jcd->mdajs", slots, loading).flatten(3).contiguous()
