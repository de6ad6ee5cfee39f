"""A matrix in compressed sparse rows.

Torch's CSR tensors support neither `deepcopy` nor forward-mode derivatives, and their gradient in
the values is dense. So the indices and values are plain buffers, and the product has its own
derivatives.
"""

import warnings
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from ddc_torch.errors import ModelError, filtering
from ddc_torch.operators.base import Derived, Operator, draw_entries, require_matrix
from ddc_torch.support import workspace
from ddc_torch.support.torch_modes import hold, outer_tangents, tracked, without_autocast

_CACHED_BYTES = 2**20
"""Rows are read in no order, so on the CPU a product takes only as many columns as stay cached."""


class Sparse(Operator):
    """A copy of a SciPy sparse matrix. `values` may replace its entries, in CSR order."""

    values: Tensor
    offsets: Tensor
    columns: Tensor
    transposed_offsets: Tensor
    transposed_columns: Tensor
    transposed_order: Tensor

    def __init__(self, matrix: Any, values: Tensor | None = None, name: str = "The matrix") -> None:
        super().__init__()
        is_sparse: bool = scipy.sparse.issparse(matrix)
        if not is_sparse:
            raise ModelError(f"{name} is not a SciPy sparse matrix. Pass it to as_operator.")
        require_matrix(name, matrix.shape, matrix.dtype.kind in "biuf")
        matrix = scipy.sparse.csr_array(matrix, dtype=np.float64, copy=True)
        matrix.sum_duplicates()
        if values is not None and (values.shape != (matrix.nnz,) or values.is_complex()):
            raise ModelError(
                f"{name} has {matrix.nnz} entries, but `values` is {values.dtype} of shape "
                f"{tuple(values.shape)}. Give one real number for each entry."
            )
        self.shape = (int(matrix.shape[0]), int(matrix.shape[1]))
        positions = (np.arange(matrix.nnz), matrix.indices, matrix.indptr)
        transposed = scipy.sparse.csr_array(positions, shape=self.shape).tocsc()
        index = np.int32 if max(matrix.nnz, *self.shape) < 2**31 else np.int64
        entries = torch.from_numpy(matrix.data) if values is None else values
        is_shared = values is None or tracked(entries)
        hold(self, "values", entries if is_shared else entries.double().cpu().clone())
        for key, array in (
            ("offsets", matrix.indptr),
            ("columns", matrix.indices),
            ("transposed_offsets", transposed.indptr),
            ("transposed_columns", transposed.indices),
            ("transposed_order", transposed.data),
        ):
            self.register_buffer(key, torch.from_numpy(array.astype(index)).to(self.values.device))
        self._derived = Derived()

    def forward(self, x: Tensor) -> Tensor:
        return self.product(self._derived.cast(self.values, x.dtype), x, False)

    def adjoint(self, y: Tensor) -> Tensor:
        self.require_input(y, self.shape[0])
        return self.product(self._derived.cast(self.values, y.dtype), y, True)

    def sample(self, rows: Tensor, rng: np.random.Generator) -> Tensor:
        self.require_rows(rows)
        first, end = self.offsets[rows].long(), self.offsets[rows + 1].long()
        return self.columns[draw_entries(self.values, first, end, rng, self._derived)].long()

    def rows(self) -> Tensor:
        """Return the row of each entry."""
        return torch.repeat_interleave(self.offsets.diff().long(), output_size=len(self.columns))

    def to_scipy(self) -> scipy.sparse.csr_array:
        """Return the matrix as a SciPy array on the CPU."""
        values, columns, offsets = (
            part.detach().cpu().numpy() for part in (self.values, self.columns, self.offsets)
        )
        return scipy.sparse.csr_array((values, columns, offsets), shape=self.shape, copy=True)

    def product(self, values: Tensor, x: Tensor, transposed: bool) -> Tensor:
        """Return the differentiable product with the matrix that has these entries."""
        out: Tensor = _Product.apply(values, x, self, transposed)
        return out

    @without_autocast
    def multiply(self, values: Tensor, x: Tensor, transposed: bool) -> Tensor:
        """Multiply by the matrix that has these entries, with no derivative."""
        matrix = self._derived.get(
            (x.dtype, transposed), values, lambda: self._csr(values, transposed)
        )
        rows, columns = matrix.shape
        out = workspace.empty((*x.shape[:-1], rows), x)
        # With a third dimension, transposed copies take a kernel that is three times as fast.
        pieces = [(x.reshape(1, -1, columns), out.view(1, -1, rows))]
        width = max(8, _CACHED_BYTES // (max(rows, columns) * x.element_size()))
        if x.is_cpu and (count := -(-x.numel() // (columns * width))) > 1:
            pieces = [*zip(*(whole.tensor_split(count, 1) for whole in pieces[0]), strict=True)]
        for piece, place in pieces:
            place.copy_(_times(matrix, workspace.contiguous(piece.mT)[0])[None].mT)
        return out

    @without_autocast
    def on_columns(self, columns: Tensor) -> Tensor:
        """Multiply a float64 matrix from the left, with no derivative. That transposes nothing."""
        key, values = (columns.dtype, False), self.values
        return self._derived.get(key, values, lambda: self._csr(values, False)) @ columns

    def _csr(self, values: Tensor, transposed: bool) -> Tensor:
        parts, shape = (self.offsets, self.columns, values), self.shape
        if transposed:
            reordered = values.index_select(0, self.transposed_order)
            parts = (self.transposed_offsets, self.transposed_columns, reordered)
            shape = shape[::-1]
        with filtering, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sparse (CSR|invariant)")
            return torch.sparse_csr_tensor(
                *parts, shape, device=values.device, check_invariants=False
            )


def _times(matrix: Tensor, columns: Tensor) -> Tensor:
    if not (columns.is_cpu and columns.dtype == torch.float32 and columns.shape[1] > 1):
        return matrix @ columns
    # A weighted sum of rows, for which torch has a kernel that is several times as fast.
    return embedding_bag(
        matrix.col_indices(),
        columns.detach(),
        matrix.crow_indices(),
        mode="sum",
        per_sample_weights=matrix.values().detach(),
        include_last_offset=True,
    )


class _Product(torch.autograd.Function):
    @staticmethod
    def forward(*inputs: Any) -> Tensor:
        # Torch binds this signature at every call, which is quickest with no named arguments.
        values, x, matrix, transposed = inputs
        out: Tensor = matrix.multiply(values, x, transposed)
        return out

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        values, x, ctx.matrix, ctx.transposed = inputs
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(values, x)
        ctx.save_for_forward(values, x)

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None) -> tuple[Tensor | None, Tensor | None, None, None]:
        (values, x), matrix = ctx.saved_tensors, ctx.matrix
        of_values = of_x = None
        if grad is not None and ctx.needs_input_grad[0]:
            left, right = (x, grad) if ctx.transposed else (grad, x)
            pairs = left[..., matrix.rows()] * right[..., matrix.columns]
            of_values = pairs.sum_to_size(values.shape)
        if grad is not None and ctx.needs_input_grad[1]:
            of_x = matrix.product(values, grad, not ctx.transposed)
        return of_values, of_x, None, None

    @staticmethod
    def jvp(ctx: Any, of_values: Tensor | None, of_x: Tensor | None, *_: None) -> Tensor:
        with outer_tangents(ctx.saved_tensors) as (values, x):
            terms: list[Tensor] = [
                ctx.matrix.product(entries, vector, ctx.transposed)
                for entries, vector in ((values, of_x), (of_values, x))
                if entries is not None and vector is not None
            ]
            return sum(terms[1:], terms[0])

    @staticmethod
    def vmap(info: Any, in_dims: tuple[int | None, ...], *inputs: Any) -> tuple[Tensor, int]:
        values, x, matrix, transposed = inputs
        x = x.expand(info.batch_size, *x.shape) if in_dims[1] is None else x.movedim(in_dims[1], 0)
        if in_dims[0] is None:
            return matrix.product(values, x, transposed), 0
        pairs = zip(values.movedim(in_dims[0], 0).contiguous(), x, strict=True)
        return torch.stack([matrix.product(*pair, transposed) for pair in pairs]), 0
