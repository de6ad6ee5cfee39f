"""The second derivative of a single agent's choice values in θ, against the residuals r.

The values are v = u + β E V with V = S(v), and W = ∂V/∂θ. Let λ be the mass of states that r leads
to, which solves the transposed equation of W, and m = r + λ P that of the choices. Then

    ⟨r, ∂²v/∂θ²⟩ = Σ_x λ Σ_a (∂P_a/∂θ)(∂v_a/∂θ)ᵀ + ⟨m, ∂²(u + β E V)/∂θ²⟩ + C + Cᵀ,

where V is held in the second term, and C = ⟨m, ∂(β E)/∂θ · W⟩. For the logit the first term is the
covariance of ∂v/∂θ over the actions. It is the only one if u is linear and β E is known. No term
needs a solve or a finite difference.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from ddc_torch.equations import Beliefs
from ddc_torch.likelihood import ObservationIndex
from ddc_torch.models import Model
from ddc_torch.parts.utility.flow_utility import NonlinearUtility
from ddc_torch.process.discounting import discounted
from ddc_torch.process.layout import on_grid, remove_level_, weigh
from ddc_torch.support import workspace
from ddc_torch.support.workspace import into

_ENTRIES = 2**20


def agent_curvature(
    beliefs: Beliefs,
    sites: ObservationIndex,
    theta: Tensor,
    y: Tensor,
    residual: Tensor,
    multiplier: Tensor,
) -> Tensor | None:
    """Return that derivative, (types, d, d), or None if autograd has no finite one.

    `y` holds V and W, and `multiplier` is λ.
    """
    model, dynamics = beliefs.model, beliefs.dynamics
    # Without the solver's error in its sums, λ is blind to what relative values leave out.
    weights = remove_level_(on_grid(multiplier.clone(), dynamics), dynamics, relative=True)
    weights = on_grid(weights, dynamics)
    total = _of_choices(beliefs, theta, y, weights)
    if model.has_linear_values:
        return total
    later, residual = beliefs.ccp * weights, residual[:, None]
    with torch.enable_grad():
        origin = torch.zeros_like(later, requires_grad=True)
        mass = torch.autograd.grad((sites.pick(origin) * residual).sum(), origin)[0].add_(later)
    if model.motion_columns:
        total += _of_motion(model, theta, y, mass)
    if isinstance(sites.exact_flow, NonlinearUtility):
        # Off the grid, the observed period's utility is taken at the observed values.
        total += sites.exact_flow.hessian(theta, residual.unsqueeze(-2))
    if not model.is_linear:
        total += model.formula().hessian(theta, mass if sites.exact_flow is None else later)
    return total if bool(total.isfinite().all()) else None


def swept_slopes(beliefs: Beliefs, theta: Tensor, level: Tensor) -> Tensor:
    """Return a life cycle's V and W = Σ_a P_a ∂v_a/∂θ. No other array has their size."""
    y = level.new_zeros(len(level), 1 + beliefs.model.loading.shape[1], level.shape[2])
    y[:, :1] = level
    slopes = on_grid(y[:, 1:], beliefs.dynamics)[:, :, 0]
    for some, changes in _value_slopes(beliefs, theta, y):
        slopes[..., some, :] = weigh(beliefs.ccp[..., some, :], changes)
    return y


def _of_choices(beliefs: Beliefs, theta: Tensor, y: Tensor, weights: Tensor) -> Tensor:
    """Return Σ_x λ Σ_a (∂P_a/∂θ)(∂v_a/∂θ)ᵀ, where λ are the `weights`."""
    loading = beliefs.model.loading[0]
    total = theta.new_zeros(len(theta), len(loading), len(loading))
    for some, changes in _value_slopes(beliefs, theta, y):
        ccp = beliefs.ccp[..., some, :]
        changes -= weigh(ccp, changes).unsqueeze(2)
        of_log_ccp = beliefs.shocks.log_odds_map(beliefs.normalised[..., some, :], -3)(changes)
        weighted = into(torch.mul, of_log_ccp, ccp * weights[..., some, :])
        total.baddbmm_(weighted.flatten(2), changes.flatten(2).mT)
    return loading.T @ total @ loading


def _value_slopes(beliefs: Beliefs, theta: Tensor, y: Tensor) -> Iterator[tuple[slice, Tensor]]:
    """Yield ∂v/∂θ for a few levels at a time, as (types, slopes, actions, levels, Z).

    A life cycle goes backward, so the caller may fill in each period's W before it is read.
    """
    dynamics, beta = beliefs.dynamics, beliefs.discounting.choosing
    direct = [*beliefs.flow_slopes(theta), *beliefs.motion_slopes(y[:, :1])]
    slopes = dynamics.by_period(on_grid(y[:, 1:], dynamics))
    step = max(1, _ENTRIES // (len(direct) * beliefs.ccp[..., 0, :].numel()))
    for period, rows in reversed([*enumerate(dynamics.period_rows())]):
        stage, following = dynamics.stage(period), slopes[dynamics.following(period)]
        ahead = [stage.expect(discounted(beta, slope))[:, 0] for slope in following.split(1, 1)]
        for first in range(rows.start, rows.stop, step):
            some = slice(first, min(first + step, rows.stop))
            within = slice(some.start - rows.start, some.stop - rows.start)
            shape = (len(theta), len(direct), *beliefs.ccp[..., some, :].shape[2:])
            changes = workspace.empty(shape, theta)
            for change, now, later in zip(changes.split(1, 1), direct, ahead, strict=True):
                torch.add(_levels(now, some).expand_as(change), _levels(later, within), out=change)
            yield some, changes
        del ahead  # Otherwise two periods' would be in memory together.


def _levels(term: Tensor, some: slice) -> Tensor:
    return term if term.shape[-2] == 1 else term[..., some, :]


@torch.enable_grad()
def _of_motion(model: Model, theta: Tensor, y: Tensor, mass: Tensor) -> Tensor:
    """Return ⟨m, ∂²(β E V)/∂θ²⟩ + C + Cᵀ. One backward pass gives a parameter's row of both."""
    point, values = theta.clone().requires_grad_(), y[:, :1].clone().requires_grad_()
    motion = model.motion(point)
    expected = motion.dynamics.expect(on_grid(values, motion.dynamics))[:, 0]
    later = discounted(motion.discounting.choosing, expected)
    total = (later * mass.sum_to_size(later.shape)).sum()
    (gradient,) = torch.autograd.grad(total, point, create_graph=True, materialize_grads=True)
    held, loading = theta.new_zeros(*theta.shape, theta.shape[1]), model.loading[0]
    cross = torch.zeros_like(held)
    for k in model.motion_columns if gradient.requires_grad else ():
        held[:, k], arrivals = torch.autograd.grad(
            gradient[:, k].sum(), (point, values), retain_graph=True, materialize_grads=True
        )
        cross[:, k] = (y[:, 1:] @ arrivals.mT)[..., 0] @ loading
    return held + cross + cross.mT
