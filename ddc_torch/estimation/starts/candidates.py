"""Candidates of the screening: where a proposal lands on the pooled design, and its climb."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ddc_torch.errors import ModelError, OptionError
from ddc_torch.estimation.m_step import DesignProducts, Maximum, maximise
from ddc_torch.estimation.starts.base import Proposal, Setting
from ddc_torch.estimation.starts.hidden_path_starts import guessed_paths, moves_along
from ddc_torch.likelihood import Mixture
from ddc_torch.parts.argument_checks import as_float64
from ddc_torch.support.workspace import joined

_MIN_GAIN, _DEAR_MIN_GAIN = 3e-3, 0.3
_BATCH_ENTRIES, _MOST_TOGETHER = 2**22, 16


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
        """Return the pooled design's likelihood at this point."""
        return setting.pooled.design.mixture(setting.sample, self.theta, self.logits)


def place(
    setting: Setting, proposal: Proposal, paths: Tensor | None = None, chain: bool = False
) -> Candidate:
    """Check a proposal, and turn it into a point: the types' θ and logits."""
    read = _read(setting, proposal)
    return read if isinstance(read, Candidate) else fit_weights(setting, read, paths, chain)


def _read(setting: Setting, proposal: Proposal) -> Candidate | Tensor:
    """Check a proposal, and return its point or else its units' type weights, (types, units)."""
    model, n_types = setting.model, setting.model.n_types
    parts = (proposal.theta, proposal.posterior) if isinstance(proposal, Proposal) else ()
    if sum(part is not None for part in parts) != 1:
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
        return weights.T.clone(memory_format=torch.contiguous_format)
    theta = checked(setting, proposal.theta, "theta", n_types, len(model.names))
    theta = model.constraints.apply(theta.clone())
    if setting.sample.sources or model.shocks_vary:
        theta = setting.problem.control.shortened(setting.pooled.theta, theta)
    return Candidate(theta, share_logits(setting, proposal.pi), math.nan)


def checked(setting: Setting, values: object, name: str, *shape: int) -> Tensor:
    """Return a start's values as a tensor on the model's device, if finite and of this shape."""
    try:
        tensor = as_float64(values, f"The start's {name}")
    except ModelError as error:
        raise OptionError(str(error)) from None
    tensor = tensor[None] if shape[0] == 1 and tensor.ndim == len(shape) - 1 else tensor
    if tuple(tensor.shape) != shape:
        raise OptionError(
            f"The start's {name} has shape {tuple(tensor.shape)}, but this model with "
            f"{setting.model.n_types} type(s) needs {shape}."
        )
    return tensor.to(setting.model.origin.device)


def share_logits(setting: Setting, pi: object, n_types: int | None = None) -> Tensor:
    """Return type logits with these shares, or equal ones, and no effect of covariates."""
    n_types = n_types or setting.model.n_types
    logits = setting.model.origin.new_zeros(n_types, setting.sample.units.covariates.shape[1])
    if pi is not None:
        shares = checked(setting, pi, "pi", n_types)
        if not bool((shares > 0).all()) or abs(float(shares.sum()) - 1) > 1e-6:
            raise OptionError(
                f"The start's pi is {shares.tolist()}. Give positive shares that sum to 1."
            )
        logits[:, 0] = shares.log()
    return logits


def implied_logits(setting: Setting, weights: Tensor) -> Tensor:
    """Return type logits with the shares of these type weights, (types, units)."""
    sizes = setting.sample.units.weighted(weights).sum(1).clamp_min(1e-3)
    return share_logits(setting, sizes / sizes.sum())


def fit_weights(
    setting: Setting, weights: Tensor, paths: Tensor | None = None, chain: bool = False
) -> Candidate:
    """Fit each type roughly to its units' `weights`, (types, units), and to hidden `paths`.

    With `chain`, the hidden variables' transitions are fitted to those paths too.
    """
    if setting.sample.hidden is not None and paths is None:
        paths, chain = next(guessed_paths(setting.pooled, np.random.default_rng(0))), True
    chain = chain and bool(setting.pooled.mixture.paths.chain.columns)
    edges = None if paths is None or not chain else moves_along(setting.sample, weights, paths)
    moments = setting.pooled.moments.with_posterior(weights, paths, edges)
    return _fitted(setting, moments, [weights])[0]


