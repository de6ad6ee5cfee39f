"""The ways in which anonymous firms can be spread over some bins, such as the rungs of a ladder."""

import math
from functools import cached_property

import numpy as np


class Counts:
    """All vectors of `n_bins` counts with a sum of at most `most`, in the order of that sum.

    Those with a smaller limit on the sum therefore come first, and have the same numbers.
    """

    def __init__(self, n_bins: int, most: int) -> None:
        self.n_bins, self.most, self.size = n_bins, most, math.comb(most + n_bins, n_bins)

    def up_to(self, total: int) -> int:
        """Return how many of them have a sum of at most `total`."""
        return math.comb(total + self.n_bins, self.n_bins)

    @cached_property
    def table(self) -> np.ndarray:
        """The vectors themselves, (size, bins)."""
        # Each column first holds the sum of that bin and the later ones, which never rises.
        tails = np.arange(self.most + 1)[:, None]
        for _ in range(1, self.n_bins):
            choices = tails[:, -1] + 1
            within = np.arange(choices.sum()) - (choices.cumsum() - choices).repeat(choices)
            tails = np.column_stack([tails.repeat(choices, 0), within])
        return np.asarray(-np.diff(tails, append=0))

    def number(self, counts: np.ndarray) -> np.ndarray:
        """Return the number of each vector in (..., bins), by the combinatorial number system."""
        tails = counts[..., ::-1].cumsum(-1)
        return np.asarray(self._smaller[np.arange(self.n_bins), tails].sum(-1))

    def sums(self, first: int, second: int) -> np.ndarray:
        """Number the sum of each vector up to the `first` total with each up to the `second`."""
        return self.number(self.table[: self.up_to(first), None] + self.table[: self.up_to(second)])

    @cached_property
    def _smaller(self) -> np.ndarray:
        """How many vectors of k + 1 counts have a sum below t, as [k, t]."""
        totals = range(self.most + 1)
        return np.array([[math.comb(t + k, k + 1) for t in totals] for k in range(self.n_bins)])
