"""Progress lines for long runs."""

import math
import sys
import time

from ddc_torch.estimation.run import MEASURES

_QUIET_SECONDS = 5.0


class Progress:
    """Prints outer steps to stderr: all, none, or by default one every few seconds."""

    def __init__(self, show: bool | None = None) -> None:
        self._pause = _QUIET_SECONDS if show is None else 0.0 if show else math.inf
        self._started = self._last = time.perf_counter()

    def __call__(self, row: dict[str, float]) -> None:
        now = time.perf_counter()
        if now - self._last < self._pause:
            return
        self._last = now
        print(
            f"{now - self._started:7.1f} s  start {row['start']:.0f}  iteration "
            f"{row['iteration']:.0f}  log-likelihood {row['loglik']:.4f}  largest change "
            f"{max(row[measure] for measure in MEASURES):.1e}",
            file=sys.stderr,
            flush=True,
        )
