"""What a start is: a source of proposals, which the search screens and finishes."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
from torch import Tensor

from ddc_torch.errors import OptionError
from ddc_torch.estimation.guess import Guess
from ddc_torch.estimation.method import Method
from ddc_torch.estimation.pooled import Pooled, fit_pooled
from ddc_torch.estimation.problem import Problem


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
    n_starts: int | None = None
    notes: list[str] = field(default_factory=list)
    """Lines for the result's summary."""

    def __post_init__(self) -> None:
        self.model, self.panel = self.problem.model, self.problem.panel

    @cached_property
    def pooled(self) -> Pooled:
        """Fitted when first read."""
        return fit_pooled(self.problem)

    def draw(self, rng: np.random.Generator, *shape: int) -> Tensor:
        """Standard normal numbers on the model's device."""
        return self.model.origin.new_tensor(rng.standard_normal(shape))


class Start(ABC):
    """A subclass writes `proposals`."""

    screen: bool = True
    """Whether proposals first climb the likelihood of the pooled design, at the data's size."""

    @property
    def name(self) -> str:
        """For the summary."""
        return type(self).__name__

    @abstractmethod
    def proposals(self, setting: Setting, rng: np.random.Generator) -> Iterator[Proposal | Guess]:
        """Yield as many as there are: the search takes what it needs.

        All randomness must come from `rng`. A `Guess` holds choice probabilities too, and is
        never screened.
        """


def positive_number(value: Any, what: str) -> float:
    """`value` as a float."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise OptionError(f"{what} is {value!r}. Give a positive number.")
    return float(value)
