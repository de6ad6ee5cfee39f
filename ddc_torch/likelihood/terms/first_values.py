"""The likelihood's term for the first values of the hidden variables, Σ log p_θ(h | x).

x is the seen part of a unit's first state. `parts/first_probabilities.py` has the factors of p.
"""

from contextlib import suppress

import numpy as np
import torch
from torch import Tensor

from ddc_torch.errors import ModelError
from ddc_torch.likelihood.observed.observations import LikelihoodModel, Observations
from ddc_torch.likelihood.terms.direct import Density, KnownDensity, Source
from ddc_torch.likelihood.terms.transitions import RAREST, TableDensity
from ddc_torch.parts.first_probabilities import (
    ROW_SUMS,
    UNLISTED,
    Columns,
    FirstFactor,
    are_distributions,
    first_factor,
    has_start,
    hidden_copies,
    positions_in,
)
from ddc_torch.parts.utility.flow_utility import UndefinedUtility
from ddc_torch.support.device_transfers import check_or_defer
from ddc_torch.support.torch_modes import outside_transforms, underlying

_STEPS = (1e-3, -1e-3, 0.1, -0.1, 0.5, -0.5, 3.0, -3.0, 30.0, -30.0)
"""A probability is taken to be zero at every θ if it is so at these distances from the start."""


def first_reads_state(model: LikelihoodModel) -> bool:
    """Return whether some hidden variable's `first` is a function of theta and x."""
    return bool(model.declaration.first_formulas)


def first_factors(model: LikelihoodModel, positions: Columns, exact: Columns) -> list[FirstFactor]:
    """Return every hidden axis's factor in the states with these positions."""
    declared, space = model.declaration, model.space
    return [
        first_factor(variable, name, declared.first_formulas, space, positions, exact)
        for variable, name in hidden_copies(declared.states, space)
    ]


@outside_transforms()
@torch.no_grad()
def possible_first(
    model: LikelihoodModel, states: Tensor, exact: Columns | None = None
) -> np.ndarray:
    """Mark the whole states whose hidden values can have a positive first probability.

    Without the states' `exact` values, a `first` that may read one of those rules out nothing.
    """
    positions, possible = positions_in(model.space, states), np.ones(len(states), bool)
    off_grid = {axis.name for axis in model.space.axes if axis.interpolate and exact is None}
    for factor in first_factors(model, positions, exact or {}) if len(states) else ():
        if not off_grid & {*getattr(factor.law, "variables", ())}:
            support = _support(model, factor)[None].double()
            possible &= factor.of_values(support)[0].numpy() > 0
    return possible


@outside_transforms()
@torch.no_grad()
def first_value_sources(model: LikelihoodModel, rows: Observations) -> list[Source]:
    """Return the sources for the hidden values in every row's whole state, given the seen ones.

    A variable without a start of its own has equal probabilities.
    """
    positions, sources = positions_in(model.space, rows.state), list[Source]()
    for factor in first_factors(model, positions, rows.exact) if rows.n_rows else ():
        if not len(drawn := np.flatnonzero(factor.is_drawn.numpy())):
            continue
        if factor.law.reads:
            entries = (factor.rows * factor.size + factor.places).numpy()
            sources.append(FirstValues(model, rows, factor, drawn, entries[drawn]))
            continue
        if fault := factor.fault(table := factor.table(_origin(model), model.names)):
            raise ModelError(fault)
        logs = np.log(factor.of_values(table)[0].numpy()[drawn].clip(RAREST))
        sources.append(KnownDensity(rows, drawn, logs, model.origin.device))
    require_listed(model, rows.state, rows.exact)
    return sources


