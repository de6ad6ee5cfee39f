"""Outcomes whose column holds codes for missing values, or whose formula has a wrong derivative."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from ddc_torch.diagnostics.evidence import Evidence
from ddc_torch.errors import DataWarning, DDCWarning
from ddc_torch.likelihood import DirectTerm
from ddc_torch.likelihood.terms.absent_outcomes import EmptyCells
from ddc_torch.likelihood.terms.outcome_derivatives import LOG_FLOOR
from ddc_torch.likelihood.terms.outcomes import Outcomes
from ddc_torch.models import Model
from ddc_torch.parts.utility.outcome_formulas import is_users_own, unchecked
from ddc_torch.support.finding import Finding

_SEVERAL, _UNLIKELY = 5, math.log(1e-5)
"""So many equal values are a code, if chance would give them less often than this."""
_HEAP = 5
"""So are those of a continuous outcome that are this many times as common as their neighbours."""
_ADJOINING = 0.05
"""Log wages that differ by less are next to each other."""
_EXACT, _FLOAT32_ROUNDING = 1e-12, 2e-7
"""The relative distances from a value at which a step in the density is looked for."""
_STEP, _SLACK = 1e-5, 1e-2
_EMPTY_IT = (
    "It is used as it is. If it stands for a missing value, or the outcome does not exist there, "
    "leave those cells empty."
)


def check(evidence: Evidence) -> Iterator[Finding]:
    """Examine each outcome at the estimate, and note those whose empty cells are informative."""
    mixture, model = evidence.fit.mixture, evidence.model
    for cells in evidence.fit.problem.sample.sources:
        if isinstance(cells, EmptyCells):
            note = "exists under some hidden values only, so an empty cell rules those out"
            yield Finding("informative_empty_cells", None, f"{cells.name!r} {note}")
    if not model.outcome_names or not evidence.has_likelihood:
        return
    reported = [fault.data["column"] for fault in evidence.wage_faults]
    for term, weights in mixture.weighted_direct_terms():
        if isinstance(source := term.source, Outcomes):
            shares = source.counts.adjoint(weights)
            by_item = (shares * term.density.log.where(term.density.log > LOG_FLOOR, 0.0)).sum(0)
            rows = source.panel.alternative_to[source.rows.numpy()]
            _, items, row = np.unique(rows, return_index=True, return_inverse=True)
            fitted = np.bincount(row, by_item.cpu().numpy())
            asked = source.panel.were_asked[source.rows.numpy()[items]]
            fault = _coded_values(model, source, term.theta, items[asked], fitted[asked])
            if fault and source.outcome.name not in reported:
                yield _coded(source.outcome.name, fault)
            yield from _wrong_derivative(model, term, shares)
        elif isinstance(source, EmptyCells) and (fault := _never_recorded(model, source)):
            yield _coded(source.name, fault)


def _coded(name: str, fault: str) -> Finding:
    message = f"An outcome's column looks coded: {name!r} {fault}"
    return Finding("coded_outcome", DataWarning, message, {"outcome": name})


def _by_action(
    model: Model, source: Outcomes | EmptyCells, rows: Tensor
) -> Iterator[tuple[str, np.ndarray]]:
    """Yield each action of each player in words, with a mask of the rows that have it."""
    for player, chosen in enumerate(source.panel.action[rows].numpy().T):
        who = f" of player {player + 1}" * (model.n_players > 1)
        for number, name in enumerate(model.actions):
            yield f"action {name!r}{who}", chosen == number


def _coded_values(
    model: Model, source: Outcomes, theta: Tensor, items: np.ndarray, fitted: np.ndarray
) -> str | None:
    """Describe one value in all rows of an action, or a heap. `fitted` has the items' logs."""
    values = source.values.cpu().numpy()[items]
    with unchecked():
        distribution = source.outcome.distribution(theta)[0]
    # A class of the user's may give one value a probability, as a Tobit does.
    continuous = not source.is_probability and not is_users_own(distribution)
    for action, rows in _by_action(model, source, source.rows[items]):
        if (count := int(rows.sum())) < _SEVERAL or np.ptp(values[rows]) > 0 or rows.all():
            continue
        elsewhere = (1 + (values[~rows] == values[rows][0]).sum()) / (1 + (~rows).sum())
        # The fit bends towards a code, so a discrete outcome's own chances are the milder test.
        by_model = -math.inf if continuous else fitted[rows].sum()
        if max(count * math.log(elsewhere), by_model) < _UNLIKELY:
            return (
                f"is {values[rows][0]:g} in all {count:,} rows with {action}, "
                f"which its distribution does not explain. {_EMPTY_IT}"
            )
    if source.is_probability:
        return None
    distinct, counts = np.unique(values, return_counts=True)
    has_step = partial(_has_step, distribution, source.values.new_ones(distribution.batch_shape))
    heaps = _heaps(distinct, counts)
    if source.outcome.name in model.declaration.wage_columns and len(distinct) > 1:
        # A minimum wage or a top code ends the range, and other wages come right up to it.
        ends = {0: distinct[1] - distinct[0], len(distinct) - 1: distinct[-1] - distinct[-2]}
        heaps = [k for k in heaps if ends.get(k, math.inf) > _ADJOINING]
    if not continuous:
        for end, outwards in ((0, -1), (-1, 1)):
            limit = partial(has_step, distinct[end])
            misses = limit(outwards * _FLOAT32_ROUNDING) and not limit(outwards * _EXACT)
            if misses and counts[end] >= _SEVERAL:
                return (
                    f"is {float(distinct[end])!r} in {counts[end]:,} rows, which "
                    "misses its distribution's limit by a rounding error, so they do not count as "
                    "censored. Give the distribution that very number as its limit."
                )
        is_count = 1 in distinct and (distinct == distinct.round()).all()
        heaps = [k for k in heaps if not (is_count and distinct[k] == 0)]
        heaps = [k for k in heaps if not any(has_step(distinct[k], r) for r in (-_EXACT, _EXACT))]
    if not heaps:
        return None
    return (
        f"is exactly {' or '.join(f'{v:g}' for v in distinct[heaps])} in "
        f"{counts[heaps].sum():,} of its {len(values):,} rows, which a continuous distribution "
        f"does not explain. {_EMPTY_IT}"
    )


