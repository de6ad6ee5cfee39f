"""What a start is: a source of proposals, which the search screens and finishes."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from torch import Tensor

from ddc_torch.estimation.estimation_problem import Problem
from ddc_torch.estimation.method.base import Method, ScoreMethod
from ddc_torch.estimation.multistart_job import Job
from ddc_torch.estimation.outer_step.iterate import Guess
from ddc_torch.estimation.starts.pooled import PooledFit, fit_pooled
from ddc_torch.models.twin import has_many_slopes
from ddc_torch.shocks import LOGIT, Shocks
from ddc_torch.support.workers import Workers


@dataclass(frozen=True)
class Proposal:
    """Either `theta` (types, d) with or without `pi`, or a `posterior` (units, types).

    Each may be a NumPy array or a tensor.
    """

    theta: Any = None
    pi: Any = None
    posterior: Any = None


@dataclass
class Setting:
    """What a start may read: `model`, `panel`, and the one-type estimate `pooled.theta`."""

    problem: Problem
    method: Method
    plan: Callable[..., Job]
    """The search itself, for a start that estimates by another method first."""
    n_starts: int | None = None
    notes: list[str] = field(default_factory=list)
    """Lines for the result's summary."""
    workers: Workers = field(default_factory=Workers)

    def __post_init__(self) -> None:
        self.model, self.panel = self.problem.model, self.problem.panel
        self.sample = self.problem.sample

    @cached_property
    def pooled(self) -> PooledFit:
        """The one-type fit, which is made when it is first read."""
        return fit_pooled(self.problem, self.is_lean)

    @cached_property
    def shocks(self) -> Shocks:
        """The shocks at the one-type estimate, by which probabilities and values are translated."""
        return (
            self.model.shocks_at(self.pooled.theta) if self.model.shocks_vary else self.model.shocks
        )

    @property
    def is_lean(self) -> bool:
        """Whether no step of the search holds slopes on the grid."""
        return isinstance(self.method, ScoreMethod) and has_many_slopes(self.model)

    def inverted(self, log_weights: Tensor) -> Tensor:
        """Return the normalised choice values whose probabilities are proportional to the weights.

        That is Hotz and Miller's inversion, from (types, players, actions, states) to the grid.
        """
        grid = self.model.masked(log_weights.unflatten(3, self.model.space.shape))
        return self.shocks.inverse(LOGIT.log_ccp(grid, -3), -3)

    def draw(self, rng: np.random.Generator, *shape: int) -> Tensor:
        """Draw standard normal numbers on the model's device."""
        return self.model.origin.new_tensor(rng.standard_normal(shape))


class Start(ABC):
    """A way to propose starting points for `estimate`. A subclass writes `proposals`."""

    screen: bool = True
    """Whether proposals first climb the likelihood of the pooled design, at the data's size."""

    @property
    def name(self) -> str:
        """What the result's summary calls this start."""
        return type(self).__name__

    @abstractmethod
    def proposals(self, setting: Setting, rng: np.random.Generator) -> Iterator[Proposal | Guess]:
        """Yield as many as there are: the search takes what it needs.

        All randomness must come from `rng`. A `Guess` holds choice probabilities too, and is
        never screened.
        """
