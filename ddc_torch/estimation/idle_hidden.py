"""Hidden values and variables that the data do not support, in words."""

import math
from dataclasses import replace

import numpy as np
import torch

from ddc_torch.equations import Beliefs
from ddc_torch.estimation.design import build_design
from ddc_torch.estimation.hidden_labels import value_counts
from ddc_torch.estimation.m_step import maximise
from ddc_torch.estimation.run import Fit
from ddc_torch.likelihood import Design

_EMPTY = 0.5


def idle_values(fit: Fit) -> list[str]:
    """One message for each finding."""
    model, mixture, messages = fit.problem.model, fit.mixture, []
    if not model.space.hidden:
        return []
    for axis, counts in zip(model.space.hidden, value_counts(mixture, model.space), strict=True):
        for place in (counts.sum(0) < _EMPTY).nonzero()[:, 0].tolist():
            messages.append(
                f"No row has the value {axis.shown(np.array([place]))[0]} of the hidden "
                f"{axis.name!r}, so its parameters mean nothing. Give it fewer values."
            )
    price = (
        (1 + len(fit.problem.sample.chain.columns) / 2)
        / 2
        * math.log(fit.problem.panel.sample_size)
    )
    if not messages and (gain := mixture.loglik - _without_hidden(fit)) < price:
        messages.append(
            f"The hidden {', '.join(repr(axis.name) for axis in model.space.hidden)} explains too "
            f"little to be told from chance: it gains {max(gain, 0):.1f} of log-likelihood, and "
            f"the BIC charges {price:.1f} or more. Its parameters may mean nothing. Fit the model "
            "without it."
        )
    return messages


def _without_hidden(fit: Fit) -> float:
    """A log-likelihood that is reached where the hidden values matter as little as they can."""
    problem, state, designs = fit.problem, fit.state, []
    for types in problem.chunks(len(state.theta)):
        part = state.of_types(types)
        beliefs = Beliefs(problem.model, part.log_ccp, part.theta)
        designs.append(
            build_design(problem.sample, fit.method.equation, beliefs, part.theta, part.y)
        )
    held = tuple(term for term in fit.mixture.terms if term.comes_first)
    blind = problem.moments(replace(Design.join(designs), terms=held)).assuming(
        fit.mixture.posterior
    )
    try:
        found = maximise(
            blind, problem.holding_beta(), state.theta, state.logits, tol=0.1, max_steps=8
        )
    except torch.linalg.LinAlgError:
        return -math.inf
    return replace(found.mixture, sample=problem.sample).loglik
