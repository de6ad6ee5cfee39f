"""A run's directory has one owner at a time, and the user's own files in it are left alone."""

import os
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, SoftFileLease, Timeout
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from ddc_torch.errors import FileError
from ddc_torch.support.old_paths import present_name

_LOCK = ".ddc-torch.lock"
_ESTIMATES = ("last.ckpt", "result.json")
_OUTPUTS = (*_ESTIMATES, "replications.json", "draws.json", "fits", "counterfactual.json")
"""Each holds the identity of the run that wrote it."""
_LONGEST_PATH_ON_WINDOWS = 259
_LONGEST_PATH_INSIDE = 80
"""That of TensorBoard's file of events, with the host's name, in a study's folder of fits."""
LEASE_SECONDS = 15.0
"""A lease that its holder has not renewed for so long is free."""


class FolderInUse(FileError):
    """Another run holds the directory, so not even this error may be left in it."""


@contextmanager
def held(folder: Path) -> Iterator[None]:
    """Own the directory for the length of a run. A killed run does not block the next."""
    with ExitStack() as stack:
        # Where nothing can be written, nothing can be mixed, and a finished run is still printed.
        if os.access(folder, os.W_OK):
            _require_room_for_names(folder)
            try:
                stack.enter_context(locked(folder / _LOCK, wait=False))
            except Timeout:
                raise FolderInUse(
                    f"Another run is using {folder}. Wait for it to end, or choose another output=."
                ) from None
            stack.callback(_remove, [folder / _LOCK])
            _remove(folder.glob(f".{'[0-9a-f]' * 32}.partial"))
        yield


def require_no_foreign_files(folder: Path, task: str, names: Iterable[str]) -> bool:
    """Refuse a folder in which `task` would replace others' files; say if config.yaml is free.

    A config.yaml that was edited in a run's own directory is no obstacle, and stays as it is.
    """
    stored, untouched = _stored_config(folder / "config.yaml")
    has_run = any((folder / name).exists() for name in _OUTPUTS)
    has_estimate = any((folder / name).exists() for name in _ESTIMATES)
    ours = stored is not None and (untouched or has_run)
    for path in filter(_holds_something, (folder / name for name in ("config.yaml", *names))):
        # These two belong with a checkpoint or a result.json, which the run has already checked.
        vouched = has_estimate and path.name in ("summary.txt", "result.ddc")
        if not (ours or vouched) or (path.name == "summary.txt" and not is_summary(path)):
            raise foreign(path)
    if stored and has_run and (before := present_name(str(stored["task"]))) != present_name(task):
        raise FileError(
            f"{folder} was made with other settings: task was {before} and is now {task}. "
            "Choose another output=."
        )
    return untouched or not ours


def foreign(path: Path) -> FileError:
    """Return the error for a file that stands where a run's own would go."""
    return FileError(
        f"{path} was not written by ddc-torch, and the run would replace it. Move it, or choose "
        "another output=."
    )


def is_summary(path: Path) -> bool:
    """Return whether the file begins as every summary does."""
    return path.is_file() and path.read_bytes().startswith(b"Model    ")


def _require_room_for_names(folder: Path) -> None:
    """Refuse now a directory whose files would fail later, with "No such file or directory"."""
    probe = folder.absolute() / ".ddc-torch.probe".ljust(_LONGEST_PATH_INSIDE, "_")
    if (excess := len(str(probe)) - _LONGEST_PATH_ON_WINDOWS) > 0:
        try:
            probe.touch()
        except FileNotFoundError:
            raise FileError(
                f"The path of {folder} leaves no room for the names of a run's files: Windows "
                f"takes {_LONGEST_PATH_ON_WINDOWS} characters. Choose an output= that is at least "
                f"{excess} shorter, or turn on Windows' setting LongPathsEnabled."
            ) from None
        _remove([probe])


def _holds_something(path: Path) -> bool:
    return any(path.iterdir()) if path.is_dir() else path.exists() and path.stat().st_size > 0


def _stored_config(path: Path) -> tuple[Any, bool]:
    """Read a run's config, if the file holds one, and say whether it is as it was written."""
    with suppress(OSError, ValueError, AssertionError, YAMLError, OmegaConfBaseException):
        config = OmegaConf.create(text := path.read_text(encoding="utf-8"))
        stored = OmegaConf.to_container(config)
        if isinstance(stored, dict) and {"task", "model", "data", "seed"} <= stored.keys():
            return stored, OmegaConf.to_yaml(config) == text and "defaults" not in stored
    return None, False


def _remove(paths: Iterable[Path]) -> None:
    for path in paths:
        with suppress(OSError):
            path.unlink()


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
