"""A finished lattice, and the passes over it.

    α_n = Σ_{e into n} α_source(e) f_e        share_e = α_source(e) f_e / α_n

α_n is the sum over all paths to node n, and f_e the factor of edge e. Given that a path reaches n,
it came by e with the probability share_e. All else is linear in those shares.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ddc_torch.likelihood.lattice.frontier import Edges
from ddc_torch.likelihood.lattice.labels import Ints
from ddc_torch.likelihood.observed.sites import picked
from ddc_torch.support.device_transfers import sent

_PIECE = 2**19
"""So many of the edges' scores stay in the cache."""


@dataclass(frozen=True)
class Step:
    """The edges into one block of nodes. Block 0 is the root, and step k gives block k + 1."""

    reads: slice
    """The blocks in which the edges begin, and in which `source` counts."""
    source: Tensor
    target: Tensor | None
    """Each edge's node in the new block, unless each node has one edge, in their order."""
    factor: Tensor | None
    known: Tensor | None
    size: int

    def at_sources(self, blocks: Sequence[Tensor]) -> Tensor:
        """Return the table (..., nodes) that `source` indexes."""
        read = blocks[self.reads]
        return read[0] if len(read) == 1 else torch.cat([*read], -1)


class Graph:
    """The steps of a lattice on a device, with its nodes and its factors numbered anew."""

    def __init__(
        self, edges: list[Edges], ends: Ints, device: torch.device, also: Ints | None = None
    ) -> None:
        """It drops the nodes that lead to no end, unless it is to have some factors `also`."""
        is_kept = also is not None
        if not is_kept:
            edges, ends = _pruned(edges, ends)
        listed = [np.zeros(1, np.int64), *(each.factor for each in edges), *[also] * is_kept]
        factors, self.codes = pd.factorize(np.concatenate(listed), sort=True)  # type: ignore[arg-type]
        """The code of each factor, in rising order. The first stands for none."""
        self.offsets = np.cumsum([0, 1, *(each.size for each in edges)])
        self.n_edges, self.steps = sum(len(each.source) for each in edges), list[Step]()
        bounds = np.cumsum([1, *(len(each.source) for each in edges)])

        def tensor(values: np.ndarray | None) -> Tensor | None:
            return None if values is None else sent(torch.from_numpy(values), device)

        for each, factor in zip(edges, np.split(factors, bounds)[1:], strict=False):
            merges = is_kept or len(each.source) > each.size
            order = slice(None) if merges else each.target.argsort()
            low, high = self.offsets.searchsorted([each.source.min(), each.source.max()], "right")
            step = Step(
                slice(low - 1, high),
                sent(torch.from_numpy(each.source[order] - self.offsets[low - 1]), device),
                tensor(each.target if merges else None),
                tensor(factor[order] if factor.any() else None),
                tensor(each.known[order] if each.known.any() else None),
                each.size,
            )
            self.steps.append(step)
        distinct, self.end_of_segment = np.unique(ends, return_inverse=True)
        self.ends = sent(torch.from_numpy(distinct), device)


def _pruned(steps: list[Edges], ends: Ints) -> tuple[list[Edges], Ints]:
    offsets = np.cumsum([1, *(each.size for each in steps)])
    alive = np.zeros(offsets[-1], bool)
    alive[0] = alive[ends] = True
    for each, offset in reversed([*zip(steps, offsets, strict=False)]):
        alive[each.source[alive[offset + each.target]]] = True
    number, kept = alive.cumsum() - 1, list[Edges]()
    for each, offset in zip(steps, offsets, strict=False):
        if (live := alive[offset + each.target]).any():
            source, target = number[each.source[live]], number[offset + each.target[live]]
            target -= target.min()
            kept.append(
                Edges(source, target, each.factor[live], each.known[live], target.max() + 1)
            )
    return kept, number[ends]