def require_listed(model: LikelihoodModel, states: Tensor, exact: Columns) -> None:
    """Refuse first probabilities of hidden values that `reachable_from` has no state for.

    The likelihood would otherwise lose their share, which θ could then shrink to gain.
    """
    space = model.space
    stocks = hidden_copies(model.declaration.states, space)
    stocks = [(v, name) for v, name in stocks if name in space.names[: space.n_endogenous]]
    if not (space.lists_hidden and len(states) and all(has_start(v) for v, _ in stocks)):
        return
    seen, rows = np.unique(space.seen(states.cpu()).numpy(), return_index=True)
    index, whole = space.with_hidden_values(torch.from_numpy(seen))
    positions = positions_in(space, whole)
    factors = first_factors(model, positions, {n: v[rows][index] for n, v in exact.items()})
    for theta in _trials(model)[: 3 if any(f.law.reads for f in factors) else 1].split(1):
        tables = [factor.table(theta, model.names) for factor in factors]
        if not all(bool(are_distributions(table).all()) for table in tables):
            continue
        joint = torch.cat([f.of_values(t) for f, t in zip(factors, tables, strict=True)])
        lost = 1 - np.bincount(index.numpy(), joint.prod(0).numpy())
        if lost.max() > len(factors) * ROW_SUMS:
            worst = int(lost.argmax())
            state, names = int(seen[worst]), " or ".join(repr(name) for _, name in stocks)
            raise ModelError(
                f"first= gives the probability {lost[worst]:.3g} to a value of {names} that cannot "
                f"be reached from reachable_from, in {space.describe(state, False, seen=True)}. "
                + UNLISTED
            )


class FirstValues(Source):
    """The source for one hidden axis that θ moves. Its items are the entries that occur."""

    def __init__(
        self,
        model: LikelihoodModel,
        panel: Observations,
        factor: FirstFactor,
        rows: np.ndarray,
        entries: np.ndarray,
    ) -> None:
        taken, items = np.unique(entries, return_inverse=True)
        super().__init__(panel, rows, items, model.origin.device)
        self._factor, self._taken, self._names = factor, torch.from_numpy(taken), model.names
        self._left_out = ~_support(model, factor)
        self.columns = [model.names.index(name) for name in factor.law.reads]

    def density(self, theta: Tensor) -> Density:
        law = self._factor.law
        return TableDensity(law, self._taken, theta, self.columns, self._are_probabilities)

    def require_defined(self, theta: Tensor, log: Tensor) -> None:
        if check_or_defer(log.isfinite()):
            return
        with outside_transforms(), torch.no_grad():
            plain = underlying(theta).reshape(-1, len(self._names))
            fault = self._factor.fault(self._factor.table(plain, self._names))
        raise UndefinedUtility(
            fault
            or f"At this θ, {self._factor.name!r} has a first value that had probability zero at "
            "and around the parameters' first values, and so was left out. Give `parameters` "
            "first values at which every possible value has a positive probability."
        )

    def _are_probabilities(self, entries: Tensor) -> Tensor:
        table = entries.detach().unflatten(1, self._left_out.shape)
        return (are_distributions(table) & ((table * self._left_out).sum(2) <= ROW_SUMS)).all(1)


def _origin(model: LikelihoodModel) -> Tensor:
    return model.constraints.apply(underlying(model.origin).cpu()[None])


def _trials(model: LikelihoodModel) -> Tensor:
    """Return the θ at which the search begins, and then ever further ones on both sides."""
    origin = _origin(model)
    direction = (1 + origin.abs()) / origin.new_tensor(range(2, 2 + origin.shape[1])).pow(0.25)
    return origin + origin.new_tensor([0.0, *_STEPS])[:, None] * direction


@torch.no_grad()
def _support(model: LikelihoodModel, factor: FirstFactor) -> Tensor:
    """Mark the entries that some θ makes positive, (rows, values)."""
    origin, *others = _trials(model).split(1)
    support = factor.table(origin, model.names)[0] != 0
    for theta in others if factor.law.reads and not bool(support.all()) else ():
        # A user's function need not be defined so far out.
        with suppress(ModelError):
            support |= factor.table(theta, model.names)[0].abs() > 0
    return support
