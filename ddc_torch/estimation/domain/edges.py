"""Why a search cannot go on from some θ: a derivative that is not finite, or an edge."""

import torch
from torch import Tensor

from ddc_torch.errors import ModelError
from ddc_torch.likelihood import Sample
from ddc_torch.likelihood.terms.outcome_derivatives import LOG_FLOOR
from ddc_torch.likelihood.terms.outcomes import Outcomes
from ddc_torch.models import Model
from ddc_torch.parts.states.estimated_transitions import Estimated
from ddc_torch.parts.states.properties import first_laws_of, laws_of, name_of

_GUARD = (
    "Start elsewhere, or keep the formula smooth: torch.where differentiates both of its branches, "
    "so guard the argument of a log, a root or a power, as in x.years.clamp(min=1).log()."
)
_BEYOND = 1e-6


@torch.no_grad()
def without_derivative(model: Model, sample: Sample, theta: Tensor) -> str | None:
    """Describe any outcome, transition or β that has no finite first or second derivative at θ."""
    for source in sample.sources:
        if isinstance(source, Outcomes) and (density := source.density(theta)).log.isfinite().all():
            slopes, information = density.slopes(), density.information(density.log * 0 + 1)
            names = [model.names[column] for column in source.columns]
            if fault := _not_finite(names, theta[:, source.columns], slopes, information):
                rows = ~slopes.isfinite().all(1).all(0)
                place = f", in {source.place(rows)}" if bool(rows.any()) else ""
                return f"Outcome {source.outcome.name!r} {fault}{place}. {_GUARD}"
    return law_without_derivative(model, theta)


@torch.no_grad()
def law_without_derivative(model: Model, theta: Tensor) -> str | None:
    """Describe any user's function for β or a transition that has no finite derivative at θ."""
    laws = [("The function for beta", model.declaration.discount)]
    laws.append(("The function for the shocks", model.declaration.shock_numbers))
    for variable in model.declaration.states:
        title = f"The function for {name_of(variable)!r}"
        laws += [(title, law) for law in (*laws_of(variable), *first_laws_of(variable))]
    laws += [
        (f"The function for {n!r}", law) for n, law in model.declaration.first_formulas.items()
    ]
    if isinstance(misreport := model.declaration.misreport, Estimated):
        laws.append(("The function for misreport", misreport.law))
    for title, law in laws:
        if law is not None and law.is_checked and law.reads:
            values = law.inputs(theta, model.names)
            derivatives = law.derivatives(values)
            hessian = derivatives.hessian(torch.ones_like(law(values)))
            if fault := _not_finite(law.reads, values, derivatives.slopes(), hessian):
                return f"{title} {fault}. {_GUARD}"
    return None


def _not_finite(
    names: list[str] | tuple[str, ...], values: Tensor, slopes: Tensor, hessian: Tensor
) -> str | None:
    """Name the first parameter whose derivative is at fault. Tables are (types, parameters, ·)."""
    diagonal = hessian.diagonal(dim1=1, dim2=2)[..., None]
    for order, table in (("", slopes), ("second ", diagonal), ("second ", hessian)):
        # One infinite derivative makes the others NaN, so it is named first.
        for faulty in (table.isinf().any(2), table.isnan().any(2)):
            for row, column in faulty.nonzero().tolist():
                return (
                    f"has no finite {order}derivative in {names[column]!r} at "
                    f"{names[column]}={float(values[row, column]):g}"
                )
    return None


@torch.no_grad()
def on_an_edge(model: Model, sample: Sample, theta: Tensor) -> str | None:
    """Describe a θ beside which the likelihood ends, although no bound says so."""
    low, high = model.constraints.limits(theta)
    edges: dict[str, list[str]] = {}
    for column, name in enumerate(model.names):
        for sign in (1, -1) * (name not in dict(model.constraints.domain)):
            moved = theta.clone()
            moved[:, column] += sign * _BEYOND * (1 + theta[:, column].abs())
            if part := _undefined_part(model, sample, theta, moved.clamp(low, high)):
                edges.setdefault(part, []).append(name)
                break
    for part, names in edges.items():
        return (
            f"It stands at the edge of where {part} is defined, in "
            f"{', '.join(map(repr, names))}, and the likelihood rises towards that edge. Give the "
            "quantity that ends there a parameter of its own, and bound it with model.constrain; "
            "or keep it in its range with .sigmoid() or .exp()."
        )
    return None


def _undefined_part(model: Model, sample: Sample, theta: Tensor, moved: Tensor) -> str | None:
    """Name the part of the model that has no value at the `moved` θ."""
    for source in sample.sources:
        if isinstance(source, Outcomes):
            before, after = (source.density(point).log for point in (theta, moved))
            if bool(((before > LOG_FLOOR) & ~(after > LOG_FLOOR)).any()):
                return f"outcome {source.outcome.name!r}"
    try:
        model.motion(moved)
    except ModelError:
        return "a transition or β"
    try:
        model.shocks_at(moved)
    except ModelError:
        return "the distribution of the shocks"
    try:
        model.flow(moved)
    except ModelError:
        return "the utility"
    undefined = any(bool(term.log_density.isnan().any()) for term in sample.direct_terms(moved))
    return "a transition" if undefined else None
