"""Estimated parameters of the shocks that have reached or passed the limits of their family."""

from collections.abc import Iterator
from itertools import compress

from ddc_torch.diagnostics.evidence import Evidence
from ddc_torch.errors import DDCWarning, DegenerateFitWarning
from ddc_torch.shocks import NestedLogit, Normal
from ddc_torch.shocks.nested_logit import ABOVE_ONE
from ddc_torch.shocks.normal.family import LEAST_EIGENVALUE
from ddc_torch.support.finding import Finding

_NEAR = 1.01
_VANISHED = {
    "error": "The wages seem to be measured without error. Give the Wage error=0.",
    "sd": "The data ask for no such shock. One action without a wage may have the sd 0; otherwise "
    "fix it, or let actions or types share one.",
    "worth": "The choices do not seem to follow the wage. Check the formula of its mean.",
    "dissimilarity": "The choice within the nest seems to have no shock. Look for a variable that "
    "decides it, or change the nests.",
    "scale": "The choices seem to have no shock, or the fixed coefficient has the wrong sign.",
}


def check(evidence: Evidence) -> Iterator[Finding]:
    """Yield a finding for each limit, with the parameters of all types that meet it."""
    model, table = evidence.model, evidence.model.declaration.shock_numbers
    if table is None or not table.reads or not evidence.has_likelihood:
        return
    rules, theta = model.constraints, evidence.fit.state.theta[evidence.occupied_types]
    inputs, domain = model.shock_inputs(), dict(rules.domain)
    numbers = inputs.numbers(theta)[0]
    if isinstance(model.shocks, NestedLogit):
        highest = {table.entry_names[k]: float(numbers[:, k].max()) for k in table.moving}
        if above := {name: value for name, value in highest.items() if value > 1 + 1e-9}:
            message = (
                f"The estimate has {', '.join(f'{n} = {v:.3g}' for n, v in above.items())}. "
                f"{ABOVE_ONE} If its interval covers 1, the logit will do. Otherwise try other "
                "nests, or bound it at 1 with model.constrain."
            )
            data = {"parameters": [*above], "values": [*above.values()]}
            yield Finding("dissimilarity_above_one", DDCWarning, message, data)
    lowest = dict(zip(model.names, theta.amin(0).tolist(), strict=True))
    for name in (name for name in table.reads if name in domain and name not in rules.fixed):
        if 0 < lowest[name] <= _NEAR * domain[name][0]:
            message = (
                f"The shocks' {name!r} has run to its lower bound, {lowest[name]:.3g}"
                f"{' in some type' * (len(theta) > 1 and name not in rules.shared)}, so it has no "
                f"standard error. {_VANISHED.get(name.partition('.')[0], '')}"
            )
            yield Finding("vanishing_shock", DegenerateFitWarning, message, {"parameter": name})
    pairs = [k for k in table.moving if table.entry_names[k].startswith("corr.")]
    if isinstance(model.shocks, Normal) and pairs and {*table.reads} - {*rules.fixed}:
        margins = model.shocks.margins(numbers)
        if (is_singular := margins < (_NEAR - 1) * LEAST_EIGENVALUE).any():
            values = numbers[int(margins.argmin())].tolist()
            names = [table.entry_names[k] for k in pairs]
            listed = ", ".join(f"{table.entry_names[k]} = {values[k]:.3f}" for k in pairs[:6])
            message = (
                f"The shocks' correlation matrix has run to where it is nearly singular ({listed}"
                f"{', …' * (len(pairs) > 6)}): one shock is almost a combination of the others. "
                "The estimate is on that edge, where normal intervals do not hold. Correlations "
                "are often weakly identified, so fix some with model.constrain."
            )
            types = [m + 1 for m in compress(evidence.occupied_types, is_singular.tolist())]
            data = {"parameters": names, "types": types}
            yield Finding("singular_correlation", DegenerateFitWarning, message, data)
