"""Progress is written as often as is cheap, and at once when the job is stopped."""

import time
from collections.abc import Callable
from contextlib import suppress

from ddc_torch.errors import FileError
from ddc_torch.runs import signals
from ddc_torch.support.torch_modes import outside_transforms

_WORK_PER_WRITE = 20
"""A file is written once the work since the last has taken this many times as long."""


class Saver:
    """Writes a job's progress from time to time. Close it however the work ends."""

    def __init__(self) -> None:
        self._waiting: Callable[[], None] | None = None
        self._due = 0.0
        signals.on_signal.append(self._catch_up)

    def offer(self, write: Callable[[], None], now: bool = False) -> None:
        """Call `write` now or amid later work, which must not change what it writes."""
        self._waiting, started = write, time.perf_counter()
        if now or started >= self._due:
            write()
            self._waiting, ended = None, time.perf_counter()
            self._due = ended + _WORK_PER_WRITE * (ended - started)

    def close(self) -> None:
        """Write any progress that is still waiting to be saved."""
        signals.on_signal.remove(self._catch_up)
        self._catch_up()

    def _catch_up(self) -> None:
        # A full disk must not hide why the job stops. The file before this one is still whole.
        with suppress(FileError), outside_transforms():
            if self._waiting is not None:
                self._waiting()
                self._waiting = None
