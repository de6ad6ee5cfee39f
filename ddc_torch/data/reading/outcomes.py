"""Columns of outcomes, such as wages, which are observed beside the choices and may be missing."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd

from ddc_torch.data.reading.columns import Floats, find_column, fold
from ddc_torch.data.reading.missing_codes import warn_of_missing_code
from ddc_torch.data.reading.units import Units
from ddc_torch.errors import OptionError, PanelError


def outcome_columns(
    frame: pd.DataFrame, asked: Sequence[Hashable], declared: Sequence[str]
) -> dict[str, pd.Series]:
    """By the outcome's name: those that a model has `declared`, and then any others."""
    if isinstance(asked, Mapping):
        raise OptionError(
            "outcomes is a mapping. List the columns, each named as its outcome is in the model."
        )
    found = {}
    for name in declared:
        try:
            found[name] = find_column(frame, name)
        except PanelError as error:
            cause = str(error).removesuffix(" Name one of them.")
            raise PanelError(
                f"the model has the outcome {name!r}, but {cause} The outcome's column must have "
                "that name."
            ) from None
    taken = set(map(fold, declared))
    listed = asked if pd.api.types.is_list_like(asked) else [] if asked is None else [asked]
    return found | {str(n): find_column(frame, n) for n in listed if fold(n) not in taken}


def outcome_values(series: pd.Series, units: Units) -> Floats:
    """Each row's number, or NaN."""
    remedy = "Write each outcome as a number, and leave it empty where it was not observed."
    values = units.numbers(series, remedy)
    if series.dtype in (np.float32, pd.Float32Dtype()):
        # As in a file, a stored 3.3 is 3.3 again, which matters to a ceiling of 3.3.
        values = values.astype(np.float32).astype(str).astype(np.float64)
    warn_of_missing_code(values[~np.isnan(values)], f"column {series.name!r}", "leave it empty")
    return values