def _fitted(setting: Setting, moments: DesignProducts, batch: Sequence[Tensor]) -> list[Candidate]:
    """Fit a batch of mixtures in two Newton steps, each to its own type weights."""
    weights, sample = joined(batch), setting.sample
    sizes = sample.units.weighted(weights).sum(1).clamp_min(1e-3).view(len(batch), -1)
    logits = share_logits(setting, None, len(weights))
    logits[:, 0] = (sizes / sizes.sum(1, keepdim=True)).log().flatten()
    moments = moments if len(batch) == 1 else moments.batch(len(batch))
    theta, limits = setting.pooled.theta.repeat(len(weights), 1), setting.pooled.constraints
    return _candidates(maximise(moments, limits, theta, logits, weights=weights, max_steps=2))


def climb(setting: Setting, start: Candidate) -> Candidate:
    """Return the optimum of the pooled design that a point leads to."""
    return _climbs(setting, [start])[0]


def _climbs(setting: Setting, starts: Sequence[Candidate]) -> list[Candidate]:
    pooled, constraints = setting.pooled, setting.pooled.constraints
    theta, logits = joined([s.theta for s in starts]), joined([s.logits for s in starts])
    theta = constraints.apply_each(theta, len(starts)) if setting.model.estimates_beta else theta
    moments = pooled.moments if len(starts) == 1 else pooled.moments.batch(len(starts))
    ending: dict[str, Any] = {"tol": 1e-1, "max_steps": 60, "min_gain": _MIN_GAIN}
    ending |= {"min_gain": _DEAR_MIN_GAIN} if pooled.mixture.choices.is_dear else {}
    outcomes = bool(setting.model.outcome_names)
    maximum = maximise(moments, constraints, theta, logits, until_collapsed=outcomes, **ending)
    ends = _candidates(maximum)
    for end in ends if outcomes else ():
        mixture = maximum.mixture if len(ends) == 1 else end.mixture(setting)
        end.collapsed = bool(mixture.collapsed)
    return ends


def _candidates(maximum: Maximum) -> list[Candidate]:
    mixture = maximum.mixture
    logliks = mixture.total.tolist() if mixture.units.fits else [mixture.loglik]
    parts = (each.tensor_split(len(logliks)) for each in (maximum.theta, mixture.logits))
    return [*map(Candidate, *parts, logliks)]


def batch_size(setting: Setting) -> int:
    """Return how many starts climb together. Hidden paths and dear shocks gain nothing by it."""
    slope, model = setting.pooled.design.slope, setting.model
    entries = model.n_types * max(slope.numel(), slope.shape[1] * setting.panel.n_units)
    entries += model.theta.numel() * setting.panel.n_rows * len(model.outcome_names)
    entries = max(entries, model.theta.numel() * setting.sample.n_nodes)
    is_alone = setting.sample.hidden is not None or setting.pooled.mixture.choices.is_dear
    return 1 if is_alone else max(1, min(_MOST_TOGETHER, _BATCH_ENTRIES // entries))


@torch.no_grad()
def climbed(setting: Setting, proposals: Iterable[Proposal]) -> list[Candidate]:
    """Return each proposal's optimum. Each is read at once, as a start may reuse its arrays."""
    optima, source = list[Candidate](), iter(proposals)
    while batch := [_read(setting, each) for each in islice(source, batch_size(setting))]:
        optima += optima_from(setting, batch)
    return optima


def optima_from(
    setting: Setting, starts: Sequence[Candidate | Tensor], paths: Tensor | None = None
) -> list[Candidate]:
    """Climb to the optima from points, or from the units' type weights and hidden `paths`."""
    try:
        weights = [start for start in starts if isinstance(start, Tensor)]
        if len(weights) > 1:
            fits = _fitted(setting, setting.pooled.moments, weights)
        else:
            fits = [fit_weights(setting, each, paths) for each in weights]
        return _climbs(setting, [s if isinstance(s, Candidate) else fits.pop(0) for s in starts])
    except torch.linalg.LinAlgError:
        if len(starts) > 1:
            return [end for start in starts for end in optima_from(setting, [start])]
        # It ran to where an outcome's derivatives overflow. The other starts still count.
        theta = setting.pooled.theta.repeat(setting.model.n_types, 1)
        return [Candidate(theta, share_logits(setting, None), setting.pooled.mixture.loglik)]
