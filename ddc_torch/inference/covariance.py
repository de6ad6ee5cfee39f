"""The covariance of the estimate α = (θ¹, …, θᴹ, π₁, …, π_{M−1}), of three kinds.

    sandwich   (Ω + S)⁻¹ Σ sᵢsᵢᵀ (Ω + S)⁻ᵀ, over clusters or else units
    hessian    (Ω + S)⁻¹ Ω (Ω + S)⁻ᵀ
    bhhh       (Σ ssᵀ)⁻¹, over observations for one type and over units for a mixture

Here s is a score, Ω the information, and Ω + S minus the score's derivative (see `information`).
The sandwich takes weights as those of a sample, and the other two as numbers of repeated units. All
three take a frequency as so many independent units.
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
from ddc_torch.likelihood.lattice.gaps import is_incomplete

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
    efficient = model.envelope_theorem_holds or isinstance(method.equation, EPL)
    if model.n_types > 1 or not efficient or method.q_changes_estimate:
        raise OptionError(
            f"The variance of this {method.steps}-step estimate depends on that of its start. "
            "Use ddc.bootstrap, or iterate to convergence."
        )


def require_untrained(estimate: Estimate, refused: str) -> None:
    """Refuse what would take for known the parameters that were trained beside θ."""
    if estimate.trained:
        raise OptionError(
            f"There are no {refused} for this result: {len(estimate.trained)} further tensor(s), "
            f"such as {estimate.trained[0]!r}, were trained on the same data, and their error "
            "would be left out. Train again on resampled units, or freeze them and use "
            "ddc.estimate on other units."
        )


def covariance(info: Information, layout: ParameterLayout, kind: str) -> Tensor:
    """Return the covariance. It holds parameters at a bound, and flat directions, fixed."""
    axes = identified_axes(info, layout)
    if not axes.shape[1]:
        return torch.zeros_like(info.bread)
    bread, omega = info.along(info.bread, axes), info.along(info.omega, axes)
    sizes, vectors = torch.linalg.eigh(omega)
    _refuse(axes @ vectors[:, sizes < 0], info, layout, _NO_MAXIMUM)

    meat = omega
    if kind != "hessian":
        panel = layout.panel
        by_unit = kind == "sandwich" or is_incomplete(layout.model, panel)
        grouped = kind == "sandwich" and panel.cluster is not None
        n_units, noun = (panel.n_clusters, "clusters") if grouped else (panel.sample_size, "units")
        if by_unit and n_units <= len(bread):
            raise IdentificationError(
                f"The {kind} covariance needs more {noun} than the {len(bread)} free parameters, "
                f"but the panel has {n_units}. {without_scores(panel)}"
            )
        meat = info.along(info.by_unit if kind == "sandwich" else info.by_observation, axes)
        sizes, vectors = torch.linalg.eigh(meat)
        if (still := axes @ vectors[:, sizes < 1e-3 * _SINGULAR]).shape[1]:
            raise IdentificationError(
                f"The scores of {listing(_involved(still, info, layout))} do not vary enough to "
                f"give a variance. {without_scores(panel)}"
            )
    outer = layout.reported @ axes @ torch.linalg.inv(meat if kind == "bhhh" else bread)
    matrix: Tensor = outer @ meat @ outer.T
    return (matrix + matrix.T) / (2 if kind == "sandwich" else 2 * layout.panel.mean_weight)


def identified_axes(info: Information, layout: ParameterLayout) -> Tensor:
    """Return the directions that have standard errors, or raise if some are not identified."""
    axes = _determined_axes(info, layout)
    if axes.shape[1]:
        _, sizes, right = torch.linalg.svd(info.along(info.bread, axes))
        _refuse(axes @ right[sizes < _SINGULAR].T, info, layout, _NOT_IDENTIFIED)
        sizes, vectors = torch.linalg.eigh(info.along(info.omega, axes))
        _refuse(axes @ vectors[:, sizes.abs() < _SINGULAR], info, layout, _NOT_IDENTIFIED)
    return axes


_NOT_IDENTIFIED = (
    "The information matrix is singular: the data do not identify {}. Fix or drop a parameter "
    "with model.constrain{}."
)
_NO_MAXIMUM = (
    "The information matrix is not positive definite: the estimate is no maximum in {}, which "
    "may not be identified. Use more starts or a smaller tol{}."
)


def _determined_axes(info: Information, layout: ParameterLayout) -> Tensor:
    """Return directions in φ, as columns, in which the complete information is the identity."""
    if not all(bool(matrix.isfinite().all()) for matrix in (info.bread, info.omega, info.by_unit)):
        raise SolverError(
            "The score's derivative is not finite at this estimate. Bound the parameters to "
            "where the utility is smooth, or use ddc.bootstrap."
        )
    moving = [k for k, r in enumerate(layout.free) if (r.role, r.note) != ("theta", AT_BOUND)]
    axes = torch.eye(len(layout.free), dtype=torch.float64, device=layout.basis.device)[:, moving]
    axes = axes @ info.metric.evening(layout.basis @ axes)
    size = (info.along(info.spread, axes)).diagonal().sqrt()
    even = axes / torch.where(size > 0, size, 1.0)
    sizes, vectors = torch.linalg.eigh(info.along(info.spread, even))
    _refuse(even @ vectors[:, sizes < _COLLINEAR], info, layout, _NOT_IDENTIFIED)

    sizes, vectors = torch.linalg.eigh(info.along(info.complete, axes))
    axes, flat = axes @ vectors, sizes < _FLAT
    # An empty type's share drags the others' logits along, which leaves those shares well defined.
    drifting = _involved(axes[:, flat], info, layout, 1e-2)
    if unmarked := [row for row in drifting if not row.note and row.role != "share"]:
        raise _refusal(_NOT_IDENTIFIED, unmarked, layout)
    determined: Tensor = axes[:, ~flat] / sizes[~flat].sqrt()
    return determined


def _involved(
    directions: Tensor, info: Information, layout: ParameterLayout, least: float = 1e-4
) -> list[ParameterRow]:
    """Return the parameters that take a real part in these directions."""
    if not directions.shape[1]:
        return []
    moves = layout.basis @ directions
    involved = info.metric.involved(moves @ info.metric.evening(moves), least)
    marks = (involved.to(moves) @ layout.basis.clamp_min(0)).tolist()
    return [row for row, mark in zip(layout.free, marks, strict=True) if mark]


def _refuse(directions: Tensor, info: Information, layout: ParameterLayout, message: str) -> None:
    if directions.shape[1]:
        raise _refusal(message, _involved(directions, info, layout), layout)


def _refusal(
    message: str, rows: Sequence[ParameterRow], layout: ParameterLayout
) -> IdentificationError:
    has_types = any(row.role == "share" for row in layout.free)
    return IdentificationError(message.format(listing(rows), ", or use fewer types" * has_types))


def listing(rows: Sequence[ParameterRow]) -> str:
    """Return the parameters' labels as a list for a message."""
    return ", ".join(repr(row.label) for row in rows)
