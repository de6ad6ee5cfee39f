"""A few numbers that tell whether two sets of tables are the same but for rounding.

A digest of a model's tables changes with their last bit, and that bit depends on the processor:
torch computes a logarithm in one way with AVX-512, and in another without. A cluster may requeue a
job on either.
"""

import hashlib
import platform
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ddc_torch.results.storage.fingerprint import irregular_weights

Sketch = dict[str, Any]

_TOLERANCE_ON_A_LIKE_MACHINE = 1e-11
_TOLERANCE_ELSEWHERE = 1e-5
"""It leaves room for the rounding of a network, or of a user's table, in float32."""


def digest(text: str, tensors: Iterable[Tensor]) -> str:
    """Return a hash of the text and of every bit of the tensors."""
    running = hashlib.sha256(text.encode())
    for tensor in tensors:
        running.update(repr(tuple(tensor.shape)).encode())
        running.update(tensor.detach().cpu().numpy().tobytes())
    return running.hexdigest()[:32]


def sketch(text: str, tensors: list[Tensor]) -> Sketch:
    """Return a hash of all that is exact, and a weighted sum and a norm of each real table."""
    real = [tensor for tensor in tensors if tensor.is_floating_point()]
    exact = [tensor for tensor in tensors if not tensor.is_floating_point()]
    shapes = repr([tuple(tensor.shape) for tensor in real])
    capability = torch.backends.cpu.get_cpu_capability()
    return {
        "exact": digest(text + shapes, exact),
        "sums": [_sum_and_norm(tensor) for tensor in real],
        "machine": [platform.machine(), capability, str(torch.__version__), np.__version__],
    }


def alike(one: Sketch, other: Sketch) -> bool:
    """Return whether rounding explains all that differs between two sketches."""
    if one["exact"] != other["exact"]:
        return False
    like_machine = one["machine"] == other["machine"]
    tolerance = _TOLERANCE_ON_A_LIKE_MACHINE if like_machine else _TOLERANCE_ELSEWHERE
    sums, other_sums = (np.reshape(each["sums"], (-1, 2)) for each in (one, other))
    return bool((np.abs(sums - other_sums) <= tolerance * sums[:, 1:]).all())


def _sum_and_norm(tensor: Tensor) -> list[float]:
    # Large entries enter by their logarithm, so that a penalty of 1e9 does not hide the others.
    values = tensor.detach().cpu().double().flatten().nan_to_num(0.0, 1e30, -1e30).asinh()
    return [float((values * irregular_weights(len(values), 0, values)).sum()), float(values.norm())]
