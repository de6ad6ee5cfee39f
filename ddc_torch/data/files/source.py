"""A file's bytes, its kind, and its text. The content decides, never the extension."""

import bz2
import codecs
import gzip
import lzma
import os
import re
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal, NamedTuple

from ddc_torch.errors import DDCError, FileError, OptionError, warn

Kind = Literal["text", "Excel", "Stata", "Parquet"]

_UNPACK: dict[bytes, Callable[[bytes], bytes]] = {
    rb"\x1f\x8b": gzip.decompress,
    rb"BZh\d1AY": bz2.decompress,
    rb"\xfd7zXZ": lzma.decompress,
}
_KINDS: dict[bytes, Kind] = {
    rb"PK\x03\x04": "Excel",
    rb"PAR1[\x00-\x1f]|PAR1PAR1": "Parquet",
    rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01": "Stata",
}
# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


class Grid(NamedTuple):
    """The cells of a text file or a sheet, without empty rows. An empty cell is ``""``."""

    rows: list[list[Any]]
    lines: list[int]
    separator: str | None


@contextmanager
def reading(path: str | os.PathLike[str]) -> Iterator[None]:
    """Put the file's name before every FileError."""
    if not isinstance(path, str | os.PathLike):
        raise OptionError(f"expected the path of a file, not {type(path).__name__}.")
    try:
        yield
    except FileError as error:
        raise FileError(f"{os.fspath(path)}: {error}") from error.__cause__


@contextmanager
def parsing(kind: Kind) -> Iterator[None]:
    """Turn whatever a format's library raises on a damaged file into a FileError."""
    try:
        yield
    except (DDCError, MemoryError, Warning):
        raise
    except ImportError as error:
        package = "openpyxl" if kind == "Excel" else "pyarrow"
        raise FileError(f"{kind} files need {package}. Run: pip install {package}") from error
    except Exception as error:
        raise FileError(
            f"it cannot be read as {kind} ({error}). It may be cut short, damaged or in a related "
            "format. Save it again, as CSV if need be."
        ) from error


def load(path: str | os.PathLike[str]) -> tuple[bytes, Kind]:
    """The file's content, unpacked if it is compressed, and its kind."""
    file = Path(path).expanduser()
    try:
        data = file.read_bytes()
    except OSError as error:
        raise FileError(f"{error.strerror}. Check the path, {file.absolute()}.") from error
    for signature, unpack in _UNPACK.items():
        if re.match(signature, data):
            try:
                data = unpack(data)
            except (OSError, EOFError, ValueError, lzma.LZMAError, zlib.error) as error:
                raise FileError(f"it cannot be unpacked ({error}). Copy it again.") from error
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise FileError(
            "it is an old (.xls) or password-protected workbook. Save it as .xlsx or CSV."
        )
    return data, next((kind for mark, kind in _KINDS.items() if re.match(mark, data)), "text")


def refuse_options(kind: Kind, **options: object) -> None:
    """Refuse options that would otherwise be ignored in silence."""
    given = [name for name, value in options.items() if value is not None]
    if given:
        raise OptionError(f"{given[0]} does not apply to {kind} files. Leave it out.")


def decode(data: bytes, encoding: str | None) -> str:
    """The text, by its byte-order mark, else ``encoding``, else UTF-16, UTF-8 or Windows-1252."""
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    known = marked or encoding or _unmarked_utf16(data[:2000])
    try:
        text = data.decode(known or "utf-8")
    except LookupError as error:
        raise OptionError(f"encoding={encoding!r} is unknown. Try 'utf-8' or 'cp1252'.") from error
    except UnicodeDecodeError as error:
        line = len((data[: error.start] + b".").splitlines())
        if known:
            raise FileError(
                f"line {line} is not valid {known}. Save the file as UTF-8, or correct encoding=."
            ) from error
        text = _western(data, line)
    if "\0" in text:
        raise FileError(
            "it is not a CSV, Stata, Parquet or Excel file, or is damaged. "
            "If it is text, give encoding=."
        )
    # Old DOS programs end a file with Ctrl-Z, and joined files keep their byte-order marks.
    return text.replace("\ufeff", "").rstrip("\x1a")


def _unmarked_utf16(start: bytes) -> str | None:
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 > 4 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _western(data: bytes, line: int) -> str:
    text = data.decode("cp1252", errors="replace")
    remedy = "Give encoding=, such as 'cp1252' (Western), 'cp1251' (Cyrillic) or 'shift_jis'."
    # Western words hardly ever have three accented letters in a row; other scripts always do.
    if "\0" not in text and re.search(r"[^\x00-\x7f]{3}|\ufffd", text):
        raise FileError(f"line {line} is not UTF-8, and the file names no code page. {remedy}")
    if "\0" not in text and (word := re.search(r"\w{0,20}[^\x00-\x7f]\w{0,20}", text)):
        warn(
            f"line {line} is not UTF-8, so the file was read as Windows-1252, which gives "
            f"{word[0]!r}. {remedy}"
        )
    return text