def _heaps(distinct: np.ndarray, counts: np.ndarray) -> list[int]:
    """Return the places of 0 and of negative whole numbers that tower over their neighbours."""
    heaps = []
    if len(distinct) > 2 * _SEVERAL:
        for k in np.flatnonzero((distinct <= 0) & (distinct == distinct.round())):
            around = np.r_[counts[max(0, k - _SEVERAL) : k], counts[k + 1 : k + 1 + _SEVERAL]]
            # The three commonest neighbours may be codes too.
            if counts[k] > _HEAP * max(np.sort(around)[-4], 2):
                heaps.append(int(k))
    return heaps


def _has_step(distribution: Distribution, ones: Tensor, value: float, reach: float) -> bool:
    """Return whether the density jumps within `reach` of the value, as a Tobit's does at 0."""
    step = reach * max(abs(value), 1e-3)
    with unchecked():
        at, beside = (distribution.log_prob(ones * point) for point in (value, value + step))
    return bool(((at - beside).abs() > 1e-2).any())


def _never_recorded(model: Model, source: EmptyCells) -> str | None:
    """Describe empty cells that an action explains, but that are read as a hidden value."""
    every = torch.arange(source.panel.n_rows, device="cpu")
    recorded = ~source.panel.outcomes[source.name].isnan().numpy()
    for action, rows in _by_action(model, source, every):
        if not recorded[rows].any() and rows[source.rows.numpy()].sum() >= 4 * _SEVERAL:
            return (
                f"is empty in all rows with {action}, and that is read as "
                "a hidden value without this outcome. If it is never recorded after that action, "
                "let its scale be 0 there too, as in theta.sigma * x.offer * a['work']."
            )
    return None


def _wrong_derivative(model: Model, term: DirectTerm, shares: Tensor) -> Iterator[Finding]:
    """Report the first parameter whose finite differences contradict the rows' scores."""
    source, log = term.source, term.density.log
    assert isinstance(source, Outcomes)
    for column, slopes in zip(source.columns, term.density.slopes().unbind(1), strict=True):
        if column in source.fixed_columns:
            continue
        step = torch.zeros_like(term.theta)
        step[:, column] = _STEP * term.theta[:, column].abs().clamp_min(1e-3)
        below, above = (sign * (source.logs(term.theta + sign * step)[0] - log) for sign in (-1, 1))
        promised = slopes * step[:, column, None]
        # At a kink the slope lies between those of its two sides.
        gap = (below.minimum(above) - promised).maximum(promised - below.maximum(above))
        smooth = (log > LOG_FLOOR) & (below.abs() < 1) & (above.abs() < 1)
        missed, size, rounding = (
            float((shares * each).where(smooth, 0.0).sum())
            for each in (gap.clamp_min(0), above.abs(), 1e-13 * (1 + log.abs()))
        )
        if missed > _SLACK * size + rounding:
            name = model.names[column]
            message = (
                f"A derivative is wrong. Outcome {source.outcome.name!r} moves with {name!r} in a "
                "way that torch cannot see, so estimates and standard errors that rest on it are "
                "wrong. Write it in torch, without NumPy, SciPy, .item() or .detach()."
            )
            yield Finding("wrong_derivative", DDCWarning, message, {"parameter": name})
            return
