"""SPSS and SAS files, through pyreadstat."""

import pandas as pd

from ddc_torch.data.files.apart import parse_apart
from ddc_torch.data.files.source import require_room
from ddc_torch.data.reading.value_labels import labelled


def read_spss_or_sas(data: bytes, encoding: str | None = None) -> pd.DataFrame:
    """Value labels are kept as Stata's are, and values that are declared missing are missing."""
    read = "pyreadstat:read_" + {b"$": "sav", b"H": "xport"}.get(data[:1], "sas7bdat")
    about = parse_apart(read, data, metadataonly=True, encoding=encoding)[1]
    require_room(8 * (about.number_rows or 0) * about.number_columns)
    frame, about = parse_apart(read, data, dates_as_pandas_datetime=True, encoding=encoding)
    for name, texts in about.variable_value_labels.items():
        frame[name] = labelled(frame[name], texts)
    return frame.set_axis(pd.RangeIndex(1, len(frame) + 1))  # type: ignore[no-any-return]
