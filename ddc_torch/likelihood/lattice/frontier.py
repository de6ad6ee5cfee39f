"""The growing end of a lattice: where each segment's paths may be, after the data so far."""

from dataclasses import dataclass

import numpy as np

from ddc_torch.errors import SizeError
from ddc_torch.likelihood.lattice.labels import Ints, Mask, examples, labels, ranges
from ddc_torch.support.memory_limits import require_memory

_NUMBERS_IN_AN_EDGE = 24
_REMEDY = (
    'With one type, read gaps with missing="skip". Otherwise end each unit at its first long '
    "gap, fill in some of the cells, or give what is not seen fewer grid points."
)


@dataclass
class Edges:
    """The edges into so many new nodes, which `target` counts from 0."""

    source: Ints
    target: Ints
    factor: Ints
    """A code for the factor that each carries."""
    known: np.ndarray
    """The log of a further factor, which no parameter moves."""
    size: int


class Frontier:
    """Segments whose data so far agree have one *history*, whose *entries* are keys with nodes."""

    def __init__(self, segments: Ints, history: Ints, most: float) -> None:
        """All segments begin at node 0. The lattice may have at `most` so many edges."""
        self.segments, self.history, self._most = segments, history, most
        self.of = np.arange(history.max() + 1)
        """The history of each entry, in rising order."""
        self.key, self.node = np.zeros_like(self.of), np.zeros_like(self.of)
        self.steps: list[Edges] = []
        self._n_nodes, self._n_edges = 1, 0

    def split(self, *shown: np.ndarray, keep: Mask | None = None) -> Ints:
        """Part the segments by what they show next, and return one segment of each history."""
        counts = self.counts()
        if keep is not None:
            self.segments, self.history = self.segments[keep], self.history[keep]
            shown = tuple(column[keep] for column in shown)
        child = labels(self.history, *shown)
        some = examples(child)
        parent, self.history = self.history[some], child
        self.require_room(counts[parent].sum())
        entries, self.of = ranges((counts.cumsum() - counts)[parent], counts[parent])
        self.key, self.node = self.key[entries], self.node[entries]
        return self.segments[some]

    def counts(self) -> Ints:
        """Count each history's entries."""
        return np.bincount(self.of, minlength=self.history.max(initial=-1) + 1)

    def take(self, entries: np.ndarray) -> None:
        """Keep these entries, of which some may be listed several times."""
        self.of, self.key, self.node = self.of[entries], self.key[entries], self.node[entries]

    def advance(
        self, moving: Mask, entries: Ints, key: Ints, factor: Ints, known: np.ndarray
    ) -> None:
        """Replace the `moving` entries by those to which edges lead from their `entries`."""
        of, target = self.of[entries], labels(self.of[entries], key)
        some = examples(target)
        if len(some):
            self.steps.append(Edges(self.node[entries], target, factor, known, len(some)))
        new = (of[some], key[some], self._n_nodes + np.arange(len(some)))
        self._n_nodes, self._n_edges = self._n_nodes + len(some), self._n_edges + len(target)
        old = (self.of[~moving], self.key[~moving], self.node[~moving])
        self.of, self.key, self.node = map(np.concatenate, zip(old, new, strict=True))
        if len(old[0]):
            self.take(self.of.argsort(kind="stable"))

    def require_room(self, more: float) -> None:
        """Refuse so many further edges, before they are listed."""
        count = int(self._n_edges + more)
        job = f"The sum over what the panel does not show, with {count:,} terms or more,"
        if count > self._most:
            raise SizeError(f"{job} exceeds the limit of {int(self._most):,}. {_REMEDY}")
        require_memory(_NUMBERS_IN_AN_EDGE * count, job, _REMEDY)
