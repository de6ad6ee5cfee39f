"""An equation's level and slopes on the grid, read at the observations as a `Design`.

    v(θ) = u(θ) + C·Y      ∂v/∂θ = ∂u/∂θ + C·∂Y/∂θ + (∂C/∂θ)·Y

u is the flow utility, Y the equation's unknown, and C its map to continuation values, such as β E.
The first column of `y` holds Y's *level*, and the others hold its *slopes* ∂Y/∂θ.
"""

import torch
from torch import Tensor

from ddc_torch.equations import VALUATION, Beliefs
from ddc_torch.equations.base import Equation
from ddc_torch.equations.policy_valuation import acting_alone
from ddc_torch.likelihood import Design, Sample, choice_values
from ddc_torch.likelihood.terms.first_state import FirstState
from ddc_torch.models import Model
from ddc_torch.process.ergodic.distribution import LongRun
from ddc_torch.process.layout import weigh
from ddc_torch.solvers import Solution
from ddc_torch.solvers.maps import column_groups

_MOST_READ = 2**24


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
) -> Design:
    """Return the design that the equation's level and slopes `y` give at θ.

    The slopes in β and in transitions may have been `forced_by` an earlier level. In a life cycle,
    `y` may be the level alone.
    """
    if y.shape[1] == 1:
        level = site_values(sample, equation, beliefs, theta, y)
        return Design(
            theta, level, slopes_at_sites(sample, beliefs.model, beliefs.normalised, theta)
        )
    model, beliefs = beliefs.model, beliefs.at(theta)
    count = column_groups(y, growth=1 if model.n_players == 1 else model.n_actions)
    if model.has_horizon:
        # The work goes a period at a time, and so stays in the cache. Only memory limits it.
        read = y.numel() * model.n_actions * sample.sites.n_levels // model.space.shape[0]
        count = min(count, 1 + read // _MOST_READ)
    groups = y.tensor_split(count, 1) if count > 1 else [y]
    picked = torch.cat([equation.read_at(sample.sites, beliefs, group) for group in groups], 1)
    slope = _by_parameter(picked[:, 1:], equation.loading(model), model)
    forcing = y[:, :1] if forced_by is None else forced_by
    slope = with_direct_slopes(slope, sample, equation, beliefs, theta, forcing)
    level = choice_values(sample.sites, theta, beliefs.flow, picked[:, 0], equation.includes_flow)
    return Design(theta, level, slope)


def slopes_at_sites(sample: Sample, model: Model, normalised: Tensor, theta: Tensor) -> Tensor:
    """Return a life cycle's slopes at the data, without holding them on the grid.

    The policy's `normalised` values may be those of a longer life than the model's.
    """
    early = normalised[..., : model.space.shape[0], :]
    types = zip(early.split(1), theta.split(1), strict=True)
    return torch.cat([_swept(sample, Beliefs(model, *each), each[1]) for each in types])


def _swept(sample: Sample, beliefs: Beliefs, theta: Tensor) -> Tensor:
    model, dynamics, beta = beliefs.model, beliefs.dynamics, beliefs.discounting.valuing
    level = VALUATION.values(beliefs, theta, 0.0) if model.motion_columns else theta
    terms = [*beliefs.flow_slopes(theta), *beliefs.motion_slopes(level)]
    by_period, seen = [dynamics.by_period(term[0, 0]) for term in terms], []
    acting = acting_alone(model, len(terms))
    later = theta.new_zeros(len(terms), 1, dynamics.shape[1])
    for k, rows in reversed([*enumerate(dynamics.period_rows())]):
        stage, ccp = dynamics.stage(k), beliefs.ccp[0, 0, :, rows]
        means = [
            weigh(ccp, term[k]) if action is None else ccp[action] * term[k][action]
            for term, action in zip(by_period, acting, strict=True)
        ]
        is_seen = rows.start < sample.sites.n_levels
        if is_seen or dynamics.following(k) < 0 or dynamics.shape[1] > 1:
            expected = (beta * stage.expect(later)).expand(-1, *ccp.shape)
            later = torch.stack(means).add_(weigh(ccp, expected))
            seen += [expected] * is_seen
        else:
            ahead = stage.mean(beta * ccp[..., 0], later[..., 0].T)
            later = ahead.T[..., None].add_(torch.stack(means))
    picked = sample.sites.pick(torch.cat(seen[::-1], -2))[None, :, None]
    slope = _by_parameter(picked, model.loading, model)
    return with_direct_slopes(slope, sample, VALUATION, beliefs, theta, level)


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
        slope = slope + _by_parameter(flow, model.flow.loading, model)
    if model.motion_columns and not equation.includes_flow:
        levels = sample.sites.n_levels if model.n_players == 1 else None
        direct = _at_sites(sample, beliefs.motion_slopes(level, levels))
        slope[:, [*model.motion_columns]] += direct.transpose(2, 3).flatten(3)
    return slope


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
    if (allowed := sample.sites.allowed) is None:
        centred = slope - slope.mean(1, keepdim=True)
    else:
        slope = slope * allowed
        centred = (slope - slope.sum(1, keepdim=True) / allowed.sum(0)) * allowed
    return centred.flatten(1) @ centred.flatten(1).T


def _flow_slopes(sample: Sample, beliefs: Beliefs, theta: Tensor) -> Tensor:
    """Return the flow utility's slopes at the sites, (types, slots, players, actions, sites)."""
    if (exact := sample.sites.exact_flow) is None:
        return _at_sites(sample, beliefs.flow_slopes(theta))
    terms = [term[..., 0, :].expand(-1, -1, -1, sample.sites.size) for term in exact.slopes(theta)]
    return torch.stack(terms, 1)


def _at_sites(sample: Sample, terms: list[Tensor]) -> Tensor:
    return torch.stack(torch.broadcast_tensors(*map(sample.sites.pick, terms)), 1)


def _by_parameter(slots: Tensor, loading: Tensor, model: Model) -> Tensor:
    """Arrange (types, slots, players, actions, sites) by parameter, as `Design.slope` is."""
    if len(loading) == 1 and slots.shape[1] == len(model.names) and not model.motion_columns:
        return slots[:, :, 0].contiguous()
    return torch.einsum("mcjas,jcd->mdajs", slots, loading).flatten(3).contiguous()
