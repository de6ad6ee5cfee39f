"""Text for a console that lacks some characters, as a pipe on Windows lacks θ."""

import codecs
import sys
import unicodedata
from collections.abc import Callable
from functools import wraps
from typing import ParamSpec

P = ParamSpec("P")
SPELL = "ddc_torch.spell"
"""The name of the codecs' error handler."""
_SIGNS = {"∞": "inf", "−": "-", "×": "x", "≤": "<=", "≥": ">=", "→": "->", "±": "+/-", "–": "-"}


def _spell(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    char = error.object[error.start]
    name, bare = unicodedata.name(char, ""), unicodedata.normalize("NFKD", char)
    if name.startswith("GREEK") and " LETTER " in name:
        bare = name.partition(" LETTER ")[2].split()[0].lower()
    bare = _SIGNS.get(char) or bare.encode("ascii", "ignore").decode()
    return bare or char.encode("ascii", "backslashreplace").decode(), error.start + 1


codecs.register_error(SPELL, _spell)


def printable(function: Callable[P, str]) -> Callable[P, str]:
    """Have a report spell out the characters that standard output could not take, and no others."""

    @wraps(function)
    def spelled(*arguments: P.args, **options: P.kwargs) -> str:
        encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
        return function(*arguments, **options).encode(encoding, SPELL).decode(encoding)

    return spelled


def spell_out_streams() -> None:
    """Spell out such characters in all that this process prints. Only the command calls this."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors=SPELL)
