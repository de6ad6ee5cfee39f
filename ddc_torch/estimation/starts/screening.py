"""Many starts at the size of the data: each climbs the mixture logit of the pooled design."""

import copy
import math
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ddc_torch.errors import ModelError, OptionError
from ddc_torch.estimation.hidden_labels import exchanges, falling_orders, renamed_weights
from ddc_torch.estimation.m_step import maximise
from ddc_torch.estimation.starts.base import Proposal, Setting
from ddc_torch.estimation.starts.split_merge import moves
from ddc_torch.estimation.starts.stretches import guessed_paths, moves_along
from ddc_torch.likelihood import Mixture, Term
from ddc_torch.parts.arguments import as_float64

SAME_HEIGHT = 0.05
"""Screened starts whose log-likelihoods differ by less have reached the same optimum."""

_MIN_GAIN = 3e-3
_FEWEST_STARTS, _MOST_STARTS = 5, 20
_AFFORDABLE_ENTRIES = 1e7
"""The starts' designs, of types × parameters × actions × sites each, add up to about this."""
_UNSEEN_SHARE = 0.04


@dataclass(eq=False)
class Candidate:
    """A point on the pooled design, and how often the search arrived there."""

    theta: Tensor
    logits: Tensor
    loglik: float
    starts: int = 0
    moves: int = 0
    collapsed: bool = False
    """Whether it owes its height to a variance that shrinks to nothing."""
    exchanged: bool = False
    """Whether the best one's hidden paths lead to it, under other names."""

    def mixture(self, setting: Setting) -> Mixture:
        """The likelihood there."""
        return setting.pooled.design.mixture(setting.problem.sample, self.theta, self.logits)


def place(
    setting: Setting, proposal: Proposal, paths: Tensor | None = None, chain: bool = False
) -> Candidate:
    """A proposal as θ and logits, once it is checked."""
    model, n_types = setting.model, setting.model.n_types
    if not isinstance(proposal, Proposal) or (proposal.theta is None) == (
        proposal.posterior is None
    ):
        raise OptionError(
            "A start must yield ddc.starts.Proposal objects, each with either theta or posterior."
        )
    if proposal.theta is None:
        weights = checked(setting, proposal.posterior, "posterior", setting.panel.n_units, n_types)
        if bool((weights < 0).any()) or not bool((weights.sum(0) > 0).all()):
            raise OptionError(
                "The start's posterior has a negative entry or an empty type. Give every type "
                "some units."
            )
        return fit_weights(setting, weights.T.contiguous(), paths, chain)
    theta = checked(setting, proposal.theta, "theta", n_types, len(model.names))
    theta = model.constraints.apply(theta)
    if setting.problem.sample.sources:
        theta = setting.problem.defined_towards(setting.pooled.theta, theta)
    return Candidate(theta, share_logits(setting, proposal.pi), math.nan)


def checked(setting: Setting, values: object, what: str, *shape: int) -> Tensor:
    """Finite numbers of this shape, on the model's device."""
    try:
        tensor = as_float64(values, f"The start's {what}")
    except ModelError as error:
        raise OptionError(str(error)) from None
    tensor = tensor[None] if shape[0] == 1 and tensor.ndim == len(shape) - 1 else tensor
    if tuple(tensor.shape) != shape:
        raise OptionError(
            f"The start's {what} has shape {tuple(tensor.shape)}, but this model with "
            f"{setting.model.n_types} type(s) needs {shape}."
        )
    return tensor.to(setting.model.origin.device)


def share_logits(setting: Setting, pi: object, n_types: int | None = None) -> Tensor:
    """Type logits with these shares, or equal ones, and no effect of covariates."""
    n_types = n_types or setting.model.n_types
    logits = setting.model.origin.new_zeros(n_types, setting.problem.sample.covariates.shape[1])
    if pi is not None:
        shares = checked(setting, pi, "pi", n_types)
        if not bool((shares > 0).all()) or abs(float(shares.sum()) - 1) > 1e-6:
            raise OptionError(
                f"The start's pi is {shares.tolist()}. Give positive shares that sum to 1."
            )
        logits[:, 0] = shares.log()
    return logits


def fit_weights(
    setting: Setting, weights: Tensor, paths: Tensor | None = None, chain: bool = False
) -> Candidate:
    """A rough fit of each type to its units' `weights`, (types, units), and to hidden `paths`.

    With `chain`, the hidden variables' own moves are fitted to those paths too.
    """
    if setting.model.space.hidden and paths is None:
        paths, chain = next(guessed_paths(setting.pooled, np.random.default_rng(0))), True
    edges = (
        None if paths is None or not chain else moves_along(setting.problem.sample, weights, paths)
    )
    pooled, sizes = setting.pooled, setting.problem.sample.weighted(weights).sum(1).clamp_min(1e-3)
    found = maximise(
        pooled.moments.assuming(weights, paths, edges),
        setting.pooled.constraints,
        pooled.theta.repeat(len(weights), 1),
        share_logits(setting, sizes / sizes.sum(), len(weights)),
        weights=weights,
        max_steps=2,
    )
    return Candidate(found.theta, found.mixture.logits, found.mixture.loglik)


def climb(setting: Setting, start: Candidate) -> Candidate:
    """The optimum of the pooled design that a point leads to."""
    found = maximise(
        setting.pooled.moments,
        setting.pooled.constraints,
        setting.pooled.constraints.apply(start.theta)
        if setting.model.estimates_beta
        else start.theta,
        start.logits,
        tol=1e-1,
        max_steps=60,
        min_gain=_MIN_GAIN,
    )
    end = found.mixture
    return Candidate(found.theta, end.logits, end.loglik, collapsed=bool(end.collapsed))


