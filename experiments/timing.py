"""The unit U, peak memory, and what a computation costs beside time."""

import resource
import sys
import time
from collections.abc import Callable
from typing import Any
from unittest import mock

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from ddc_torch.support import workspace

_SIDE = 1500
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


def unit(device: str = "cpu") -> float:
    """U: the best of seven timings of one 1500 × 1500 float64 product."""
    matrix = torch.rand(_SIDE, _SIDE, dtype=torch.float64, device=device)
    return min(seconds(lambda: torch.mm(matrix, matrix), device) for _ in range(7))


def bandwidth(device: str = "cpu") -> float:
    """Bytes read and written each second, when 32 MB are copied."""
    source = torch.ones(4_000_000, dtype=torch.float64, device=device)
    target = source.clone()
    return 2 * source.nbytes / min(seconds(lambda: target.copy_(source), device) for _ in range(7))


def peak_gigabytes() -> float:
    """The process's peak resident memory."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024)


class Counts(TorchDispatchMode):
    """A computation's torch calls, its bytes of fresh memory, and its floor in seconds.

    The floor adds up the least time of each matrix product: its arithmetic at U's rate (twice that
    in float32), or the moving of its operands, whichever is longer. Everything else counts as free.
    """

    def __init__(self, u: float, bytes_per_second: float) -> None:
        super().__init__()
        self.calls, self.fresh, self.floor = 0, 0, 0.0
        self._flops_per_second, self._bytes_per_second = 2 * _SIDE**3 / u, bytes_per_second

    def of(self, work: Callable[[], object]) -> "Counts":
        """Itself, after counting this work. New blocks of the workspace are fresh memory too."""
        release = workspace._release

        def growing(size: int) -> None:
            self.fresh += size
            release(size)

        with mock.patch.object(workspace, "_release", growing), self:
            work()
        return self

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        out = func(*args, **(kwargs or {}))
        name, results = func.overloadpacket.__name__, func._schema.returns
        self.calls += 1
        if name not in _VIEWS and not any(result.alias_info for result in results):
            tensors = (t for t in tree_leaves(out) if isinstance(t, torch.Tensor))
            self.fresh += sum(t.nbytes for t in tensors if t.layout == torch.strided)
        if name in _PRODUCTS:
            left, right = args[-2:]
            dense = left.layout == torch.strided
            depth = left.shape[-1] if dense else left._nnz() / left.shape[0]
            flops = 2 * out.numel() * depth * out.element_size() / 8
            moved = (_stored(left) if dense else 12 * left._nnz()) + _stored(right) + out.nbytes
            self.floor += max(flops / self._flops_per_second, moved / self._bytes_per_second)
        return out


def _stored(tensor: torch.Tensor) -> float:
    """Bytes, without the repeats of a broadcast batch."""
    return tensor.nbytes / (len(tensor) if tensor.stride(0) == 0 else 1)
