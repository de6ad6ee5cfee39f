"""Which entries of an operator are positive, found without forming it."""

import numpy as np
import torch

from ddc_torch.data.columns import Ints, Mask
from ddc_torch.operators import Dense, Identity, Kronecker, Operator, Sparse
from ddc_torch.parts.estimated import Estimated

_CHUNK_ENTRIES = 1_000_000


@torch.no_grad()
def possible(operator: Operator, rows: Ints, columns: Ints) -> Mask:
    """Whether each move from a row to a column has a positive probability."""
    operator = operator.start if isinstance(operator, Estimated) else operator
    if isinstance(operator, Identity) or not len(rows):
        return np.asarray(rows == columns)
    if isinstance(operator, Dense):
        return np.asarray(operator.matrix.detach().cpu().numpy()[rows, columns] > 0)
    if isinstance(operator, Sparse):
        return np.asarray(operator.to_scipy()[rows, columns] > 0)
    found = np.ones(len(rows), dtype=bool)
    if isinstance(operator, Kronecker):
        for part in reversed(operator.parts):
            rows, row = np.divmod(rows, part.shape[0])
            columns, column = np.divmod(columns, part.shape[1])
            found &= possible(part, row, column)
        return found
    distinct, where = np.unique(rows, return_inverse=True)
    size = max(1, _CHUNK_ENTRIES // max(operator.shape))
    for start in range(0, len(distinct), size):
        origins = torch.from_numpy(distinct[start : start + size])
        mass = torch.nn.functional.one_hot(origins, operator.shape[0]).double()
        device = next(operator.buffers(), mass).device
        reached = operator.adjoint(mass.to(device)).cpu().numpy()
        inside = (where >= start) & (where < start + size)
        found[inside] = reached[where[inside] - start, columns[inside]] > 0
    return found
