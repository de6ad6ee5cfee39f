"""How a file is loaded, unpacked and decoded as text, and how its errors are reported."""

import bz2
import gzip
import io
import lzma
import os
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from ddc_torch.data.reading.columns import listing
from ddc_torch.errors import DDCError, FileError, OptionError, PanelError, SizeError, warn
from ddc_torch.support.memory_limits import require_memory

SAMPLE_ROWS = 200
"""The layout is found from so many rows."""
_SMALLER = "Keep fewer rows or columns in the file, or use a machine with more memory."
_UNPACK: dict[bytes, Any] = {rb"\x1f\x8b": gzip, rb"BZh\d1AY": bz2, rb"\xfd7zXZ": lzma}
# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKED = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be", "utf-8")
_HIDDEN = re.compile(r"(^|/)(\.|__MACOSX/|thumbs\.db$|desktop\.ini$)|/$", re.IGNORECASE)
_PROSE = re.compile(r"(^|/)(read_?me|licen[cs]e|codebook)[^/]*$|\.(pdf|md|docx?|html?|do)$", re.I)


class CellGrid(NamedTuple):
    """The cells of a text file or a sheet, without empty rows. An empty cell is ``""``."""

    rows: list[list[Any]]
    lines: list[int]
    separator: str | None
    blocks: list[pd.DataFrame]
    """Further stretches of a long text file, each of one width, and indexed by line."""


@contextmanager
def reading(path: str | os.PathLike[str]) -> Iterator[None]:
    """Put the file's name before every error about its content."""
    if not isinstance(path, str | os.PathLike):
        raise OptionError(f"expected the path of a file, not {type(path).__name__}.")
    try:
        yield
    except (FileError, PanelError, SizeError) as error:
        error_class = SizeError if isinstance(error, SizeError) else FileError
        raise error_class(f"{os.fspath(path)}: {error}") from error.__cause__
    except MemoryError:
        raise SizeError(f"{os.fspath(path)}: it does not fit in memory. {_SMALLER}") from None


@contextmanager
def parsing(verb: str) -> Iterator[None]:
    """Turn whatever a format's library raises on a damaged file into a FileError."""
    try:
        yield
    except (DDCError, MemoryError, Warning):
        raise
    except ImportError as error:
        remedy = 'Install the extra "formats": pip install ".[formats]" in a clone of ddc-torch.'
        raise FileError(f"it cannot be {verb} without {error.name}. {remedy}") from error
    except Exception as error:
        raise FileError(
            f"it cannot be {verb} ({error}). It may be cut short, damaged, locked by a password, "
            "or in a related format. Save it again, as CSV or .xlsx if need be."
        ) from error


def require_room(n_bytes: float) -> None:
    """Refuse a file that cannot fit: bytes, cells and frame take three times its size at least."""
    require_memory(3 * n_bytes / 8, "reading it", _SMALLER)


def load(path: str | os.PathLike[str]) -> bytes:
    """Return the file's content, unpacked, if it fits in memory."""
    file, member = _split_path(path)
    try:
        require_room(file.stat().st_size)
        data = file.read_bytes()
    except OSError as error:
        raise FileError(f"{error.strerror}. Check the path, {file.absolute()}.") from error
    with parsing("unpacked, or read as Excel"):
        data = _unzipped(data, member)
        for module in [module for mark, module in _UNPACK.items() if re.match(mark, data)]:
            stream, whole = module.open(source := io.BytesIO(data)), io.BytesIO()
            while whole.write(stream.read(2**25)):
                # The part so far foretells the rest, roughly, and that brings a refusal early.
                require_room(whole.tell() * max(1, len(data) / source.tell() / 3))
            data = whole.getvalue()
        return _unzipped(data, None)


def as_utf8(data: bytes, encoding: str | None) -> bytes:
    """Decode by a byte-order mark, else by `encoding`, else as UTF-16, UTF-8 or Windows-1252."""
    marked = next((name for name in _MARKED if data.startswith("\ufeff".encode(name))), None)
    even, odd = data[0:2000:2].count(0), data[1:2000:2].count(0)
    wide = max(even, odd) > len(data[:2000]) / 4 > 4 * min(even, odd)
    known = marked or encoding or wide * ("utf-16-le" if odd > even else "utf-16-be")
    try:
        if known or not data.isascii():
            # Joined files keep their byte-order marks.
            data = data.decode(known or "utf-8").encode().replace("\ufeff".encode(), b"")
    except LookupError as error:
        raise OptionError(f"encoding={encoding!r} is unknown. Try 'utf-8' or 'cp1252'.") from error
    except UnicodeError as error:
        line = len((data[: getattr(error, "start", 0)] + b".").splitlines())
        if known:
            remedy = "Save the file as UTF-8, or correct encoding=."
            raise FileError(f"line {line} is not valid {known}. {remedy}") from error
        data = data if b"\0" in data else _western(data, line).encode()
    if b"\0" in data:
        raise FileError("it is damaged, or in an unknown format. If it is text, give encoding=.")
    data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in data else data
    # Old DOS programs end a file with Ctrl-Z.
    return data.rstrip(b"\x1a")


def _western(data: bytes, line: int) -> str:
    text = data.decode("cp1252", errors="replace")
    remedy = "Give encoding=, such as 'cp1252' (Western), 'cp1251' (Cyrillic) or 'shift_jis'."
    # Western words hardly ever have three accented letters in a row; other scripts always do.
    if re.search(r"[^\x00-\x7f]{3}|\ufffd", text):
        raise FileError(f"line {line} is not UTF-8, and the file names no code page. {remedy}")
    word = re.findall(r"\w{0,20}[^\x00-\x7f]\w{0,20}", data.splitlines()[line - 1].decode("cp1252"))
    warn(f"line {line} is not UTF-8. Read as Windows-1252, it gives {word[0]!r}. {remedy}")
    return text


def _split_path(path: str | os.PathLike[str]) -> tuple[Path, str | None]:
    """Split a path such as data.zip/a.csv into the file on disk and the member inside it."""
    whole = Path(os.path.expanduser(path))
    archive = next((p for p in whole.parents if os.path.isfile(p) and zipfile.is_zipfile(p)), None)
    return (whole, None) if archive is None else (archive, whole.relative_to(archive).as_posix())


def _unzipped(data: bytes, member: str | None) -> bytes:
    """Extract that member of a zip archive, or else its only table. Other data pass unchanged."""
    if not data.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return data
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        names = [name for name in archive.namelist() if not _HIDDEN.search(name)]
        if {"[Content_Types].xml", "mimetype"} & set(names):
            # A workbook.
            require_room(sum(entry.file_size for entry in archive.infolist()))
            return data
        tables = [name for name in names if not _PROSE.search(name)]
        if member is None and len(tables) == 1:
            member = tables[0]
        if member is None or member not in names:
            raise FileError(
                f"the archive holds {listing(names) or 'no file'}. Add the table's name to the "
                "path, as in data.zip/firms.csv."
            )
        require_room(archive.getinfo(member).file_size)
        return archive.read(member)
