"""How a user's table, from whichever library, becomes a pandas frame."""

from typing import Any

import numpy as np
import pandas as pd

from ddc_torch.errors import PanelError


def as_frame(table: Any) -> pd.DataFrame:
    """Convert a pandas frame, a NumPy record array, or any Arrow table, such as that of polars."""
    if isinstance(table, np.ndarray) and table.dtype.names:
        return pd.DataFrame({name: _native(np.asarray(table[name])) for name in table.dtype.names})
    if isinstance(table, pd.DataFrame):
        swapped = [i for i, dtype in enumerate(table.dtypes) if _is_swapped(dtype)]
        if swapped or _is_swapped(table.index.dtype):
            table = table.set_axis(pd.Index(_native(table.index.to_numpy()), name=table.index.name))
            for i in swapped:
                table.isetitem(i, _native(table.iloc[:, i].to_numpy()))
        return table
    table = (
        table.collect() if hasattr(table, "collect_schema") and hasattr(table, "collect") else table
    )
    if hasattr(table, "__arrow_c_stream__") and hasattr(table, "columns"):
        import pyarrow as pa

        return pa.table(table).to_pandas(ignore_metadata=True)  # type: ignore[no-any-return]
    raise PanelError(
        f"expected a pandas DataFrame, or a polars or Arrow table, not {type(table).__name__}. "
        "Read a file with read_table first."
    )


def _is_swapped(dtype: Any) -> bool:
    return isinstance(dtype, np.dtype) and not dtype.isnative


def _native(values: np.ndarray) -> np.ndarray:
    """Convert to this machine's byte order, the only one that pandas can sort and group."""
    return values.astype(values.dtype.newbyteorder("="))
