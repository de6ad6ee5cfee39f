"""Keep users' text as text: names and ids must never act as markup, commands or formulas."""

import html as _html
import os
import re

import pandas as pd

from ddc_torch.data.reading.columns import as_frame
from ddc_torch.errors import OptionError, PanelError
from ddc_torch.results.storage import write_atomically

# Control characters, lone surrogates, and the marks that reverse the direction of a line.
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
_LATEX = str.maketrans(
    {
        **{char: "\\" + char for char in "&%$#_{}"},
        # Braced, because after the \\ that ends a table row they would be read as its options.
        **{char: "{" + char + "}" for char in "[]*"},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "`": r"\textasciigrave{}",
        '"': r"\texttt{\char34}",
    }
)
_GREEK = (
    "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau "
    "upsilon varphi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega epsilon phi"
)
_SYMBOLS = str.maketrans(
    {
        char: rf"\ensuremath{{{symbol}}}"
        for char, symbol in [
            *zip(
                "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩϵϕ",
                (f"\\{n}" for n in _GREEK.split()),
                strict=True,
            ),
            *((char, f"_{digit}") for digit, char in enumerate("₀₁₂₃₄₅₆₇₈₉")),
            *{"−": "-", "≤": r"\leq", "≥": r"\geq", "∞": r"\infty"}.items(),
        ]
    }
)
"""pdflatex stops at these characters, and other engines drop them in the usual fonts."""
_GREEK_WORD = re.compile(r"([\u0370-\u03ff]{3,})")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_FORMULA = re.compile(r"[\t\r\n]|\s*[=+\-@\uff1d\uff0b\uff0d\uff20]")


def plain(text: object) -> str:
    """Return one line of text, with control characters spelled out, as in ``\\x1b``."""
    spaced = re.sub(r"\r\n|[\t\r\n]", " ", str(text))
    return _CONTROL.sub(lambda match: match[0].encode("unicode_escape").decode(), spaced)


def latex(text: object) -> str:
    """Escape text for LaTeX. A Greek letter becomes a symbol, unless it is part of a word."""
    escaped = re.sub(r"([-',])(?=\1)", r"\1{}", plain(text).translate(_LATEX))
    parts = _GREEK_WORD.split(escaped)
    parts[::2] = [part.translate(_SYMBOLS) for part in parts[::2]]
    return "".join(parts)


def html(text: object) -> str:
    """Escape text for an HTML element's content or a quoted attribute."""
    return _html.escape(plain(text))


def markdown(text: object) -> str:
    """Escape text for Markdown, including its table cells."""
    escaped = re.sub(r"[\\`*_\[\]<>|&~$#]", r"\\\g<0>", plain(text).strip())
    # What would begin a list or a rule; a negative number does not.
    return re.sub(r"^(?=[-+=](?!\.?\d))|^\d+(?=[.)](\s|$))", r"\g<0>\\", escaped)


def plot_label(text: object) -> str:
    """Escape text for matplotlib, which reads $...$ as maths and hides labels that start with _."""
    label = plain(text).replace("$", r"\$")
    return "\N{ZERO WIDTH SPACE}" + label if label.startswith("_") else label


def write_csv(frame: pd.DataFrame | pd.Series, path: str | os.PathLike[str]) -> None:
    """Write UTF-8 CSV with an apostrophe before any text that a spreadsheet would run."""
    try:
        frame = frame.to_frame() if isinstance(frame, pd.Series) else as_frame(frame)
    except PanelError:
        raise OptionError(
            f"Expected a frame, not {type(frame).__name__}. Try to_frame()."
        ) from None
    safe = frame.copy()
    for position, dtype in enumerate(frame.dtypes):
        if dtype.kind not in "biufcmM":
            safe.isetitem(position, frame.iloc[:, position].astype(object).map(_cell).array)
    safe.index, safe.columns = _labels(frame.index), _labels(frame.columns)
    # With this line ending, a cell that holds either half of it is quoted.
    content = safe.to_csv(lineterminator="\r\n")
    write_atomically(path, content.encode("utf-8", errors="backslashreplace"))


def _cell(value: object) -> object:
    if pd.api.types.is_number(value):
        return value
    text = str(value)
    # Where the list separator is a semicolon, a spreadsheet starts a new cell after each one.
    safe = re.sub(r"(?<=[;\t])(?=[\" ]*(?:[=@]|[+-](?![\d.]+(?:[;\t]|$))))", "'", text)
    if _FORMULA.match(text) and not _NUMBER.fullmatch(text):
        return "'" + safe
    return value if safe == text else safe


def _labels(index: pd.Index) -> pd.Index:
    names = [_cell(name) for name in index.names]
    levels = [
        pd.Index([_cell(label) for label in index.get_level_values(i)], tupleize_cols=False)
        for i in range(index.nlevels)
    ]
    if index.nlevels > 1:
        return pd.MultiIndex.from_arrays(levels, names=names)
    return levels[0].rename(names[0])
