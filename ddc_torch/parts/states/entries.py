"""Single entries of a transition, looked up without forming its matrix."""

import numpy as np
import torch

from ddc_torch.operators import Dense, Identity, Kronecker, Operator, Sparse
from ddc_torch.parts.states.estimated_transitions import Estimated

_CHUNK_ENTRIES = 1_000_000


@torch.no_grad()
def entries_of(operator: Operator, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return the probability of each move from a row to a column, at the first values of θ."""
    operator = operator.start if isinstance(operator, Estimated) else operator
    if isinstance(operator, Identity) or not len(rows):
        return np.asarray(rows == columns, dtype=float)
    if isinstance(operator, Dense):
        return np.asarray(operator.matrix.detach().cpu().numpy()[rows, columns])
    if isinstance(operator, Sparse):
        return np.asarray(operator.to_scipy()[rows, columns])
    entries = np.ones(len(rows))
    if isinstance(operator, Kronecker):
        for part in reversed(operator.parts):
            rows, row = np.divmod(rows, part.shape[0])
            columns, column = np.divmod(columns, part.shape[1])
            entries *= entries_of(part, row, column)
        return entries
    distinct, where = np.unique(rows, return_inverse=True)
    size = max(1, _CHUNK_ENTRIES // max(operator.shape))
    for start in range(0, len(distinct), size):
        origins = torch.from_numpy(distinct[start : start + size])
        mass = torch.nn.functional.one_hot(origins, operator.shape[0]).double()
        device = next(operator.buffers(), mass).device
        reached = operator.adjoint(mass.to(device)).cpu().numpy()
        inside = (where >= start) & (where < start + size)
        entries[inside] = reached[where[inside] - start, columns[inside]]
    return entries