def with_commonest_first(setting: Setting, optimum: Candidate) -> Candidate:
    """Hidden values in their final order, where that is plain already. It costs more later."""
    if not setting.model.space.hidden or optimum.exchanged:
        return optimum
    for other in _renamed(
        setting, optimum, falling_orders(optimum.mixture(setting), setting.model)
    ):
        if other.loglik > optimum.loglik - SAME_HEIGHT:
            return replace(optimum, theta=other.theta, logits=other.logits)
    return optimum


def _renamed(setting: Setting, optimum: Candidate, orders: list[Tensor]) -> Iterator[Candidate]:
    """Fits to its hidden paths, with the values in each of these orders."""
    mixture, pooled = optimum.mixture(setting), setting.pooled
    for order in orders:
        known = pooled.moments.assuming(*renamed_weights(mixture, order))
        with suppress(torch.linalg.LinAlgError):
            found = maximise(known, pooled.constraints, optimum.theta, optimum.logits, tol=1e-2)
            height = replace(found.mixture, sample=pooled.problem.sample).loglik
            yield Candidate(found.theta, found.mixture.logits, height)


def as_estimated(setting: Setting, optimum: Candidate) -> Candidate:
    """Where the estimator holds the first state's density fixed, two last steps do so too.

    The screening's density sorts the units well, but draws a distant type's θ towards the pooled.
    """
    design = setting.pooled.design
    if not any(term.comes_first for term in design.terms) or setting.problem.fits_first_state:
        return optimum
    held = tuple(
        Term(t.at(optimum.theta).log_density) if t.comes_first else t for t in design.terms
    )
    moments, constraints = setting.pooled.moments.with_terms(held), setting.pooled.constraints
    found = maximise(moments, constraints, optimum.theta, optimum.logits, tol=0.1, max_steps=2)
    return replace(optimum, theta=found.theta, logits=found.mixture.logits)


@torch.no_grad()
def explore(
    setting: Setting, proposals: Iterator[Proposal], n_starts: int | None
) -> list[Candidate]:
    """The distinct optima of the pooled design, best first.

    Without `n_starts`, starts are drawn until few basins can be left, or the size of the data
    makes more of them dear. Unless there is just one, moves then try to improve on the best.
    """
    found: list[Candidate] = []
    entries = setting.pooled.design.slope.numel() * setting.model.n_types
    if setting.model.space.hidden:
        entries = max(entries, setting.problem.sample.cell.numel() * setting.model.theta.numel())
    affordable = min(max(int(_AFFORDABLE_ENTRIES / entries), _FEWEST_STARTS), _MOST_STARTS)
    wanted, work = islice(proposals, n_starts or affordable), partial(_climbed, setting)
    optima: Iterable[Candidate] = map(work, wanted)
    if setting.workers.spread and n_starts == setting.n_starts and (n_starts or 1) > 1:
        # A start may use one array for all its proposals.
        listed = list(map(copy.deepcopy, wanted))
        optima = setting.workers.map(work, listed, setting.model.origin.device)
    for count, optimum in enumerate(optima, 1):
        _record(found, optimum).starts += 1
        # Boender and Rinnooy Kan's (1987) expected share of the basins that no start has met.
        unseen = len(found) * (len(found) + 1) / max(count * (count - 1), 1)
        if n_starts is None and unseen < _UNSEEN_SHARE:
            break
    if n_starts != 1 and setting.model.n_types > 1:
        _improve(setting, found, patience=2 if len(found) == 1 else max(2, affordable // 4))
    if n_starts != 1 and setting.model.space.hidden:
        _exchange(setting, found)
    return found


@torch.no_grad()
def _climbed(setting: Setting, proposal: Any, moved: Mixture | None = None) -> Candidate:
    """From a proposal, or from the weights that a split and a merge have made of a mixture."""
    try:
        if moved is None:
            return climb(setting, place(setting, proposal))
        nodes = moved.sample.nodes
        paths = (
            None
            if nodes is None
            else (moved.smoothed * nodes.of_rows(moved.posterior)[:, None]).sum(0)
        )
        return climb(setting, fit_weights(setting, proposal, paths))
    except torch.linalg.LinAlgError:
        # It ran to where an outcome's derivatives overflow. The other starts still count.
        theta = setting.pooled.theta.repeat(setting.model.n_types, 1)
        return Candidate(theta, share_logits(setting, None), setting.pooled.mixture.loglik)


def _improve(setting: Setting, found: list[Candidate], patience: int) -> None:
    """Move on from the best optimum, until `patience` moves in a row fail to beat it."""
    for _ in range(2 * setting.model.n_types):
        best = found[0]
        mixture = best.mixture(setting)
        for weights in islice(moves(setting.pooled, mixture), patience):
            _record(found, _climbed(setting, weights, mixture)).moves += 1
            if found[0] is not best:
                break
        else:
            return


def _exchange(setting: Setting, found: list[Candidate]) -> None:
    """Where the model tells the hidden values apart, the best paths may have the wrong names."""
    best = found[0]
    for other in _renamed(setting, best, exchanges(setting.model)):
        if abs(other.loglik - best.loglik) > SAME_HEIGHT:
            with suppress(torch.linalg.LinAlgError):
                end = _record(found, climb(setting, other))
                end.moves, end.exchanged = end.moves + 1, True


def _record(found: list[Candidate], new: Candidate) -> Candidate:
    for known in found:
        if abs(known.loglik - new.loglik) < SAME_HEIGHT:
            if new.loglik > known.loglik:
                known.theta, known.logits, known.loglik = new.theta, new.logits, new.loglik
            return known
    found.append(new)
    found.sort(key=lambda candidate: (candidate.collapsed, -candidate.loglik))
    return new
