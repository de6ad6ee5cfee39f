"""A cluster's signals: the job saves its progress, and its launcher decides what follows."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from types import FrameType
from typing import Any

from ddc_torch.errors import DDCError

_SIGNALS = [getattr(signal, n) for n in ("SIGTERM", "SIGUSR1", "SIGUSR2") if hasattr(signal, n)]

on_signal: list[Callable[[], None]] = []
"""What saves the progress."""
_handlers: dict[int, Any] = {}


class JobStopped(DDCError):
    """The cluster ended a job, and did not put it back in the queue."""


class _Cut(BaseException):
    """Carries the launcher's way out past code that would take it for a failure of the work."""


@contextmanager
def handled() -> Iterator[None]:
    """Save the progress on a signal. Without a launcher, it then ends the job as Ctrl-C does."""
    if _handlers or not _in_main_thread():
        yield
        return
    before = {number: signal.getsignal(number) for number in _SIGNALS}
    before = {number: handler for number, handler in before.items() if handler is not None}
    try:
        _handlers.update({number: partial(_handle, handler) for number, handler in before.items()})
        reinstall()
        yield
    except _Cut as cut:
        if isinstance(reason := cut.args[0], Exception):
            raise JobStopped(
                f"The job was stopped by {cut.args[1]}, and its progress is saved. {reason} Repeat "
                "the command with the same output= to go on."
            ) from reason
        raise reason from None
    finally:
        _handlers.clear()
        for number, handler in before.items():
            signal.signal(number, handler)


def reinstall() -> None:
    """Take the signals back from Lightning, which would end the job whatever the launcher says."""
    for number, handler in _handlers.items() if _in_main_thread() else ():
        signal.signal(number, handler)


def ignore() -> None:
    """Ignore all signals, in a process that follows another and will be ended by it."""
    _handlers.update(dict.fromkeys([*_SIGNALS, signal.SIGINT], signal.SIG_IGN))
    reinstall()


def _handle(before: Any, number: int, frame: FrameType | None) -> None:
    for save in list(on_signal):
        save()
    try:
        if callable(before):
            before(number, frame)
        elif before == signal.SIG_DFL:
            raise KeyboardInterrupt
    except BaseException as reason:
        raise _Cut(reason, signal.Signals(number).name) from None


def _in_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()
