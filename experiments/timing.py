"""The unit U, peak memory, and what a computation costs beside time."""

import resource
import statistics
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from typing import Any
from unittest import mock

import torch
from torch.utils._python_dispatch import TorchDispatchMode

from ddc_torch.support import workspace

_SIDE = 1500
_REPEATS, _ENOUGH_SECONDS = 3, 2.5
_PRODUCTS = {"mm", "bmm", "addmm", "addmm_", "baddbmm", "baddbmm_", "mv"}
_VIEWS = {"_unsafe_view"}
"""They allocate nothing, though their signatures do not say so."""


def seconds(work: Callable[[], object], device: str = "cpu") -> float:
    """Wall-clock time of one call."""
    started = time.perf_counter()
    work()
    if device.startswith("cuda"):
        torch.cuda.synchronize(device)
    return time.perf_counter() - started


def median(prepared: Callable[[], Callable[[], object]], device: str = "cpu") -> float:
    """The median of three timings of what `prepared` returns, or of fewer if they are long."""
    times: list[float] = []
    while len(times) < _REPEATS and sum(times) < _ENOUGH_SECONDS:
        times.append(seconds(prepared(), device))
    return statistics.median(times)


def unit(device: str = "cpu") -> float:
    """U: the best of seven timings of one 1500 × 1500 float64 product."""
    matrix = torch.rand(_SIDE, _SIDE, dtype=torch.float64, device=device)
    return min(seconds(lambda: torch.mm(matrix, matrix), device) for _ in range(7))


@cache
def bandwidth(device: str = "cpu") -> float:
    """Bytes read and written each second, when 32 MB are copied."""
    source = torch.ones(4_000_000, dtype=torch.float64, device=device)
    target = source.clone()
    return 2 * source.nbytes / min(seconds(lambda: target.copy_(source), device) for _ in range(7))


def peak_gigabytes() -> float:
    """The process's peak resident memory."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024)


@dataclass
class Counts:
    """A computation's torch calls, its bytes of fresh memory, and its matrix products."""

    calls: int = 0
    fresh: int = 0
    products: list[tuple[float, float]] = field(default_factory=list)
    """For each, its arithmetic as a share of U's, and the seconds to move its operands."""

    def floor(self, u: float) -> float:
        """The least time of the products, by whichever is slower. All else counts as free."""
        return sum(max(share * u, moving) for share, moving in self.products)


def count(work: Callable[[], object], device: str = "cpu") -> Counts:
    """Count this work. New blocks of the workspace are fresh memory too."""
    counter, release = _Counter(bandwidth(device)), workspace._release

    def growing(size: int) -> None:
        counter.counts.fresh += size
        release(size)

    # Blocks that earlier jobs left would make the count depend on which those were.
    workspace._blocks.clear()
    with mock.patch.object(workspace, "_release", growing), counter:
        work()
    return counter.counts


class _Counter(TorchDispatchMode):
    def __init__(self, bytes_per_second: float) -> None:
        super().__init__()
        self.counts, self._bytes_per_second = Counts(), bytes_per_second

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        # Otherwise torch imports its compiler, which would add to the peak of memory.
        return False

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        out, (allocates, multiplies) = func(*args, **(kwargs or {})), _kind(func)
        self.counts.calls += 1
        for each in (out if isinstance(out, list | tuple) else [out]) if allocates else ():
            if isinstance(each, torch.Tensor) and each.layout == torch.strided:
                self.counts.fresh += each.nbytes
        if multiplies:
            left, right = args[-2:]
            dense = left.layout == torch.strided
            depth = left.shape[-1] if dense else left._nnz() / left.shape[0]
            # Arithmetic in float32 is twice as fast.
            share = out.numel() * depth * out.element_size() / 8 / _SIDE**3
            moved = (_stored(left) if dense else 12 * left._nnz()) + _stored(right) + out.nbytes
            self.counts.products.append((share, moved / self._bytes_per_second))
        return out


@cache
def _kind(func: Any) -> tuple[bool, bool]:
    """Whether an operation's results are new memory, and whether it is a matrix product."""
    name, results = func.overloadpacket.__name__, func._schema.returns
    return name not in _VIEWS and not any(each.alias_info for each in results), name in _PRODUCTS


def _stored(tensor: torch.Tensor) -> float:
    """Bytes, without the repeats of a broadcast batch."""
    return tensor.nbytes / (len(tensor) if tensor.stride(0) == 0 else 1)
