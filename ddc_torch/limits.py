"""Refusal of jobs that cannot fit in memory, before anything is allocated."""

from pathlib import Path

import psutil
import torch

from ddc_torch.errors import SizeError

_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")


def memory_size(device: torch.device | None = None) -> int:
    """Bytes of memory on the device, or in the container where that is less."""
    if device is not None and device.type == "cuda":
        return int(torch.cuda.get_device_properties(device).total_memory)
    total = int(psutil.virtual_memory().total)
    try:
        return min(total, int(_CONTAINER_LIMIT.read_text()))
    except (OSError, ValueError):
        return total


def require_memory(
    n_floats: float, job: str, remedy: str, device: torch.device | None = None
) -> None:
    """Raise `SizeError` unless `n_floats` float64 numbers fit."""
    needed, size = 8 * n_floats, memory_size(device)
    if needed > size:
        raise SizeError(
            f"{job} needs about {needed / 1e9:,.1f} GB of memory, but this machine has "
            f"{size / 1e9:,.1f} GB. {remedy}"
        )
