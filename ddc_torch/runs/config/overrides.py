"""How arguments as people type them are quoted, so that Hydra's grammar takes them."""

import os
import re
from collections.abc import Sequence

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException

_PATH = re.compile(
    r"\+*(output|study\.run|\w+\.(path|transitions|households|cache)|hydra\.(run|sweep)\.dir)"
)
_WINDOWS_PATH = re.compile(r"(^|,)(\\\\[^\\]|[A-Za-z]:\\[^\\]|\.\.?\\[^\\])")
"""It begins with a server, a drive or a dot, and its backslashes are not doubled for Hydra."""
_TYPE_NUMBER = re.compile(r"(?<=\w)\[(\d+)\](?=\s*:)")
"""The end of a key such as beta[2], whose brackets Hydra takes only if they are escaped."""


def is_sweep(arguments: Sequence[str]) -> bool:
    """Return whether the command is a sweep, in which commas separate values."""
    return bool({"-m", "--multirun", "hydra.mode=MULTIRUN"} & set(arguments))


def quoted(arguments: Sequence[str]) -> list[str]:
    """Quote the paths and the names that Hydra would refuse. All else stays as it is."""
    parser, sweep = OverridesParser.create(), is_sweep(arguments)
    return [text if text.startswith("-") else _quoted(text, parser, sweep) for text in arguments]


def _quoted(argument: str, parser: OverridesParser, sweep: bool) -> str:
    key, _, value = argument.partition("=")
    is_path = bool(_PATH.fullmatch(key))
    listed = sweep and key.lstrip("+") != "output" and not key.startswith("hydra.")
    try:
        parsed = parser.parse_override(argument)
        # A single run has one path, whatever commas it holds, and 2024 is a file's name too.
        if not is_path:
            return argument
        if parsed.is_sweep_override():
            if listed and not _has_separators(value):
                return argument
        elif _stands(key, value, parsed.value()):
            return argument
    except HydraException:
        if not is_path and value.startswith("{") and _TYPE_NUMBER.search(value):
            return _quoted(f"{key}=" + _TYPE_NUMBER.sub(r"\\[\1\\]", value), parser, sweep)
        if not is_path and value.startswith(("[", "{")):
            return f"{key}=" + re.sub(r"""'[^']*'|"[^"]*"|[^][{},:]+""", _quote_word, value)
        if not (is_path or key.lstrip("+").startswith("data.") or not value.isascii()):
            return argument
    return f"{key}=" + ",".join(map(_quote, value.split(",") if listed else [value]))


def _stands(key: str, typed: str, value: object) -> bool:
    """Return whether Hydra's reading of a typed path may stay."""
    # A run that began in the folder of Hydra's reading, as 0.9 for 0.90, must still resume.
    earlier = os.path.exists(str(value)) and not os.path.exists(typed)
    if isinstance(value, str):
        return value == typed or earlier or not _has_separators(typed)
    return value is None or (earlier and key == "output")


def _has_separators(typed: str) -> bool:
    """Return whether its backslashes part folders. Hydra would take some for escapes."""
    on_windows = os.sep == "\\" and "\\" in typed and "\\\\" not in typed
    return not typed.startswith(("'", '"')) and (on_windows or bool(_WINDOWS_PATH.search(typed)))


def _quote(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()


def _quote_word(match: re.Match[str]) -> str:
    word = match[0].strip()
    return match[0] if word.isascii() or word[0] in "'\"" else _quote(word)