class Passes:
    """The forward pass at some log `factors`, (types, factors), and what follows from it."""

    def __init__(self, graph: Graph, factors: Tensor) -> None:
        self.graph, self._n_factors = graph, factors.shape[1]
        blocks = [factors[:, :1]]
        self._terms: list[tuple[Tensor, Tensor] | None] = []
        for step in graph.steps:
            log = picked(step.at_sources(blocks), step.source)
            log = log if step.factor is None else log + picked(factors, step.factor)
            log = log if step.known is None else log + step.known
            if step.target is None:
                blocks.append(log)
                self._terms.append(None)
                continue
            # In logs, as one path may be far less likely than another until later data tell.
            target, zeros = step.target.expand_as(log), log.new_zeros(len(log), step.size)
            top = zeros.scatter_reduce(1, target, log.detach(), "amax", include_self=False)
            terms = (log - top.gather(1, target)).exp()
            total = zeros.scatter_add(1, target, terms)
            blocks.append(total.log() + top)
            self._terms.append((terms, total))
        self.log_sums = torch.cat(blocks, 1)
        """log α, (types, nodes)."""
        self.at_ends = picked(self.log_sums, graph.ends)

    @cached_property
    def _shares(self) -> list[Tensor | None]:
        return [
            None if sums is None or step.target is None else sums[0] / picked(sums[1], step.target)
            for step, sums in zip(self.graph.steps, self._terms, strict=True)
        ]

    def flows(self, at_ends: Tensor) -> list[Tensor]:
        """Return the mass that passes along each step's edges, given that at the ends."""
        graph, flows = self.graph, list[Tensor]()
        nodes = torch.zeros_like(self.log_sums).index_copy_(1, graph.ends, at_ends)
        blocks = nodes.tensor_split(graph.offsets[1:-1].tolist(), 1)
        for step, share, block in reversed(
            [*zip(graph.steps, self._shares, blocks[1:], strict=True)]
        ):
            flow = block.clone() if step.target is None else picked(block, step.target)
            flows.append(flow if share is None else flow.mul_(share))
            earlier = nodes[:, graph.offsets[step.reads.start] : graph.offsets[step.reads.stop]]
            earlier.scatter_add_(1, step.source.expand_as(flow), flow)
        return flows[::-1]

    def by_factor(self, flows: Sequence[Tensor]) -> Tensor:
        """Return the expected number of each factor, (types, factors)."""
        counts = self.log_sums.new_zeros(len(self.log_sums), self._n_factors)
        for step, flow in zip(self.graph.steps, flows, strict=True):
            if step.factor is not None:
                counts.scatter_add_(1, step.factor.expand_as(flow), flow)
        return counts

    def means(self, scores: Tensor) -> list[Tensor]:
        """Return the mean sum of `scores`, (types, sums, factors), on the way to each block."""
        blocks = [scores[..., :1]]
        for step, share in zip(self.graph.steps, self._shares, strict=True):
            parts = _arriving(step, blocks, scores)
            if step.target is None or share is None:
                blocks.append(torch.cat([sums for _, sums in parts], 2))
                continue
            block = scores.new_zeros(*scores.shape[:2], step.size)
            for some, sums in parts:
                block.scatter_add_(
                    2, step.target[some].expand_as(sums), sums.mul_(share[:, None, some])
                )
            blocks.append(block)
        return blocks

    def covariance(self, scores: Tensor, means: list[Tensor], flows: list[Tensor]) -> Tensor:
        """Return those sums' covariance over the paths, which arises where edges meet."""
        total = scores.new_zeros(*scores.shape[:2], scores.shape[1])
        for step, block, flow in zip(self.graph.steps, means[1:], flows, strict=True):
            if step.target is not None:
                for some, sums in _arriving(step, means, scores):
                    sums.sub_(picked(block, step.target[some]))
                    total.baddbmm_(sums * flow[:, None, some], sums.mT)
        return total


def _arriving(step: Step, means: list[Tensor], scores: Tensor) -> Iterator[tuple[slice, Tensor]]:
    """Yield some edges at a time, with the mean sums of the paths that end with them."""
    before, count = step.at_sources(means), len(step.source)
    size = max(_PIECE // scores[..., 0].numel(), 256) if scores.is_cpu else count
    for some in (slice(start, start + size) for start in range(0, count, size)):
        sums = picked(before, step.source[some])
        yield some, sums if step.factor is None else sums.add_(picked(scores, step.factor[some]))
