"""A normal trait whose loading is zero, or whose nodes are too few for the data."""

from collections.abc import Iterator

from ddc_torch.diagnostics.evidence import Evidence
from ddc_torch.errors import DDCWarning, DegenerateFitWarning
from ddc_torch.estimation.hidden_labels import normal_traits
from ddc_torch.inference.normal_traits import more_nodes, quadrature_errors, zero_loadings
from ddc_torch.support.finding import Finding

_TOLERATED = 0.3
"""How many standard errors one Newton step may move an estimate. The whole way is often more."""


def check(evidence: Evidence) -> Iterator[Finding]:
    """Yield one finding for the loadings that are zero, and one for each coarse trait."""
    fit, model = evidence.fit, evidence.model
    if not (normal_traits(model) and fit.converged):
        return

    def label(m: int, k: int) -> str:
        is_common = model.n_types == 1 or model.names[k] in model.constraints.shared
        return model.names[k] if is_common else f"{model.names[k]}[{m + 1}]"

    errors = quadrature_errors(fit)
    if labels := [*dict.fromkeys(label(m, k) for m, k in zero_loadings(fit))]:
        message = (
            f"The estimate of {', '.join(map(repr, labels))} is zero: the units differ there by no "
            "more than chance. That is the least that a standard deviation can be, so it has no "
            "standard error. Drop it, or see result.profile for the largest that the data allow."
        )
        yield Finding("zero_loading", DegenerateFitWarning, message, {"labels": labels})
    for name, moves in errors.items():
        if (size := float(moves.abs().max())) > _TOLERATED:
            moved = label(*divmod(int(moves.abs().argmax()), moves.shape[1]))
            n = model.space.axis(name).size
            more = more_nodes(n)
            message = (
                f"The {n} nodes of {name!r} are too few for what a unit's data say of it: a "
                f"finer integral would move {moved!r} by roughly {size:.1f} standard errors. Use "
                f"model.with_states(ddc.states.NormalTrait({name!r}, n={more})), read the "
                "panel again for that model, and go on until the estimate settles."
            )
            data = {"variable": name, "label": moved, "std_errors": size}
            yield Finding("coarse_quadrature", DDCWarning, message, data)
