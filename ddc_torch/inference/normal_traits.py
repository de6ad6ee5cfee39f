"""What a fit says of its normal traits: loadings of zero, and the error of the quadrature."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import scipy
import torch
from torch import Tensor

from ddc_torch.errors import SizeError, SolverError, silently
from ddc_torch.estimation.hidden_labels import normal_traits
from ddc_torch.estimation.m_step import Curvature
from ddc_torch.estimation.single_run import Fit
from ddc_torch.inference.scores import local_likelihood, local_with_design
from ddc_torch.likelihood.latent.hidden_paths import PathMixture
from ddc_torch.models import Model
from ddc_torch.parts.states.normal_trait import MOST_NODES, NormalTrait

_SMALL, _NEGLIGIBLE = 1e-3, 1e-2
_FINE = np.linspace(-5, 5, 201)
"""The even grid whose sum stands for the integral over a standard normal."""


def may_have_zero_loadings(model: Model, theta: Tensor) -> bool:
    """Say whether it is worth asking for `zero_loadings`, which takes the fit's derivatives."""
    if not normal_traits(model):
        return False
    low, high = model.constraints.limits(theta)
    return bool(((low < high) & _is_small(model, theta)).any())


def _is_small(model: Model, theta: Tensor) -> Tensor:
    """Mark the entries of θ near zero, but for probabilities and β, which are at a bound there."""
    rules = model.constraints
    others = {name for name, (_, high) in rules.domain if high <= 1}.union(*rules.simplexes)
    may_be = theta.new_tensor([name not in others for name in rules.names]).bool()
    return may_be & (theta.abs() < _SMALL)


@torch.no_grad()
def zero_loadings(fit: Fit) -> list[tuple[int, int]]:
    """List the type and the column of each standard deviation whose estimate is zero.

    The likelihood is even in it, so at zero no unit has a score, although there is curvature.
    """
    theta, local = fit.state.theta, local_likelihood(fit)
    moves = local.inverse @ torch.linalg.pinv(local.basis).T @ local.scores
    spread = local.sample.units.weighted(moves.square()).sum(1).view(fit.flat.shape)
    variances, d = local.inverse.diagonal().view(fit.flat.shape), theta.shape[1]
    least = _NEGLIGIBLE**2 * variances[:, :d]
    is_zero = (theta.square() < least) & (spread[:, :d] < 100 * least)
    is_zero &= _is_small(fit.problem.model, theta)
    return [(m, k) for m, k in (is_zero & ~fit.flat[:, :d]).nonzero().tolist()]


@torch.no_grad()
def quadrature_errors(fit: Fit) -> dict[str, Tensor]:
    """Return how far a finer integral over each trait would move θ, in standard errors, (types, d).

    That is one Newton step along the change in the total score.
    """
    changes = _by_splines(fit) if isinstance(fit.mixture, PathMixture) else _by_more_nodes(fit)
    local, d, errors = local_likelihood(fit), fit.state.theta.shape[1], {}
    for name, change in changes.items():
        step = local.inverse @ change.flatten() / local.errors.clamp_min(1e-300)
        errors[name] = step.view_as(change)[:, :d]
    return errors


def more_nodes(size: int) -> int:
    """Return the number of nodes to try after this one."""
    return min(2 * size - 1, MOST_NODES)


def _by_more_nodes(fit: Fit) -> dict[str, Tensor]:
    """Return the changes of the score in θ and the logits, from models with more nodes."""
    problem, state = fit.problem, fit.state
    if problem.model.is_game:
        return {}  # On other nodes it might be solved for another equilibrium.
    space, panel, changes = problem.model.space, problem.panel, {}
    seen = {a.name: space.position(a.name, panel.state) for a in space.axes if not a.hidden}

    @torch.inference_mode(False)
    @torch.enable_grad()
    def score(model: Model) -> Tensor:
        model = model.unconstrained().with_parameters(state.theta).requires_grad_()
        logits = state.logits.clone().requires_grad_()
        values = {"pi_logits": logits[:, 0], "type_effects": logits[:, 1:]}
        rows = replace(panel, state=model.space.encode_seen(seen), grid=model.space.signature)
        options = {"initial_state": problem.initial_state}
        loglik = torch.func.functional_call(model, values, (rows,), options) / panel.mean_weight
        return torch.cat(torch.autograd.grad(loglik, [model.theta, logits]), 1)

    # The finer model may not fit in memory, which is no fault of the estimate.
    with silently(), suppress(SizeError, SolverError):
        present = score(problem.model)
        for name in normal_traits(problem.model):
            finer = NormalTrait(name, more_nodes(space.axis(name).size))
            changes[name] = score(problem.model.with_states(finer)) - present
    return changes


def _by_splines(fit: Fit) -> dict[str, Tensor]:
    """Return the changes of the score in θ and the logits, as the integrals become exact.

    A unit's log-likelihood and scores are smooth in the trait, so splines through the nodes give
    them on a fine grid.
    """
    model, sample, (_, moments) = fit.problem.model, fit.problem.sample, local_with_design(fit)
    mixture, paths = fit.mixture.with_terms(moments.design.terms), fit.mixture.paths
    summands = Curvature.of(moments, mixture).score_sums.summands
    weighted = paths.nodes.by_unit(summands * paths.smoothed[:, None])
    sizes, changes = [axis.size for axis in model.space.hidden], {}
    for name in normal_traits(model):
        axis = model.space.axis(name)
        nodes, place = axis.values.numpy(), model.space.hidden.index(axis)
        chances = _marginal(paths.smoothed[..., paths.nodes.last], sizes, place).clamp_min(1e-300)
        scores = _marginal(weighted, sizes, place) / chances[:, None]
        weights = chances.new_tensor(np.polynomial.hermite_e.hermegauss(axis.size)[1])
        spline = chances.new_tensor(_interpolation(nodes))
        logs = spline @ (chances / weights[:, None]).log() + mixture.posterior.log()[:, None]
        logs = logs - chances.new_tensor(_FINE[:, None] ** 2 / 2)
        fine = logs.flatten(0, 1).softmax(0).view_as(logs)
        change = sample.units.weighted(spline.T @ fine - chances * mixture.posterior[:, None])
        of_theta = (scores * change[:, None]).sum((2, 3))
        changes[name] = torch.cat([of_theta, change.sum(1) @ sample.units.covariates], 1)
    return changes


def _marginal(table: Tensor, sizes: list[int], place: int) -> Tensor:
    """Sum (..., joint hidden values, units) over all hidden variables but one."""
    split = (int(np.prod(sizes[:place])), sizes[place], -1)
    return table.unflatten(-2, split).sum((-4, -2))


def _interpolation(nodes: np.ndarray) -> np.ndarray:
    """Return the matrix from the nodes to the fine grid: a spline, and lines beyond it."""
    degree = min(5, len(nodes) - 1)
    spline = scipy.interpolate.make_interp_spline(nodes, np.eye(len(nodes)), degree)
    inside = _FINE.clip(nodes[0], nodes[-1])
    return np.asarray(spline(inside) + (_FINE - inside)[:, None] * spline(inside, 1))
