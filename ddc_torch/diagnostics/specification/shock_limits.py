"""Estimated parameters of the shocks that have reached or passed the limits of their family."""

from collections.abc import Iterator
from itertools import compress

import torch

from ddc_torch.diagnostics.evidence import Evidence
from ddc_torch.errors import DDCWarning, DegenerateFitWarning
from ddc_torch.inference.scores import local_likelihood
from ddc_torch.shocks import NestedLogit, Normal
from ddc_torch.shocks.nested_logit import ABOVE_ONE
from ddc_torch.shocks.normal.family import LEAST_EIGENVALUE
from ddc_torch.support.finding import Finding

_NEAR = 1.01
_RUN_OFF = 100
"""A number that has grown to so many times its start is examined for having no finite estimate."""
_FIX_SOME = "Correlations are often weakly identified, so fix some with model.constrain."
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
    numbers = model.shock_inputs().numbers(theta)[0]
    if runaways := run_off(evidence):
        yield _unbounded(evidence, {table.entry_names[k]: value for k, value in runaways.items()})
    if isinstance(model.shocks, NestedLogit):
        highest = model.shocks.above_one(numbers, [k for k in table.moving if k not in runaways])
        if above := {table.entry_names[k]: value for k, value in highest.items()}:
            message = (
                f"The estimate has {', '.join(f'{n} = {v:.3g}' for n, v in above.items())}. "
                f"{ABOVE_ONE} If its interval covers 1, the logit will do. Otherwise try other "
                "nests, or bound it at 1 with model.constrain."
            )
            data = {"parameters": [*above], "values": [*above.values()]}
            yield Finding("dissimilarity_above_one", DDCWarning, message, data)
    lowest = dict(zip(model.names, theta.amin(0).tolist(), strict=True))
    for name, floor in rules.floors:
        if lowest[name] <= _NEAR * floor:
            message = (
                f"The shocks' {name!r} has run to its lower bound, {lowest[name]:.3g}"
                f"{' in some type' * (len(theta) > 1 and name not in rules.shared)}, so it has no "
                f"standard error. {_advice(evidence, _VANISHED.get(name.partition('.')[0], ''))}"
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
                "The estimate is on that edge, where normal intervals do not hold. "
                f"{_advice(evidence, _FIX_SOME)}"
            )
            types = [m + 1 for m in compress(evidence.occupied_types, is_singular.tolist())]
            data = {"parameters": names, "types": types}
            yield Finding("singular_correlation", DegenerateFitWarning, message, data)


def _advice(evidence: Evidence, usual: str) -> str:
    """Return the usual advice, unless faulty wages are the likelier cause."""
    if faulty := " and ".join(repr(fault.data["column"]) for fault in evidence.wage_faults):
        return f"The faulty wages in {faulty} can cause this, so correct them first."
    return usual


def run_off(evidence: Evidence) -> dict[int, float]:
    """Return the entries that have grown far, and that the data cannot tell from infinity."""
    if not evidence.model.shocks_vary or not evidence.has_likelihood:
        return {}
    fit, model, inputs = evidence.fit, evidence.model, evidence.model.shock_inputs()
    theta, table, runaways = fit.state.theta, inputs.table, {}
    numbers, first = inputs.numbers(theta)[0], inputs.numbers(fit.problem.starts)[0][0]
    grown = [
        (m, k)
        for m in evidence.occupied_types
        for k in table.moving
        if numbers[m, k] > _RUN_OFF * first[k] > 0 and not table.entry_names[k].startswith("corr.")
    ]
    if not grown:
        return {}
    slopes = table.derivatives(table.inputs(theta, model.names)).slopes()
    for m, k in grown:
        gradient = torch.zeros_like(torch.cat([theta, fit.state.logits], 1))
        gradient[m, [*map(model.names.index, table.reads)]] = slopes[m, :, k].to(theta)
        if not local_likelihood(fit).variances(gradient)[0] < numbers[m, k] ** 2:
            runaways[k] = float(numbers[m, k])
    return runaways


def _unbounded(evidence: Evidence, values: dict[str, float]) -> Finding:
    """Say what the choices fail to follow, so that these numbers of the shocks have run off."""
    model = evidence.model
    others = {name for law in model.declaration.laws() for name in law.reads}
    fixed = (pair for pair in model.constraints.fixed.items() if pair[0] not in others and pair[1])
    listed = ", ".join(f"{name!r} = {value:g}" for name, value in fixed)
    if all(name.startswith("dissimilarity") for name in values):
        cause = (
            "The choice within the nest does not follow the utility in the direction in which the "
            "choice between nests does. Try other nests, or bound it at 1 with model.constrain."
        )
    elif isinstance(model.shocks, Normal) and model.shocks.wages:
        cause = (
            "What sets the units, such as a wage, does not move the choices in the direction that "
            "the model gives it. Check the wage's mean and the sign of any fixed coefficient, or "
            "fix this number with model.constrain."
        )
    else:
        cause = (
            f"The fixed coefficient that sets the units{f' ({listed})' * bool(listed)} does not "
            "move the choices in that direction. Check its sign against that of its feature, or "
            "free it and fix the shocks' scale, to see what the data make of it."
        )
    message = (
        f"The shocks' {', '.join(f'{name} = {value:.3g}' for name, value in values.items())} has "
        f"run off towards infinity, and what is measured in its units means nothing. "
        f"{_advice(evidence, cause)}"
    )
    return Finding("unbounded_shock", DegenerateFitWarning, message, {"parameters": [*values]})
