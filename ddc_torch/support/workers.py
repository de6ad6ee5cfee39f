"""Independent pieces of work, done here, in worker processes, or by any executor."""

import multiprocessing
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, TypeVar

import numpy as np
import torch

from ddc_torch.errors import DDCError, OptionError, silently
from ddc_torch.support.memory_limits import require_at_most
from ddc_torch.support.pickling import received, shipped

T = TypeVar("T")

_BLOCKS = 32
"""For an executor whose size is not known."""
_BLOCKS_PER_WORKER = 4
_FORKED = (
    "The executor's processes are forks of this one, and on a machine with a GPU torch can neither "
    "take derivatives nor use the GPU in a fork. Give n_jobs= in place of the executor, or make "
    'the pool with mp_context=multiprocessing.get_context("spawn"), under '
    'if __name__ == "__main__".'
)


@dataclass(frozen=True)
class Workers:
    """Where work is done: in `n_jobs` processes, or in that many blocks by an `executor`."""

    n_jobs: int = 1
    executor: Any = None
    """Anything whose `submit(function, *arguments)` gives an object with `result()`."""

    def __post_init__(self) -> None:
        whole = isinstance(self.n_jobs, Integral) and not isinstance(self.n_jobs, bool)
        if not whole or not (self.n_jobs >= 1 or self.n_jobs == -1):
            raise OptionError(
                f"n_jobs is {self.n_jobs!r}. Give a positive integer, or -1 for all cores."
            )
        if self.executor is None:
            require_at_most(self.n_jobs, max(1024, os.cpu_count() or 1), "n_jobs")
        elif isinstance(self.executor, type) or not hasattr(self.executor, "submit"):
            raise OptionError(
                f"executor is {self.executor!r}. Give an object with a submit method, such as "
                "concurrent.futures.ProcessPoolExecutor(4)."
            )

    def __reduce__(self) -> tuple[Any, ...]:
        """Work that has reached a worker stays there."""
        return Workers, ()

    @property
    def spread(self) -> bool:
        """Whether any work leaves this thread."""
        return self.n_jobs != 1 or self.executor is not None

    def map(self, work: Callable[[Any], T], items: Sequence[Any], home: torch.device) -> list[T]:
        """Apply `work` to each item in order. Tensors on `home` go to the worker's own device."""
        if not self.spread or not items:
            return [work(item) for item in items]
        import joblib

        if self.executor is None:
            count = _BLOCKS_PER_WORKER * joblib.effective_n_jobs(self.n_jobs)
        else:
            count = self.n_jobs if self.n_jobs > 1 else max(_BLOCKS, joblib.cpu_count())
        parcel, places = shipped(work), np.array_split(range(len(items)), min(count, len(items)))
        calls = [
            (parcel, shipped([items[k] for k in block]), str(home), number)
            for number, block in enumerate(places)
        ]
        results: list[T] = []
        for answer, device in self._answers(calls):
            if isinstance(outcomes := received(answer, {device: str(home)}), DDCError):
                raise outcomes
            results += outcomes
        return results

    def _answers(self, calls: list[tuple[bytes, bytes, str, int]]) -> list[tuple[bytes, str]]:
        if self.executor is None:
            import joblib

            # joblib gives each of its processes a share of the threads.
            return list(joblib.Parallel(self.n_jobs)(joblib.delayed(_block)(*c) for c in calls))
        futures: list[Any] = []
        try:
            futures.extend(self.executor.submit(_pooled_block, os.getpid(), *c) for c in calls)
            return [future.result() for future in futures]
        except BaseException:
            for future in (future for future in futures if hasattr(future, "cancel")):
                future.cancel()
            raise


def device_in_turn(device: torch.device, job: int = 0) -> torch.device:
    """Choose this worker's device among those of its type. `job` serves if it has no number."""
    if device.type == "cpu":
        return device
    number = multiprocessing.current_process().name.rpartition("-")[2]
    job = int(number) - 1 if number.isdigit() else job + int(os.environ.get("SLURM_LOCALID", 0))
    count = torch.get_device_module(device).device_count()
    return torch.device(device.type, ((device.index or 0) + job) % count)


def _block(parcel: bytes, items: bytes, home: str, number: int) -> tuple[bytes, str]:
    device = str(device_in_turn(torch.device(home), number))
    work, block = (received(each, {home: device}) for each in (parcel, items))
    try:
        with silently():
            return shipped([work(item) for item in block]), device
    except DDCError as error:
        # As a value, because some executors would raise an error of their own in its place.
        return shipped(error), device


def _pooled_block(
    caller: int, parcel: bytes, items: bytes, home: str, number: int
) -> tuple[bytes, str]:
    """Do a block with one thread: a pool would overload the cores, and a fork hang in OpenMP."""
    if multiprocessing.parent_process() is None or os.getpid() == caller:
        return _block(parcel, items, home, number)
    torch.set_num_threads(1)
    try:
        return _block(parcel, items, home, number)
    except RuntimeError:
        if _can_differentiate(home):
            raise
        return shipped(OptionError(_FORKED)), home


@torch.enable_grad()
def _can_differentiate(device: str) -> bool:
    """Test autograd here. A fork cannot use its parent's GPU, nor autograd's threads for one."""
    try:
        torch.ones((), device=device, requires_grad=True).neg().backward()
    except RuntimeError:
        return False
    return True
