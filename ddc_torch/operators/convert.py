"""How a user's dense or sparse matrix becomes an operator."""

from typing import Any

import scipy.sparse
import torch
from torch import Tensor

from ddc_torch.operators.base import Operator, require_matrix
from ddc_torch.operators.dense import Dense
from ddc_torch.operators.sparse import Sparse


def as_operator(matrix: Any, name: str = "transition") -> Operator:
    """Return an operator as it is, or a float64 copy of a dense or sparse matrix.

    It takes NumPy arrays, nested lists, SciPy sparse matrices, torch tensors of any layout, and
    the `SparseTensor` of torch-sparse.
    """
    if isinstance(matrix, Operator):
        return matrix
    # By name, so that the optional package is never imported here.
    if type(matrix).__module__.split(".")[0] == "torch_sparse":
        matrix = matrix.to_torch_sparse_coo_tensor()
    in_torch = isinstance(matrix, Tensor) and matrix.layout != torch.strided
    if not (in_torch or scipy.sparse.issparse(matrix)):
        return Dense(matrix, name)
    if not in_torch:
        return Sparse(matrix, name=name)
    require_matrix(name, matrix.shape, not matrix.is_complex())
    if matrix.dense_dim():
        return Dense(matrix, name)
    entries = matrix.to_sparse_coo().coalesce()
    rows, columns = entries.indices().cpu().numpy()
    pattern = scipy.sparse.coo_array((rows * 0.0 + 1, (rows, columns)), shape=tuple(matrix.shape))
    return Sparse(pattern, entries.values()).to(matrix.device)
