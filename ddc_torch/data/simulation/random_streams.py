"""The random numbers of one simulation, which nothing else may share.

A seed's numbers are those of `numpy.random.default_rng(seed)`. A user who drew covariates or first
states from that generator has used the same ones, and that ties them to the simulated shocks.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ddc_torch.errors import warn

MOST_UNITS = 2000
"""So many units show a shared stream beyond doubt, and the others are not compared."""
_MOST_DRAWS = 16
_SCORE = 5.5
"""A normal score that independent numbers exceed once in 25 million comparisons."""
_SMOOTH = 0.7
"""The correlation of neighbours, in the order of a draw, that marks a function of that draw."""

_TAKE_GENERATOR = {
    *("bernoulli", "binomial", "multinomial", "normal", "poisson", "rand", "randint", "randn"),
    *("randperm", "_sample_dirichlet", "_standard_gamma", "bernoulli_", "cauchy_", "exponential_"),
    *("geometric_", "log_normal_", "normal_", "random_", "uniform_"),
}
_FILLED_BY = {"rand_like": "uniform_", "randn_like": "normal_"}


class Stream(np.random.Generator):
    """A NumPy generator that keeps its first draws of one uniform number for each unit."""

    def __init__(self, source: np.random.Generator, n_units: int) -> None:
        super().__init__(source.bit_generator)
        self._n_units, self.by_unit = n_units, list[np.ndarray]()

    def random(self, *args: Any, **options: Any) -> Any:
        drawn = super().random(*args, **options)
        if np.size(drawn) == self._n_units and len(self.by_unit) < _MOST_DRAWS:
            self.by_unit.append(np.ravel(drawn)[:MOST_UNITS].copy())
        return drawn


def warn_if_shared(stream: Stream, inputs: Mapping[str, Tensor], seed: int) -> None:
    """Warn if any of the user's `inputs` follows one of the simulation's own draws."""
    orders = [draw.argsort() for draw in stream.by_unit] if inputs else []
    for name, values in inputs.items():
        _, place, counts = np.unique(
            values[:MOST_UNITS].cpu().numpy(), return_inverse=True, return_counts=True
        )
        ranks = (counts.cumsum() - counts / 2)[place] - len(place) / 2
        if len(counts) > 1 and any(_has_pattern(ranks[order]) for order in orders):
            warn(
                f"The units' {name} was drawn from the same random numbers as simulate uses with "
                f"seed={seed}, so it is tied to their simulated types, states or choices in a way "
                "that the model does not have. Give simulate a seed that did not draw its inputs."
            )
            return


def _has_pattern(ranks: np.ndarray) -> bool:
    """Test whether centred ranks have a trend, or change too slowly to be independent."""
    size, ranks = len(ranks), ranks / ranks.std()
    trend = ranks @ np.linspace(-1, 1, size) * math.sqrt(3 / size)
    neighbours = ranks[1:] @ ranks[:-1] / size
    return bool(abs(trend) > _SCORE or neighbours > max(_SMOOTH, _SCORE / math.sqrt(size)))


class PrivateGenerator(TorchFunctionMode):
    """While it is entered, this thread's torch draws on the CPU come from a generator of its own.

    `torch.distributions` take no generator, and all threads share the global one.
    """

    def __init__(self, seed: int) -> None:
        super().__init__()
        self._generator = torch.Generator("cpu").manual_seed(seed)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        if name in _FILLED_BY:
            empty = torch.empty_like(*args, **kwargs)
            return getattr(empty, _FILLED_BY[name])(generator=self._generator)
        if name in _TAKE_GENERATOR and kwargs.get("generator") is None:
            kwargs = kwargs | {"generator": self._generator}
        return func(*args, **kwargs)
