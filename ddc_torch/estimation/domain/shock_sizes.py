"""Where the search for the shocks' free scales begins, and how low it may go.

A start of 1 beside wages in dollars makes most choices all but impossible, and one step changes a
scale only by a factor of 2. So a start that is far from the size of the known payoffs moves to it.
"""

import math
from contextlib import suppress
from dataclasses import replace

import torch
from torch import Tensor

from ddc_torch.equations import Beliefs
from ddc_torch.likelihood import Sample
from ddc_torch.likelihood.design import choice_values
from ddc_torch.models import Model
from ddc_torch.parts.utility.flow_utility import UndefinedUtility

_LEAST_SHARE = 1e-4
"""A free scale stays above this share of its start, as the likelihood has no limit at zero."""
_FAR = 30


def with_floors(model: Model, starts: Tensor | None) -> Model:
    """Return the model with a floor under each free scale, from the θ that has their `starts`.

    Without one, it loses the floors of an earlier estimate. A positive bound of the user's stands.
    """
    rules, table, floors = model.constraints, model.declaration.shock_numbers, []
    assert table is not None
    for name in table.free_scales():
        is_open = name not in rules.fixed and not rules.bounds.get(name, (0.0, 0.0))[0] > 0
        if is_open and starts is not None:
            floors.append((name, _LEAST_SHARE * float(starts[0, model.names.index(name)])))
    if tuple(floors) != rules.floors:
        model = model.constrain()
        model.constraints = replace(rules, floors=tuple(floors))
    return model


def resized_scales(model: Model, sample: Sample, theta: Tensor) -> dict[str, float]:
    """Return a new start for each free scale that is far off at the first stage's θ.

    One that a function of theta or a wage's own shock reads stays where it is.
    """
    table, factors = model.declaration.shock_numbers, far_off(model, sample, theta)
    assert table is not None
    return {
        name: float(theta[0, model.names.index(name)]) * factors[entries[0]]
        for name, entries in table.free_scales().items()
        if all(k in factors and table.is_free(k) for k in entries)
    }


@torch.no_grad()
def far_off(model: Model, sample: Sample, theta: Tensor) -> dict[int, float]:
    """Return the factor that would bring each estimated entry that is far off to the payoffs' size.

    That size is the wages', if their worth is known, and otherwise that of the utility at this one
    type's θ, or of the known shocks.
    """
    if sample.seen is None:
        return {}
    inputs, fixed = sample.seen.inputs, model.constraints.fixed
    table, numbers = inputs.table, inputs.numbers(theta)[0][0]
    seen = {choices.only for _, choices in sample.seen.groups if choices.log_wage is not None}
    worths = {table.entry_names.index(f"worth.{name}"): name for name in inputs.family.wages}
    # The mean of a wage that is never seen is still at its first values.
    unseen = [k for k, action in worths.items() if model.actions.index(action) not in seen]
    if worths and len(unseen) == len(worths):
        return {}
    means = inputs.means(theta, checked=False)
    typical = numbers[:0] if means is None else means.movedim(2, 0).flatten(1).nanmedian(1)[0].cpu()
    sizes = inputs.family.sizes(numbers, typical)
    sizes = {k: size for k, size in sizes.items() if k not in unseen and 0 < size < math.inf}
    known = {k: size for k, size in sizes.items() if {*table.reads_of(k)} <= {*fixed}}
    if len(known) == len(sizes):
        return {}
    if wages := [size for k, size in known.items() if k in worths]:
        least, most = min(wages), max(wages)
    else:
        least, most = (max([size, *known.values()]) for size in _of_utility(model, sample, theta))
    return {
        k: (least if size < least else most) / size
        for k, size in sizes.items()
        if k not in known and (size < least / _FAR or size > most * _FAR > 0)
    }


def _of_utility(model: Model, sample: Sample, theta: Tensor) -> tuple[float, float]:
    """Return two sizes of the flow utility at the data, which are 0 if it has none.

    The first is what a chosen action typically lacks of the best, which shocks must make up for.
    The second also counts the differences between states, which may act through the future.
    """
    with suppress(UndefinedUtility):
        equal = model.normalised(theta.new_zeros(1, model.n_players, model.n_actions, 1, 1))
        flow = Beliefs(model, equal, theta).flow
        values = choice_values(sample.sites, theta, flow, theta.new_zeros(()))[0]
        counts, allowed = sample.choices.totals, sample.sites.allowed
        best = (values if allowed is None else values.where(allowed, -math.inf)).amax(0)
        shortfalls = (best - values).where(counts > 0, 0.0)
        behind = float(counts[shortfalls > 0].sum())
        lack = float((counts * shortfalls).sum()) / behind if behind else 0.0
        chosen = values[counts > 0]
        return lack, max(lack, float((chosen - chosen.mean()).abs().mean()))
    return 0.0, 0.0
