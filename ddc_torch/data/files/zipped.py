"""The table in a zip archive."""

import io
import os
import re
import zipfile
from collections.abc import Callable
from pathlib import Path

from ddc_torch.data.reading.columns import listing
from ddc_torch.errors import FileError

_HIDDEN = re.compile(r"(^|/)(\.|__MACOSX/|thumbs\.db$|desktop\.ini$)|/$", re.IGNORECASE)
_PROSE = re.compile(r"(^|/)(read_?me|licen[cs]e|codebook)[^/]*$|\.(pdf|md|docx?|html?|do)$", re.I)


def split_path(path: str | os.PathLike[str]) -> tuple[Path, str | None]:
    """The file on disk, and the member that the rest of a path such as data.zip/a.csv names."""
    whole = Path(os.path.expanduser(path))
    archive = next((p for p in whole.parents if os.path.isfile(p) and zipfile.is_zipfile(p)), None)
    return (whole, None) if archive is None else (archive, whole.relative_to(archive).as_posix())


def extract(data: bytes, member: str | None, require_room: Callable[[float], None]) -> bytes:
    """That member, or else the only one that may be a table. Anything else comes back as it is."""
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
