"""The file of a saved result: safetensors with arrays, a JSON manifest and a checksum."""

import hashlib
import json
import os
import shutil
import uuid
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.numpy

from ddc_torch.errors import FileError, OptionError
from ddc_torch.results.storage.migrations import MIGRATIONS
from ddc_torch.results.storage.values import Arrays

FORMAT = "ddc_torch result"
FORMAT_VERSION = 6


class NewerFormatError(FileError):
    """A file is whole, but a later release wrote it."""


def write_atomically(path: str | os.PathLike[str], content: bytes | str) -> None:
    """Replace a file in one step: an interruption leaves the old content or the new, whole."""
    if not isinstance(path, str | os.PathLike):
        raise OptionError(f"expected the path of a file, not {type(path).__name__}.")
    target = Path(os.path.realpath(os.path.expanduser(path)))
    partial = target.parent / f".{uuid.uuid4().hex}.partial"
    try:
        if target.exists() and not target.is_file():
            raise FileError(f"{os.fspath(path)} is a folder or a device. Give a file's name.")
        with partial.open("xb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        with suppress(OSError):
            shutil.copymode(target, partial)
        os.replace(partial, target)
    except OSError as error:
        raise FileError(
            f"{os.fspath(path)} cannot be written: {error.strerror}. Check that the folder "
            f"{target.parent} exists, may be written to, and has room."
        ) from error
    finally:
        with suppress(OSError):
            partial.unlink()


def write(path: str | os.PathLike[str], manifest: Any, arrays: Arrays) -> None:
    """Write a manifest and its arrays in the current format."""
    arrays = arrays | {"manifest": np.frombuffer(json.dumps(manifest).encode(), np.uint8)}
    header = {"format": FORMAT, "format_version": str(FORMAT_VERSION), "sha256": _digest(arrays)}
    write_atomically(path, safetensors.numpy.save(arrays, header))


def read(path: str | os.PathLike[str]) -> tuple[Any, Arrays]:
    """Return the manifest and the arrays, migrated to the current format."""
    file = Path(path).expanduser()
    try:
        with file.open("rb") as stream:
            start = stream.read(1000)
    except OSError as error:
        raise FileError(f"{error.strerror}. Check the path, {file.absolute()}.") from error
    damaged = FileError("it is cut short or damaged. Copy it again, or save the result anew.")
    if FORMAT.encode() not in start:
        raise FileError(
            "it is not a saved result, or only the first bytes of one. ddc.load opens what "
            "result.save wrote; for a table of data use ddc.read_table."
        )
    try:
        with safetensors.safe_open(file, "np") as stored:
            header, names = stored.metadata(), stored.keys()
            version = int(header["format_version"])
            if version > FORMAT_VERSION:
                raise NewerFormatError(
                    f"it has format {version}, and this release reads formats up to "
                    f"{FORMAT_VERSION}. To open it, upgrade ddc-torch."
                )
            arrays = {name: stored.get_tensor(name) for name in names}
    except (safetensors.SafetensorError, KeyError, TypeError, ValueError) as error:
        raise damaged from error
    if version < 1 or header.get("sha256") != _digest(arrays):
        raise damaged
    try:
        manifest = json.loads(arrays.pop("manifest").tobytes())
        for step in range(version, FORMAT_VERSION):
            manifest = MIGRATIONS[step](manifest, arrays)
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise damaged from error
    return manifest, arrays


def _digest(arrays: Mapping[str, np.ndarray]) -> str:
    digest = hashlib.sha256()
    for name, array in sorted(arrays.items()):
        digest.update(f"{name} {array.dtype.name} {list(array.shape)}".encode())
        digest.update(array.reshape(-1).view(np.uint8).data)
    return digest.hexdigest()
