"""One process for each device, of which this one is the first.

Lightning would start the others by running the whole command again, which a sweep, a call from
Python and the lock on the run's directory all rule out. Here they are sent the work itself.
"""

import os
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any
from unittest import mock

import torch
from lightning.pytorch.plugins.environments import LightningEnvironment
from torch import distributed

from ddc_torch.errors import DDCError, silently
from ddc_torch.runs import signals
from ddc_torch.runs.config import failures
from ddc_torch.support.pickling import received, shipped

_BEGIN = (
    "import pickle, sys; sys.path[:] = pickle.load(sys.stdin.buffer); "
    f"from {__name__} import follow; follow(*pickle.load(sys.stdin.buffer))"
)


class ProcessFailed(DDCError):
    """One of the processes that share a run has ended before it."""


def in_each(devices: list[torch.device], work: Callable[..., None], *arguments: Any) -> None:
    """Call `work(*arguments, cluster)` in all of them, joined in one process group."""
    threads, others = torch.get_num_threads(), list[subprocess.Popen[bytes]]()
    share = {"OMP_NUM_THREADS": str(max(1, threads // len(devices)))}
    loopback = {"linux": "lo", "darwin": "lo0"}.get(sys.platform)
    share |= {} if loopback is None else {"GLOO_SOCKET_IFNAME": loopback}
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        stack.enter_context(mock.patch.dict(os.environ, share))
        stack.callback(torch.set_num_threads, threads)
        (folder / "work").write_bytes(shipped((work, arguments)))
        for rank in range(1, len(devices)):
            others.append(_started(stack, folder, rank, [str(device) for device in devices]))
        try:
            for rank, other in enumerate(others, 1):
                # Joining the group would wait for half an hour for one that has failed.
                while not (folder / f"ready{rank}").exists():
                    with suppress(subprocess.TimeoutExpired):
                        raise RuntimeError(f"It ended with status {other.wait(0.05)}.")
            _take_part(folder, 0, devices, work, arguments)
        except RuntimeError as error:
            if (cause := _failure(folder, others)) is None:
                raise
            raise ProcessFailed(cause) from error


def follow(folder: Path, rank: int, names: list[str]) -> None:
    """Do a further process's part of the work, from its start to its end."""
    signals.ignore()
    try:
        work, arguments = received((folder / "work").read_bytes(), {names[0]: names[rank]})
        (folder / f"ready{rank}").touch()
        with silently():
            _take_part(folder, rank, list(map(torch.device, names)), work, arguments)
    except Exception as error:
        with suppress(OSError):
            (folder / f"error{rank}").write_text(failures.describe(error), "utf-8")
        sys.exit(1)


def _started(
    stack: ExitStack, folder: Path, rank: int, names: list[str]
) -> subprocess.Popen[bytes]:
    variables = os.environ | {"RANK": str(rank)}
    other = subprocess.Popen([sys.executable, "-c", _BEGIN], stdin=subprocess.PIPE, env=variables)
    stack.callback(other.wait)
    stack.callback(other.kill)
    assert other.stdin is not None
    with other.stdin as pipe:
        pipe.write(pickle.dumps(sys.path) + pickle.dumps((folder, rank, names)))
    return other


def _take_part(
    folder: Path, rank: int, devices: list[torch.device], work: Callable[..., None], arguments: Any
) -> None:
    torch.set_num_threads(int(os.environ["OMP_NUM_THREADS"]))
    # They meet in a file, so that runs side by side need no ports of their own.
    distributed.init_process_group(
        distributed.get_default_backend_for_device(devices[rank]),
        store=distributed.FileStore(str(folder / "store"), len(devices)),
        rank=rank,
        world_size=len(devices),
    )
    try:
        work(*arguments, _Started(rank))
    finally:
        if distributed.is_initialized():
            distributed.destroy_process_group()


def _failure(folder: Path, others: list[subprocess.Popen[bytes]]) -> str | None:
    """Say why another process ended, unless it only lost this one."""
    for rank, other in enumerate(others, 1):
        with suppress(subprocess.TimeoutExpired):
            status, file = other.wait(10), folder / f"error{rank}"
            cause = file.read_text("utf-8") if file.exists() else f"Its status was {status}."
            if status and "Connection" not in cause:
                return f"Process {rank + 1} of the run failed. {cause} Try trainer.devices=1."
    return None


class _Started(LightningEnvironment):
    """Tells Lightning that the processes exist."""

    def __init__(self, rank: int) -> None:
        super().__init__()
        self._rank = rank

    @property
    def creates_processes_externally(self) -> bool:
        return True

    def local_rank(self) -> int:
        return self._rank

    def node_rank(self) -> int:
        return 0
