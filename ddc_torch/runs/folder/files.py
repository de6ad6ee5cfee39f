"""How a run's config, checkpoint and JSON files are read and written, and how often."""

import io
import json
import math
import pickle
import re
import time
import zipfile
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch
from omegaconf import OmegaConf

from ddc_torch.errors import FileError
from ddc_torch.results.storage import write_atomically
from ddc_torch.runs import signals
from ddc_torch.runs.folder.ownership import require_no_foreign_files
from ddc_torch.support.torch_modes import outside_transforms

FORMAT_VERSION = 1
CHECKPOINT = "last.ckpt"
SAVED_RESULT = "result.ddc"
SUMMARY = "summary.txt"
_WORK_PER_WRITE = 20
"""A file is written once the work since the last has taken this many times as long."""


def write_config(folder: Path, settings: dict[str, Any], later: Iterable[str] = ()) -> None:
    """Write the resolved config, unless it or the files written `later` would replace others'."""
    if require_no_foreign_files(folder, str(settings.get("task")), later):
        write_atomically(folder / "config.yaml", OmegaConf.to_yaml(_mapped(_escaped, settings)))


def write_json(path: Path, content: dict[str, Any]) -> None:
    """Write strict JSON with a format version. A number that is not finite becomes null."""
    versioned = {"format_version": FORMAT_VERSION} | _mapped(_finite, content)
    write_atomically(path, json.dumps(versioned, indent=1, allow_nan=False) + "\n")


def read_json(path: Path) -> dict[str, Any]:
    """Read what `write_json` wrote, and refuse a damaged or newer file."""
    try:
        return _versioned(json.loads(path.read_bytes()), path)
    except ValueError as error:
        raise damaged(path) from error


def save_checkpoint(folder: Path, content: dict[str, Any]) -> None:
    """Write the checkpoint, whose `content` holds only tensors and plain containers."""
    buffer = io.BytesIO()
    torch.save({"format_version": FORMAT_VERSION} | content, buffer)
    write_atomically(folder / CHECKPOINT, buffer.getvalue())


def load_checkpoint(folder: Path, device: torch.device) -> dict[str, Any] | None:
    """Return the last checkpoint, if there is one. Loading it runs no code."""
    path = folder / CHECKPOINT
    if not path.exists():
        return None
    try:
        # torch does not verify the checksums that it writes.
        with zipfile.ZipFile(path) as archive:
            if archive.testzip() is not None:
                raise damaged(path)
        return _versioned(torch.load(path, map_location=device, weights_only=True), path)
    except (zipfile.BadZipFile, RuntimeError, pickle.UnpicklingError, EOFError) as error:
        raise damaged(path) from error


def _versioned(content: Any, path: Path) -> dict[str, Any]:
    if not isinstance(content, dict) or not isinstance(content.get("format_version"), int):
        raise damaged(path)
    if content["format_version"] > FORMAT_VERSION:
        raise FileError(
            f"{path} has format {content['format_version']}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade ddc-torch, or choose another output=."
        )
    return content


def damaged(path: Path) -> FileError:
    """Return the error for a file that cannot be used."""
    return FileError(
        f"{path} is cut short, damaged, or not written by ddc-torch. Delete it to compute it again."
    )


def _mapped(change: Callable[[Any], Any], value: Any) -> Any:
    """Apply `change` to every single value within nested dicts and lists."""
    if isinstance(value, dict):
        return {key: _mapped(change, item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_mapped(change, item) for item in value]
    return change(value)


def _escaped(value: Any) -> Any:
    """Escape text that looks like an interpolation, so that it reads back as text."""
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", value) if isinstance(value, str) else value


def _finite(value: Any) -> Any:
    return None if isinstance(value, float) and not math.isfinite(value) else value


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
