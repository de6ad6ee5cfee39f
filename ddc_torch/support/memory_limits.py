"""How a job that cannot fit in memory is refused, before anything is allocated."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import torch

from ddc_torch.errors import DDCError, SizeError
from ddc_torch.support import workspace

MOST_REPEATS = 500_000
"""Of bootstrap draws, starts and replications. More would never end, and is a slip."""
MOST_TYPES = MOST_ACTIONS = 50_000
MOST_PLAYERS = 1000
_OWN_GROUPS, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
_SMALL = 2**23
"""Bytes that are taken to fit, as looking up the limits takes longer than such a job's step."""


def memory_size(device: torch.device | None = None) -> int:
    """Return the bytes that are free on a device; on the CPU, within the process's limits."""
    return _tightest(device)[0]


def require_memory(
    n_floats: float, job: str, remedy: str, device: torch.device | None = None
) -> None:
    """Raise `SizeError` unless `n_floats` float64 numbers fit."""
    if (needed := 8 * min(n_floats, 1e300)) > _SMALL and needed > (limit := _tightest(device))[0]:
        raise SizeError(
            f"{job} needs about {needed / 1e9:,.1f} GB of memory, but {limit[1]} "
            f"{limit[0] / 1e9:,.1f} GB. {remedy}"
        )


def require_at_most(count: int, most: int, title: str) -> int:
    """Return `count`, or raise `SizeError` if it is above `most`."""
    if count > most:
        raise SizeError(f"{title} is {count:,}, and the limit is {most:,}. Use fewer.")
    return count


@contextmanager
def within_memory(job: str) -> Iterator[None]:
    """Run a job with its workspace, and turn running out of memory into a `SizeError`."""
    try:
        with workspace.job():
            yield
    except (MemoryError, RuntimeError, DDCError) as error:
        if isinstance(error, SizeError) or not any(map(_ran_out, (error, error.__cause__))):
            raise
        size, owner = _tightest(None)
        on_device = any(isinstance(e, torch.OutOfMemoryError) for e in (error, error.__cause__))
        where = " on the device" if on_device else f"; {owner} {size / 1e9:,.1f} GB"
        raise SizeError(
            f"{job} ran out of memory{where}. Use fewer states, players, types or rows, or more "
            "memory."
        ) from error


def _ran_out(error: BaseException | None) -> bool:
    if isinstance(error, MemoryError | torch.OutOfMemoryError):
        return True
    signs = ("can't allocate memory", "not enough memory", "bad_alloc")
    return isinstance(error, RuntimeError) and any(sign in str(error) for sign in signs)


def _tightest(device: torch.device | None) -> tuple[int, str]:
    module = None if device is None else getattr(torch, device.type, None)
    if module is not None and hasattr(module, "mem_get_info"):
        # Torch keeps blocks that it has freed, and uses them again.
        cached = module.memory_reserved(device) - module.memory_allocated(device)
        return int(module.mem_get_info(device)[0] + cached), f"the free memory of {device} is"
    limits = [(int(psutil.virtual_memory().total), "this machine has")]
    limits += [(size, "its container or cluster job has") for size in _group_limits()]
    return min([*limits, *_process_limits()])


def _group_limits() -> Iterator[int]:
    """Yield the limits of the process's cgroup and of every one above it, in either version."""
    try:
        entries = [line.split(":", 2) for line in _OWN_GROUPS.read_text().splitlines()]
    except OSError:
        return
    for _, controllers, name in entries:
        if not controllers or "memory" in controllers.split(","):
            group = Path(name.lstrip("/"))
            file = "memory.limit_in_bytes" if controllers else "memory.max"
            for folder in (group, *group.parents):
                with suppress(OSError, ValueError):
                    yield int((_GROUPS / controllers / folder / file).read_text())


def _process_limits() -> Iterator[tuple[int, str]]:
    """Yield what each ulimit leaves of the address space, of which libraries take about 1 GB."""
    if sys.platform == "linux":
        import resource

        for which, flag, field in (
            (resource.RLIMIT_AS, "v", "vms"),
            (resource.RLIMIT_DATA, "d", "data"),
        ):
            if (limit := resource.getrlimit(which)[0]) != resource.RLIM_INFINITY:
                taken = getattr(psutil.Process().memory_info(), field)
                yield max(0, limit - taken), f"this process's limit (ulimit -{flag}) leaves"
