"""The model solved at a θ where an outer step might end, for the step control to judge."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ddc_torch.estimation.design import site_values
from ddc_torch.estimation.m_step import Maximum, maximise
from ddc_torch.estimation.outer_step.linearisation import LinearisedIterate
from ddc_torch.likelihood import DirectTerm, build_likelihood
from ddc_torch.support.workspace import joined


@dataclass
class SolvedEndpoint:
    """θ and the type logits, with each group of types' level after q steps at that θ."""

    linearisation: LinearisedIterate
    proposal: Maximum
    theta: Tensor
    logits: Tensor

    def __post_init__(self) -> None:
        method, self.groups = self.linearisation.method, self.linearisation.groups
        self.levels = [group.level_at(method, group.rows_of(self.theta)) for group in self.groups]

    def loglik(self) -> np.ndarray:
        """Return each fit's log-likelihood, with these levels in place of the design's."""
        sample, equation = self.linearisation.problem.sample, self.linearisation.method.equation
        values = [
            site_values(sample, equation, group.beliefs, group.rows_of(self.theta), level.value)
            for group, level in zip(self.groups, self.levels, strict=True)
        ]
        proposed = self.proposal.mixture.other_terms
        terms = [t.at(self.theta) if isinstance(t, DirectTerm) else t for t in proposed]
        return build_likelihood(sample, joined(values), self.logits, terms).total.numpy(force=True)

    def following_beta(self) -> "SolvedEndpoint":
        """Linearise again here, and maximise in all parameters but β."""
        problem, method = self.linearisation.problem, self.linearisation.method
        start, pairs = self.linearisation.state, zip(self.groups, self.levels, strict=True)
        y = joined([torch.cat([new.value, group.inner.value[:, 1:]], 1) for group, new in pairs])
        state = replace(start, theta=self.theta, y=start.y if method.equation.sets_beliefs else y)
        here, rules = LinearisedIterate(problem, method, state), problem.control.holding_beta()
        best = maximise(here.moments, rules, self.theta, self.logits, tol=method.tol)
        return SolvedEndpoint(here, best, best.theta, best.mixture.logits)
