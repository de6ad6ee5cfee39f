"""Screening many starts cheaply: each climbs the mixture likelihood of the pooled design."""

import copy
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import chain, combinations, islice, product

import torch
from torch import Tensor

from ddc_torch.estimation import progress
from ddc_torch.estimation.hidden_labels import exchanges, falling_orders, renamed_weights
from ddc_torch.estimation.m_step import maximise
from ddc_torch.estimation.starts.base import Proposal, Setting
from ddc_torch.estimation.starts.candidates import (
    Candidate,
    batch_size,
    climb,
    climbed,
    optima_from,
)
from ddc_torch.estimation.starts.split_merge import moves
from ddc_torch.likelihood import Mixture, Term
from ddc_torch.likelihood.latent.hidden_paths import PathMixture

SAME_LOGLIK = 0.05
"""Screened starts whose log-likelihoods differ by less have reached the same optimum."""

_FEWEST_STARTS, _MOST_STARTS = 5, 20
_AFFORDABLE_ENTRIES = 1e7
"""The starts' designs, of types × parameters × actions × sites each, add up to about this."""
_ENTRIES_IN_A_NODE = 8
"""A node of the shocks' quadrature costs about as much as so many of them."""
_UNSEEN_SHARE = 0.04


def with_commonest_first(setting: Setting, optimum: Candidate) -> Candidate:
    """Put the hidden values in their final order, if it is plain already. It costs more later."""
    if setting.sample.hidden is None or optimum.exchanged:
        return optimum
    orders = falling_orders(optimum.mixture(setting), setting.model)
    for other in _renamed(setting, optimum, orders):
        if other.loglik > optimum.loglik - SAME_LOGLIK:
            return replace(optimum, theta=other.theta, logits=other.logits)
    return optimum


def _renamed(setting: Setting, optimum: Candidate, orders: list[Tensor]) -> Iterator[Candidate]:
    """Yield fits to an optimum's hidden paths, with the values in each of these orders."""
    mixture, pooled = optimum.mixture(setting), setting.pooled
    for order in orders:
        relabelled = pooled.moments.with_posterior(*renamed_weights(mixture, order))
        with suppress(torch.linalg.LinAlgError):
            best = maximise(relabelled, pooled.constraints, optimum.theta, optimum.logits, tol=1e-2)
            loglik = best.mixture.summed_over(setting.sample.latent).loglik
            yield Candidate(best.theta, best.mixture.logits, loglik)


def as_estimated(setting: Setting, optimum: Candidate) -> Candidate:
    """Where the estimator holds the first state's density fixed, two last steps do so too.

    The screening's density sorts the units well, but draws a distant type's θ towards the pooled.
    """
    pooled, terms = setting.pooled, setting.pooled.design.terms
    if not any(term.comes_first for term in terms) or setting.problem.fits_first_state:
        return optimum
    fixed = tuple(Term(t.at(optimum.theta).log_density) if t.comes_first else t for t in terms)
    moments, constraints = pooled.moments.with_terms(fixed), pooled.constraints
    best = maximise(moments, constraints, optimum.theta, optimum.logits, tol=0.1, max_steps=2)
    return replace(optimum, theta=best.theta, logits=best.mixture.logits)


