"""The formats that are not text: how each begins, its reader, and the option that it takes."""

import re
from collections.abc import Callable
from typing import Any

from ddc_torch.data.files import saved_variables as saved
from ddc_torch.data.files.excel import read_sheet
from ddc_torch.data.files.spss_sas import read_spss_or_sas
from ddc_torch.data.files.typed import read_parquet, read_stata

_R = rb"(RD[XB][23]\n)?[XB]\n(\0\0\0[\2\3]|[\2\3]\0\0\0)|RDA[23]\r?\nA\r?\n"
_FORMATS: list[tuple[bytes, str, Callable[..., Any], str]] = [
    (rb"PK\x03\x04|\xd0\xcf\x11\xe0", "Excel", read_sheet, "sheet"),
    (rb"PAR1[\x00-\x1f]|PAR1PAR1", "Parquet", read_parquet, ""),
    (rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01", "Stata", read_stata, ""),
    (rb"ARROW1\0", "Feather", saved.read_feather, ""),
    (rb"\x93NUMPY", "NumPy", saved.read_numpy, ""),
    (rb"MATLAB \d\.\d MAT-file", "MATLAB", saved.read_matlab, "sheet"),
    (_R, "R", saved.read_r, "sheet"),
    (rb"\$FL[23]@\(#\)", "SPSS", read_spss_or_sas, "encoding"),
    (rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}LIB", "SAS", read_spss_or_sas, "encoding"),
]


def format_of(data: bytes) -> tuple[str, Callable[..., Any] | None, str]:
    """The content decides, never the extension."""
    known = (entry[1:] for entry in _FORMATS if re.match(entry[0], data))
    return next(known, ("text", None, "encoding separator"))
