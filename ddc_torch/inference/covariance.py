"""The covariance of α = (θ¹, …, θᴹ, π₁, …, π_{M−1}).

sandwich   (Ω + S)⁻¹ Σ sᵢsᵢᵀ (Ω + S)⁻ᵀ, over clusters or else units
hessian    (Ω + S)⁻¹ Ω (Ω + S)⁻ᵀ
bhhh       (Σ ssᵀ)⁻¹, over observations for one type and over units for a mixture

The sandwich takes weights as those of a sample, and the other two as numbers of repeated units.
All three take a frequency as so many independent units.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from ddc_torch.equations import EPL
from ddc_torch.errors import IdentificationError, OptionError, SolverError
from ddc_torch.estimation.estimated import Estimate
from ddc_torch.inference.cautions import without_scores
from ddc_torch.inference.information import Information
from ddc_torch.inference.parameters import AT_BOUND, ParameterLayout, ParameterRow

KINDS = ("sandwich", "hessian", "bhhh")

_FLAT = 1e-4
"""Information, in typical observations, below which the likelihood has levelled off."""
_COLLINEAR = 1e-12
_SINGULAR = 1e-6
"""As a share of the information that observed types would give."""


def require_fixed_point(estimate: Estimate) -> None:
    """Refuse an estimate to which the large-sample theory does not apply."""
    model, method = estimate._model, estimate.method
    require_untrained(estimate, "standard errors")
    if estimate.converged:
        return
    if method.steps is None:
        raise SolverError(
            "The run did not converge, and standard errors hold only at a fixed point. Follow "
            "the remedy in result.warnings, or see result.diagnose()."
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


def covariance(found: Information, layout: ParameterLayout, kind: str) -> Tensor:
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
        n_units, noun = (panel.n_clusters, "clusters") if grouped else (panel.sample_size, "units")
        if by_unit and n_units <= len(bread):
            raise IdentificationError(
                f"The {kind} covariance needs more {noun} than the {len(bread)} free parameters, "
                f"but the panel has {n_units}. {without_scores(panel)}"
            )
        meat = found.along(found.by_unit if kind == "sandwich" else found.by_observation, axes)
        sizes, vectors = torch.linalg.eigh(meat)
        if (still := axes @ vectors[:, sizes < 1e-3 * _SINGULAR]).shape[1]:
            raise IdentificationError(
                f"The scores of {listing(_involved(still, found, layout))} do not vary enough to "
                f"give a variance. {without_scores(panel)}"
            )
    outer = layout.reported @ axes @ torch.linalg.inv(meat if kind == "bhhh" else bread)
    matrix: Tensor = outer @ meat @ outer.T
    return (matrix + matrix.T) / (2 if kind == "sandwich" else 2 * layout.panel.mean_weight)


def identified_axes(found: Information, layout: ParameterLayout) -> Tensor:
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


def _determined_axes(found: Information, layout: ParameterLayout) -> Tensor:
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
    directions: Tensor, found: Information, layout: ParameterLayout, least: float = 1e-4
) -> list[ParameterRow]:
    if not directions.shape[1]:
        return []
    moves = layout.basis @ directions
    involved = found.metric.involved(moves @ found.metric.evening(moves), least)
    marks = (involved.to(moves) @ layout.basis.clamp_min(0)).tolist()
    return [row for row, mark in zip(layout.free, marks, strict=True) if mark]


def _refuse(directions: Tensor, found: Information, layout: ParameterLayout, message: str) -> None:
    if directions.shape[1]:
        raise IdentificationError(message.format(listing(_involved(directions, found, layout))))


def listing(rows: Sequence[ParameterRow]) -> str:
    """Parameters' labels, for a message."""
    return ", ".join(repr(row.label) for row in rows)
