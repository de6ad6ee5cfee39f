"""Memory for large results on the CPU, handed out again once nothing refers to it.

The system takes a large array back when it is freed, and the first touch of a new one's pages costs
more than most arithmetic on it. So work on the grid writes with `out=` into what `room` gives. Such
a tensor is an ordinary one, and may be kept. The workspace grows only when its idle blocks do not
add up to what is asked for, so it adds little to the peak.
"""

import math
import threading
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor

from ddc_torch.support.torch_modes import in_any_transform

SMALLEST = 2**17
"""With fewer entries, the allocator reuses the memory by itself."""
_LARGEST_BYTES = 2**27
"""A larger block is not kept: while idle, it would add too much to the peak."""
_KEPT_BYTES = 2**27
"""What may stay idle between jobs."""
_SLACK, _ALIGNMENT = 1.5, 64

_blocks: list[tuple[np.ndarray, weakref.ref[np.ndarray]]] = []
"""Each with the view of it that a tensor holds, the one used last at the end."""
_jobs: list[None] = []
_lock = threading.RLock()


def room(
    shape: Sequence[int], *operands: Tensor, dtype: torch.dtype | None = None
) -> Tensor | None:
    """Return an `out=` for a result from these operands, or None to let torch make its own."""
    if math.prod(shape) < SMALLEST or not operands[0].is_cpu or _is_traced():
        return None
    if torch.is_grad_enabled() and any(each.requires_grad for each in operands):
        return None
    return empty(shape, operands[0], dtype)


def empty(shape: Sequence[int], like: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """Do as `like.new_empty` does, with reused memory for a large tensor."""
    dtype, entries = dtype or like.dtype, math.prod(shape)
    if entries < SMALLEST or not like.is_cpu or _is_traced():
        return like.new_empty(shape, dtype=dtype)
    return torch.frombuffer(_taken(entries * dtype.itemsize), dtype=dtype).view(shape)


def into(operation: Callable[..., Tensor], first: Tensor, *others: Tensor | float) -> Tensor:
    """Apply one of torch's elementwise operations to tensors of one dtype, in reused memory."""
    tensors = [first, *(each for each in others if isinstance(each, Tensor))]
    if max(map(Tensor.numel, tensors)) < SMALLEST // 8:
        return operation(first, *others)
    shape = np.broadcast_shapes(*(each.shape for each in tensors))
    return operation(first, *others, out=room(shape, *tensors))


def copy(tensor: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """Return a contiguous copy, in reused memory if it is large."""
    if (out := room(tensor.shape, tensor, dtype=dtype)) is not None:
        return out.copy_(tensor)
    return tensor.to(dtype or tensor.dtype, memory_format=torch.contiguous_format, copy=True)


def contiguous(tensor: Tensor) -> Tensor:
    """Do as `tensor.contiguous()` does, with reused memory for a large copy."""
    return tensor if tensor.is_contiguous() else copy(tensor)


def joined(parts: Sequence[Tensor], dim: int = 0) -> Tensor:
    """Concatenate the parts in reused memory. A single part is returned as it is."""
    if len(parts) == 1:
        return parts[0]
    shape = list(parts[0].shape)
    shape[dim] = sum(part.shape[dim] for part in parts)
    return torch.cat(list(parts), dim, out=room(shape, *parts))


def product(left: Tensor, right: Tensor) -> Tensor:
    """Return `left @ right` in reused memory, for batches with equally many dimensions."""
    shape = (*map(max, left.shape[:-2], right.shape[:-2]), left.shape[-2], right.shape[-1])
    return torch.matmul(left, right, out=room(shape, left, right))


@contextmanager
def job() -> Iterator[None]:
    """Let the enclosed steps reuse each other's memory, which is freed when the last job ends."""
    _jobs.append(None)
    try:
        yield
    finally:
        with _lock:
            _jobs.pop()
            _release(0)
            if not _jobs:
                # What a result still holds is freed with it.
                _blocks[:] = [(block, view) for block, view in _blocks if view() is None]


def _is_traced() -> bool:
    """Detect torch.compile and torch.func, which cannot follow a tensor made from a buffer."""
    return torch.compiler.is_compiling() or in_any_transform()


def _taken(size: int) -> np.ndarray:
    with _lock:
        for k in reversed(range(len(_blocks))):
            if _blocks[k][1]() is None and size <= len(_blocks[k][0]) <= _SLACK * size:
                block = _blocks.pop(k)[0]
                break
        else:
            _release(size)
            block = np.empty(size + _ALIGNMENT, np.uint8)
            # As torch aligns its own: the last digits of a matrix product depend on it.
            block = block[-block.ctypes.data % _ALIGNMENT :][:size]
        view = block[:size]
        if size <= _LARGEST_BYTES:
            _blocks.append((block, weakref.ref(view)))
        return view


def _release(size: int) -> None:
    """Drop idle blocks, the oldest first: of so many bytes, and outside a job of all but a few."""
    idle = [k for k, (_, view) in enumerate(_blocks) if view() is None]
    excess = sum(len(_blocks[k][0]) for k in idle) - _KEPT_BYTES
    excess = min(excess, size) if _jobs else excess
    for dropped, k in enumerate(idle):
        if excess <= 0:
            break
        excess -= len(_blocks.pop(k - dropped)[0])
