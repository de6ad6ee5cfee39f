"""The covariance of α = (θ¹, …, θᴹ, π₁, …, π_{M−1}).

sandwich   (Ω + S)⁻¹ Σ sᵢsᵢᵀ (Ω + S)⁻ᵀ, over clusters or else units
hessian    (Ω + S)⁻¹ Ω (Ω + S)⁻ᵀ
bhhh       (Σ ssᵀ)⁻¹, over observations for one type and over units for a mixture

The sandwich takes weights as those of a sample, and the other two as numbers of repeated units.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from ddc_torch.equations import EPL
from ddc_torch.errors import IdentificationError, OptionError, SolverError
from ddc_torch.estimation.estimated import Estimate
from ddc_torch.inference.information import Information
from ddc_torch.inference.parameters import AT_BOUND, Parameters, Row

KINDS = ("sandwich", "hessian", "bhhh")

_FLAT = 1e-4
"""Information, in typical observations, below which the likelihood has levelled off."""
_COLLINEAR = 1e-12
_SINGULAR = 1e-6
"""As a share of the information that observed types would give."""
_FEW_UNITS, _FEW_EFFECTIVE = 30, 15
"""Normal 95% intervals cover about 94% with the first number of units, and 92% with the second."""


def require_fixed_point(estimate: Estimate) -> None:
    """Refuse an estimate to which the large-sample theory does not apply."""
    model, method = estimate.model, estimate.method
    require_untrained(estimate, "standard errors")
    if estimate.converged:
        return
    if method.steps is None:
        raise SolverError(
            "The run did not converge, and standard errors hold only at a fixed point. Raise "
            "max_iter or q, or see result.diagnose()."
        )
    efficient = model.n_players == 1 or isinstance(method.equation, EPL)
    if model.n_types > 1 or not efficient or method.q_changes_estimate:
        raise OptionError(
            f"The variance of this {method.steps}-step estimate depends on that of its start. "
            "Use ddc.bootstrap, or iterate to convergence."
        )


def require_untrained(estimate: Estimate, what: str) -> None:
    """Refuse what would take for known the parameters that were trained beside θ."""
    if estimate.trained:
        raise OptionError(
            f"There are no {what} for this result: {len(estimate.trained)} further tensor(s), such "
            f"as {estimate.trained[0]!r}, were trained on the same data, and their error would be "
            "left out. Train again on resampled units, or freeze them and use ddc.estimate on "
            "other units."
        )


def few_units(estimate: Estimate, kind: object) -> str | None:
    """A caution, if this kind of error rests on the variation between too few units."""
    panel, n_types = estimate.panel, estimate.posterior.shape[1]
    n_units, noun = panel.n_clusters, "unit" if panel.cluster is None else "cluster"
    if kind == "hessian" or (kind == "bhhh" and not estimate.model.is_mixture):
        return None
    # A unit counts by its length, so that one very long unit among short ones is about one.
    weights = estimate.posterior.cpu() * panel.unit.bincount()[:, None]
    weights = (
        weights if panel.weight is None else weights * panel.weight[:, None] / panel.mean_weight
    )
    if panel.cluster is not None:
        weights = weights.new_zeros(n_units, n_types).index_add_(0, panel.cluster, weights)
    effective = weights.sum(0).square() / weights.square().sum(0).clamp_min(1e-300)
    least, which = effective.min(0)
    if n_units < _FEW_UNITS:
        cause = f"The panel has only {n_units} {noun}s"
    elif float(least) < _FEW_EFFECTIVE:
        owner = f"Type {int(which) + 1}" if n_types > 1 else "The panel"
        cause = f"{owner} has in effect only {float(least):.0f} {noun}s, counted by their lengths"
        cause += " and weights" * (panel.weight is not None)
    else:
        return None
    return (
        f"{cause}. With so few, standard errors by {noun} are too small, and intervals miss too "
        + (
            'often. Use kind="hessian" if you trust the model, or add units.'
            if panel.cluster is None and panel.weight is None
            else f"often. Add {noun}s, or read the intervals as too narrow."
        )
    )


def covariance(found: Information, layout: Parameters, kind: str) -> Tensor:
    """Parameters at a bound, and directions in which the likelihood has levelled off, are held."""
    axes = identified_axes(found, layout)
    if not axes.shape[1]:
        return torch.zeros_like(found.bread)
    bread, omega = found.along(found.bread, axes), found.along(found.omega, axes)
    sizes, vectors = torch.linalg.eigh(omega)
    _refuse(axes @ vectors[:, sizes < 0], found, layout, _NO_MAXIMUM)

    meat = omega
    if kind != "hessian":
        panel, by_unit = layout.panel, kind == "sandwich" or layout.model.is_mixture
        grouped = kind == "sandwich" and panel.cluster is not None
        n_units, noun = (panel.n_clusters, "clusters") if grouped else (panel.n_units, "units")
        if by_unit and n_units <= len(bread):
            raise IdentificationError(
                f"The {kind} covariance needs more {noun} than the {len(bread)} free parameters, "
                f'but the panel has {n_units}. Use kind="hessian".'
            )
        meat = found.along(found.by_unit if kind == "sandwich" else found.by_observation, axes)
        sizes, vectors = torch.linalg.eigh(meat)
        _refuse(axes @ vectors[:, sizes < 1e-3 * _SINGULAR], found, layout, _NO_VARIATION)
    outer = layout.reported @ axes @ torch.linalg.inv(meat if kind == "bhhh" else bread)
    matrix: Tensor = outer @ meat @ outer.T
    return (matrix + matrix.T) / (2 if kind == "sandwich" else 2 * layout.panel.mean_weight)


def identified_axes(found: Information, layout: Parameters) -> Tensor:
    """The directions that have standard errors. Raises if the data do not identify them all."""
    axes = _determined_axes(found, layout)
    if axes.shape[1]:
        _, sizes, right = torch.linalg.svd(found.along(found.bread, axes))
        _refuse(axes @ right[sizes < _SINGULAR].T, found, layout, _NOT_IDENTIFIED)
        sizes, vectors = torch.linalg.eigh(found.along(found.omega, axes))
        _refuse(axes @ vectors[:, sizes.abs() < _SINGULAR], found, layout, _NOT_IDENTIFIED)
    return axes


_NOT_IDENTIFIED = (
    "The information matrix is singular: the data do not identify {}. Fix or drop a parameter "
    "with model.constrain, or use fewer types."
)
_NO_MAXIMUM = (
    "The information matrix is not positive definite: the estimate is no maximum in {}, which "
    "may not be identified. Use more starts, a smaller tol or fewer types."
)
_NO_VARIATION = 'The scores of {} do not vary enough to give a variance. Use kind="hessian".'


def _determined_axes(found: Information, layout: Parameters) -> Tensor:
    """Directions in φ, as columns, in which the complete information is the identity."""
    if not all(
        bool(matrix.isfinite().all()) for matrix in (found.bread, found.omega, found.by_unit)
    ):
        raise SolverError(
            "The score's derivative is not finite at this estimate. Bound the parameters to "
            "where the utility is smooth, or use ddc.bootstrap."
        )
    moving = [k for k, r in enumerate(layout.free) if (r.role, r.note) != ("theta", AT_BOUND)]
    axes = torch.eye(len(layout.free), dtype=torch.float64, device=layout.basis.device)[:, moving]
    axes = axes @ found.metric.evening(layout.basis @ axes)
    size = (found.along(found.spread, axes)).diagonal().sqrt()
    even = axes / torch.where(size > 0, size, 1.0)
    sizes, vectors = torch.linalg.eigh(found.along(found.spread, even))
    _refuse(even @ vectors[:, sizes < _COLLINEAR], found, layout, _NOT_IDENTIFIED)

    sizes, vectors = torch.linalg.eigh(found.along(found.complete, axes))
    axes, flat = axes @ vectors, sizes < _FLAT
    # An empty type's share drags the others' logits along, which leaves those shares well defined.
    drifting = _involved(axes[:, flat], found, layout, 1e-2)
    if unmarked := [row for row in drifting if not row.note and row.role != "share"]:
        raise IdentificationError(_NOT_IDENTIFIED.format(listing(unmarked)))
    determined: Tensor = axes[:, ~flat] / sizes[~flat].sqrt()
    return determined


def _involved(
    directions: Tensor, found: Information, layout: Parameters, least: float = 1e-4
) -> list[Row]:
    if not directions.shape[1]:
        return []
    moves = layout.basis @ directions
    involved = found.metric.involved(moves @ found.metric.evening(moves), least)
    marks = (involved.to(moves) @ layout.basis.clamp_min(0)).tolist()
    return [row for row, mark in zip(layout.free, marks, strict=True) if mark]


def _refuse(directions: Tensor, found: Information, layout: Parameters, message: str) -> None:
    if directions.shape[1]:
        raise IdentificationError(message.format(listing(_involved(directions, found, layout))))


def listing(rows: Sequence[Row]) -> str:
    """Parameters' labels, for a message."""
    return ", ".join(repr(row.label) for row in rows)
