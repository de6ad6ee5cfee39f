"""The progress lines that a long estimation prints."""

import math
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from ddc_torch.estimation.stopping import MEASURES

_QUIET_SECONDS = 5.0


class Progress:
    """It prints to stderr every step, nothing, or by default one line every few seconds."""

    def __init__(self, show: bool | None = None) -> None:
        self._pause = _QUIET_SECONDS if show is None else 0.0 if show else math.inf
        self._started = self._last = time.perf_counter()
        self._stage = "checking the model and the panel"

    def __call__(self, row: dict[str, float]) -> None:
        """Take note of an outer step."""
        self.note(
            f"start {row['start']:.0f}  iteration {row['iteration']:.0f}  log-likelihood "
            f"{row['loglik']:.4f}  largest change {max(row[measure] for measure in MEASURES):.1e}"
        )

    def note(self, stage: str) -> None:
        """Take note of what is being done, and print it if a line is due."""
        self._stage = stage
        if time.perf_counter() - self._last >= self._pause:
            self._print()

    @contextmanager
    def throughout(self) -> Iterator[None]:
        """Hear each `report` of the enclosed work, and repeat the last one while it is silent.

        The search has no steps of a bounded length, so a thread keeps the time.
        """
        finished, token = threading.Event(), _listener.set(self)
        clock = threading.Thread(target=self._repeat, args=(finished,), daemon=True)
        if self._pause < math.inf:
            clock.start()
        try:
            yield
        finally:
            finished.set()
            _listener.reset(token)
            if self._pause < math.inf:
                clock.join()

    def _repeat(self, finished: threading.Event) -> None:
        while not finished.wait(self._last + _QUIET_SECONDS - time.perf_counter()):
            if time.perf_counter() - self._last >= _QUIET_SECONDS:
                self._print()

    def _print(self) -> None:
        self._last = now = time.perf_counter()
        print(f"{now - self._started:7.1f} s  {self._stage}", file=sys.stderr, flush=True)


_listener: ContextVar[Progress | None] = ContextVar("progress", default=None)


def report(stage: str) -> None:
    """Say what the search is doing, if an estimation is listening."""
    if (listener := _listener.get()) is not None:
        listener.note(stage)
