"""A hidden state that has a value which no row takes, or that explains no more than chance."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch

from ddc_torch.diagnostics.evidence import Evidence
from ddc_torch.errors import DegenerateFitWarning
from ddc_torch.estimation.design import build_design
from ddc_torch.estimation.hidden_labels import normal_traits, value_counts
from ddc_torch.estimation.m_step import maximise
from ddc_torch.estimation.single_run import Fit
from ddc_torch.likelihood import Design
from ddc_torch.support.finding import Finding

_EMPTY = 0.5
"""A hidden value with fewer expected rows is unused."""


def check(evidence: Evidence) -> Iterator[Finding]:
    """Yield a finding for each unused value, or else compare the gain with the BIC's penalty."""
    fit, space = evidence.fit, evidence.model.space
    if fit.problem.sample.hidden is None or not evidence.has_likelihood:
        return
    unused = [
        (axis.name, axis.shown(np.array([position]))[0])
        for axis, counts in zip(space.hidden, value_counts(fit.mixture, space), strict=True)
        if axis.name not in normal_traits(evidence.model)
        for position in (counts.sum(0) < _EMPTY).nonzero()[:, 0].tolist()
    ]
    for name, value in unused:
        message = (
            f"No row has the value {value} of the hidden {name!r}, so its parameters mean nothing. "
            "Give it fewer values."
        )
        data = {"variable": name, "value": np.asarray(value).item()}
        yield Finding("unused_hidden_value", DegenerateFitWarning, message, data)
    n_parameters = 1 + len(fit.mixture.paths.chain.columns) / 2
    penalty = n_parameters / 2 * math.log(fit.problem.panel.sample_size)
    if not unused and (gain := max(fit.mixture.loglik - _without_hidden(fit), 0.0)) < penalty:
        names = [axis.name for axis in space.hidden]
        message = (
            f"The hidden {', '.join(map(repr, names))} explains too little to be told from chance: "
            f"it gains {gain:.1f} of log-likelihood, and the BIC charges {penalty:.1f} or more. "
            "Its parameters may mean nothing. Fit the model without it."
        )
        data = {"variables": names, "gain": gain, "penalty": penalty}
        yield Finding("weak_hidden_state", DegenerateFitWarning, message, data)


def _without_hidden(fit: Fit) -> float:
    """Return the log-likelihood of a fit in which the hidden values matter least."""
    problem, state, equation, designs = fit.problem, fit.state, fit.method.equation, []
    for part in map(state.of_types, problem.chunks(len(state.theta))):
        beliefs = part.beliefs(problem.model)
        designs.append(build_design(problem.sample, equation, beliefs, part.theta, part.y))
    first_state = tuple(term for term in fit.mixture.other_terms if term.comes_first)
    moments = problem.moments(replace(Design.join(designs), terms=first_state))
    blind, rules = moments.with_posterior(fit.mixture.posterior), problem.control.holding_beta()
    try:
        maximum = maximise(blind, rules, state.theta, state.logits, tol=0.1, max_steps=8)
    except torch.linalg.LinAlgError:
        return -math.inf
    return maximum.mixture.summed_over(problem.sample.latent).loglik
