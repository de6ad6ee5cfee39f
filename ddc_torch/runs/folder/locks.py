"""A lock on a file that a killed job does not leave behind, on any file system."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from filelock import FileLock, SoftFileLease, Timeout

LEASE_SECONDS = 15.0
"""A lease that its holder has not renewed for so long is free."""


@contextmanager
def locked(path: Path, wait: bool) -> Iterator[None]:
    """Hold the lock `path`. If another process has it, wait or raise `filelock.Timeout`.

    The system frees its own lock when a process ends. Some network file systems have no such locks,
    and there the holder keeps renewing a lease beside `path`.
    """
    with ExitStack() as stack:
        try:
            stack.enter_context(FileLock(path, timeout=-1 if wait else 0, fallback_to_soft=False))
        except Timeout:
            raise
        except OSError:
            # Only by watching a lease for its whole term can one tell that its holder is dead.
            patience = -1 if wait else 1.5 * LEASE_SECONDS
            lease = path.with_suffix(".lease")
            stack.enter_context(
                SoftFileLease(lease, lease_duration=LEASE_SECONDS, timeout=patience)
            )
        yield