@torch.no_grad()
def explore(
    setting: Setting, proposals: Iterator[Proposal], n_starts: int | None
) -> list[Candidate]:
    """Return the distinct optima of the pooled design, best first.

    Without `n_starts`, starts are drawn until few basins can be left, or the size of the data makes
    more of them dear. Unless there is just one, splits and merges then try to beat the best.
    """
    optima: list[Candidate] = []
    affordable = affordable_starts(setting)
    count, wanted = 0, islice(proposals, n_starts or affordable)
    while more := n_starts or _still_needed(count, len(optima)):
        if setting.workers.spread and n_starts == setting.n_starts and (n_starts or 1) > 1:
            # A start may use one array for all its proposals.
            listed, size = list(map(copy.deepcopy, wanted)), batch_size(setting)
            # The batches are those of one process, since a long climb can magnify rounding.
            batches = [listed[first : first + size] for first in range(0, len(listed), size)]
            device = setting.model.origin.device
            ends = setting.workers.map(partial(climbed, setting), batches, device)
            reached = [*chain.from_iterable(ends)]
        else:
            reached = climbed(setting, islice(wanted, more))
        for optimum in reached:
            _record(optima, optimum).starts += 1
        progress.report(f"screened {count + len(reached)} start(s), with {len(optima)} optima")
        if n_starts or len(reached) < more:
            break
        count += more
    if n_starts != 1 and setting.model.n_types > 1:
        _improve(setting, optima, patience=2 if len(optima) == 1 else max(2, affordable // 4))
    if setting.model.constraints.of_types:
        _try_assignments(setting, optima)
    if n_starts != 1 and setting.sample.hidden is not None:
        _try_relabelling(setting, optima)
    return optima


def affordable_starts(setting: Setting) -> int:
    """Return the most starts that a screening takes, which is fewer for large data."""
    entries = setting.pooled.design.slope.numel() * setting.model.n_types
    nodes = setting.sample.n_nodes * setting.model.n_players
    entries = max(entries, nodes * setting.model.theta.numel())
    if (seen := setting.sample.seen) is not None:
        entries = max(entries, _ENTRIES_IN_A_NODE * seen.work * setting.model.n_types)
    if setting.pooled.refits_exactly:
        # The refits rank its optima anew, and gain more from the time than further starts would.
        entries *= 4
    return min(max(int(_AFFORDABLE_ENTRIES / entries), _FEWEST_STARTS), _MOST_STARTS)


def _still_needed(count: int, n_optima: int) -> int:
    """Count the further starts, if they find nothing new, after which few basins can be left.

    That is by Boender and Rinnooy Kan's (1987) expected share of those that no start has met.
    """
    total, known = count, max(n_optima, 1)
    while known * (known + 1) >= _UNSEEN_SHARE * total * (total - 1):
        total += 1
    return total - count


def _improve(setting: Setting, optima: list[Candidate], patience: int) -> None:
    """Split and merge from the best optimum, until `patience` moves in a row fail to beat it."""
    for _ in range(2 * setting.model.n_types):
        best = optima[0]
        for optimum in _split_and_merged(setting, best.mixture(setting), patience):
            _record(optima, optimum).moves += 1
            if optima[0] is not best:
                break
        else:
            return


def _split_and_merged(setting: Setting, mixture: Mixture, count: int) -> Iterator[Candidate]:
    """Yield the optima to which the most promising splits and merges lead."""
    return _regrouped(setting, mixture, islice(moves(setting.pooled, mixture), count))


def _regrouped(setting: Setting, mixture: Mixture, source: Iterator[Tensor]) -> Iterator[Candidate]:
    """Yield the optima to which these type weights lead, with the mixture's hidden paths."""
    paths = None
    if isinstance(mixture, PathMixture):
        paths = mixture.paths.node_weights(mixture.posterior).sum(0)
    while batch := [*islice(source, batch_size(setting))]:
        yield from optima_from(setting, batch, paths)


def other_assignments(setting: Setting) -> list[list[int]]:
    """List the orders of the types that exchange two whose restrictions differ."""
    n_types = setting.model.n_types
    groups = setting.model.constraints.exchangeable(n_types)
    pairs = [pair for two in combinations(groups, 2) for pair in product(*two)]
    return [[{a: b, b: a}.get(m, m) for m in range(n_types)] for a, b in pairs]


def _try_assignments(setting: Setting, optima: list[Candidate]) -> None:
    """Give the best optimum's groups of units to other types, for as long as that gains."""
    orders = other_assignments(setting)
    for _ in range(setting.model.n_types):
        best, mixture = optima[0], optima[0].mixture(setting)
        for optimum in _regrouped(setting, mixture, (mixture.posterior[o] for o in orders)):
            _record(optima, optimum).moves += 1
        if optima[0] is best:
            return


def _try_relabelling(setting: Setting, optima: list[Candidate]) -> None:
    """Try other labels of the hidden values, since the best paths may have the wrong ones."""
    best = optima[0]
    for other in _renamed(setting, best, exchanges(setting.model)):
        if abs(other.loglik - best.loglik) > SAME_LOGLIK:
            with suppress(torch.linalg.LinAlgError):
                end = _record(optima, climb(setting, other))
                end.moves, end.exchanged = end.moves + 1, True


def _record(optima: list[Candidate], new: Candidate) -> Candidate:
    """Add an optimum to the sorted list, unless it is there, and return the list's entry."""
    for known in optima:
        if abs(known.loglik - new.loglik) < SAME_LOGLIK:
            if new.loglik > known.loglik:
                known.theta, known.logits, known.loglik = new.theta, new.logits, new.loglik
            return known
    optima.append(new)
    optima.sort(key=lambda candidate: (candidate.collapsed, -candidate.loglik))
    return new
