"""Every operator against a dense twin."""

import copy
import functools
import pickle

import numpy as np
import pytest
import scipy.sparse
import torch
from cases import assert_close

import ddc_torch as ddc
from ddc_torch.errors import ModelError
from ddc_torch.operators import (
    Dense,
    Identity,
    Kronecker,
    Product,
    Sparse,
    Stack,
    as_operator,
    check_stochastic,
    kronecker,
)
from ddc_torch.support import workspace


def chain(rng, rows, columns):
    matrix = rng.random((rows, columns)) * (rng.random((rows, columns)) < 0.6)
    matrix[np.arange(rows), rng.integers(columns, size=rows)] += 0.5
    return matrix / matrix.sum(1, keepdims=True)


def leaf(rng, rows, columns, kind=None):
    matrix = chain(rng, rows, columns)
    forms = [
        lambda: Dense(matrix),
        lambda: Sparse(scipy.sparse.coo_matrix(matrix)),
        lambda: as_operator(torch.from_numpy(matrix).to_sparse_coo()),
        lambda: as_operator(torch.from_numpy(matrix).to_sparse_csr()),
    ]
    return forms[rng.integers(4) if kind is None else kind](), matrix


def build(kind, seed):
    rng = np.random.default_rng(seed)
    a, b, c = (int(n) for n in rng.integers(1, 6, size=3))
    if kind in ("dense", "sparse"):
        return leaf(rng, a, b, int(kind == "sparse"))
    if kind == "identity":
        return Identity(a), np.eye(a)
    if kind == "identities":
        composite = [Kronecker, Product, Stack][seed % 3]
        return composite(Identity(a)), np.eye(a)
    if kind == "stack":
        form = [0, 1, None][seed % 3]
        parts, twins = zip(leaf(rng, a, c, form), leaf(rng, b, c, form), strict=True)
        return Stack(*parts), np.vstack(twins)
    if kind == "product":
        (first, left), (second, right) = leaf(rng, a, b), leaf(rng, b, c)
        return first @ second, left @ right
    factors = [leaf(rng, a, b), (Identity(2), np.eye(2)), leaf(rng, c, 2, 0), leaf(rng, 2, 3, 0)]
    if kind == "nested":
        factors = [build("product", seed), build("stack", seed), (Identity(2), np.eye(2))]
    parts, twins = zip(*(factors[k] for k in rng.permutation(len(factors))), strict=True)
    return Kronecker(parts[0], Kronecker(*parts[1:])), functools.reduce(np.kron, twins)


KINDS = ("dense", "sparse", "identity", "identities", "stack", "product", "kronecker", "nested")


@pytest.fixture(params=[(kind, seed) for kind in KINDS for seed in range(4)], ids=str)
def pair(request):
    operator, twin = build(*request.param)
    return operator, torch.tensor(twin)


def random(*shape):
    return torch.tensor(np.random.default_rng(0).normal(size=shape))


@pytest.mark.filterwarnings("ignore:Sparse CSR")
class TestAgainstTheTwin:
    def test_products(self, pair):
        operator, twin = pair
        check_stochastic(operator, "F")
        dense = operator.to_dense()
        assert_close(dense, twin, 1e-14)
        for batch in ((), (3,), (2, 3)):
            x, y = random(*batch, twin.shape[1]), random(*batch, twin.shape[0])
            found = operator(x), operator.adjoint(y), operator(x.float())
            assert_close(found[0], x @ twin.T, 1e-13)
            assert_close(found[1], y @ twin, 1e-13)
            assert found[2].dtype == torch.float32
            assert_close(found[2], x @ twin.T, 1e-5)
        for duplicate in (copy.deepcopy(operator), pickle.loads(pickle.dumps(operator))):
            assert_close(duplicate(x), x @ twin.T, 1e-13)
            assert_close(duplicate.to(torch.float32)(x.float()), x @ twin.T, 1e-5)
        assert all(part.dtype != torch.float32 for part in operator.state_dict().values())

    @pytest.mark.parametrize("in_pieces", [False, True])
    def test_results_are_fresh_and_contiguous(self, pair, in_pieces, monkeypatch):
        operator, twin = pair
        if in_pieces:
            monkeypatch.setattr(workspace, "SMALLEST", 1)
            monkeypatch.setattr(kronecker, "_PIECE_BYTES", 4 * max(twin.shape) * 8)
        for apply, matrix in ((operator, twin), (operator.adjoint, twin.T)):
            n = matrix.shape[1]
            for x in (random(n), random(7, n), random(n, 2, 3).permute(2, 1, 0), random(0, n)):
                expected, found = x @ matrix.T, apply(x)
                if not isinstance(operator, Identity):
                    assert found.is_contiguous()
                    x.zero_()
                torch.testing.assert_close(found, expected, rtol=0, atol=1e-13)
            assert_close(torch.func.jacfwd(apply)(random(n)), matrix, 1e-13)

    def test_function_transforms(self, pair):
        operator, twin = pair
        x = random(twin.shape[1]).float()
        hessian = torch.func.hessian(lambda x: operator(x).square().sum())(x)
        assert_close(hessian, 2 * twin.T @ twin, 1e-4)
        # The float32 copies were first made inside the transform, and must outlive it.
        assert_close(operator(x).numpy(), twin @ x.double(), 1e-5)

    def test_integers_and_missing_rows_are_refused(self, pair):
        operator, twin = pair
        for apply, n in ((operator, twin.shape[1]), (operator.adjoint, twin.shape[0])):
            with pytest.raises(ModelError, match="int64"):
                apply(torch.arange(n))
        for row in (-1, len(twin)):
            with pytest.raises(ModelError, match=f"no row {row}"):
                operator.sample(torch.tensor([0, row]), np.random.default_rng(0))

    def test_derivatives(self, pair):
        operator, twin = pair
        for apply, matrix in ((operator, twin), (operator.adjoint, twin.T)):
            x, change = random(2, matrix.shape[1]), random(2, matrix.shape[1]).flip(0)
            found = torch.autograd.functional.hvp(lambda x, f=apply: f(x).square().sum(), x, change)
            assert_close(found[1], 2 * change @ matrix.T @ matrix, 1e-11)
            with torch.autograd.forward_ad.dual_level():
                dual = apply(torch.autograd.forward_ad.make_dual(x, change))
                tangent = torch.autograd.forward_ad.unpack_dual(dual).tangent
            assert_close(tangent, change @ matrix.T, 1e-12)

    def test_draws(self, pair):
        operator, twin = pair
        rows = torch.from_numpy(np.random.default_rng(1).integers(len(twin), size=4))
        drawn = operator.sample(rows[:, None].expand(-1, 10_000), np.random.default_rng(0))
        for row, columns in zip(twin[rows], drawn, strict=True):
            assert row[columns].min() > 0
            assert_close(columns.bincount(minlength=len(row)) / 10_000, row, 0.02)

    @pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")
    def test_cuda(self, pair):
        operator, twin = pair
        x = random(2, twin.shape[1])
        assert_close(operator.to("cuda")(x.cuda()).cpu(), x @ twin.T, 1e-12)


@pytest.mark.parametrize("transposed", [False, True])
def test_gradient_in_the_entries(transposed):
    rng = np.random.default_rng(0)
    pattern = scipy.sparse.csr_array(chain(rng, 3, 3))

    def apply(values, matrix):
        sparse = Sparse(pattern, values)
        operator = Kronecker(matrix, Product(sparse, sparse), matrix, matrix)
        return (operator.adjoint if transposed else operator)(random(2, 24))

    inputs = (random(pattern.nnz).requires_grad_(), random(2, 2).requires_grad_())
    assert torch.autograd.gradcheck(apply, inputs, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(apply, inputs, fast_mode=True)
    expected = torch.autograd.functional.jacobian(apply, inputs)
    for jacobian in (torch.func.jacfwd, torch.func.jacrev):
        torch.testing.assert_close(jacobian(apply, (0, 1))(*inputs), expected)


def test_one_kronecker_serves_many_backward_passes():
    matrix = random(2, 2).requires_grad_()
    operator = Kronecker(matrix, matrix)
    for _ in range(2):
        (found,) = torch.autograd.grad(operator(matrix.new_ones(4)).sum(), matrix)
        assert_close(found, 2 * matrix.detach().sum().expand(2, 2), 1e-13)


@pytest.mark.parametrize("form", [np.array, torch.tensor, scipy.sparse.csr_array])
def test_the_callers_matrix_is_copied(form):
    matrix = form(np.eye(2))
    operator = as_operator(matrix)
    matrix[0, 0] = 5
    assert_close(operator.to_dense(), np.eye(2), 1e-15)


@pytest.mark.parametrize(
    "matrix",
    [
        None,
        [1, 2],
        [[]],
        [["1"]],
        [[None]],
        [[1, 0], [1]],
        np.ones((2, 2, 2)),
        1j * np.eye(2),
        1j * torch.eye(2),
        (1j * torch.eye(2)).to_sparse_coo(),
        torch.ones(2).to_sparse_coo(),
        1j * scipy.sparse.eye_array(2),
        np.ma.masked_equal(np.eye(2), 0),
    ],
)
def test_what_is_not_a_real_matrix(matrix):
    with pytest.raises(ModelError, match=r"^prices "):
        as_operator(matrix, "prices")


@pytest.mark.parametrize("size", [2, 30])
@pytest.mark.parametrize("entry", [-0.5, np.nan])
def test_a_structured_operator_names_its_own_row(size, entry):
    good, bad = np.full((size, size), 1 / size), np.array([[1, 0], [entry, 1.5]])
    for operator, place in (
        (Kronecker(bad, good), f"F: row {size} "),
        (Kronecker(good, bad), "F: row 1 "),
        (Stack(Identity(2), bad), "F: row 3 "),
        (Product(np.eye(2), bad), "F, part 1: row 1 "),
    ):
        with pytest.raises(ModelError, match=place):
            check_stochastic(operator, "F")


def test_a_changed_buffer_is_not_served_from_the_float32_copy():
    operator, x = Dense(np.eye(2)), torch.ones(2)
    operator(x)
    operator.load_state_dict({"matrix": 3 * torch.eye(2, dtype=torch.float64)})
    assert operator(x).tolist() == [3, 3]


def test_torch_sparse_tensors_are_transitions():
    torch_sparse = pytest.importorskip("torch_sparse")
    rng = np.random.default_rng(0)
    matrices, features = [chain(rng, 6, 6) for _ in range(2)], rng.normal(size=(6, 2, 2))
    tensors = [torch_sparse.SparseTensor.from_dense(torch.tensor(m)) for m in matrices]
    assert_close(as_operator(tensors[0]).to_dense(), matrices[0], 1e-15)
    found, twin = (ddc.LinearModel(features, t, 0.9, theta=[1, -1]) for t in (tensors, matrices))
    assert_close(ddc.solve(found).values, ddc.solve(twin).values, 1e-10)


@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_array])
@pytest.mark.parametrize(
    ("row", "message"),
    [
        ([0.5, 0.4], "row 1 sums to 0.9"),
        ([1.5, -0.5], "row 1 has a negative entry"),
        ([np.nan, 1], "row 1 has the entry nan"),
    ],
)
def test_rows_that_are_not_probabilities(form, row, message):
    with pytest.raises(ModelError, match=message):
        check_stochastic(as_operator(form(np.array([[1, 0], row]))), "F")


@pytest.mark.parametrize(
    "make",
    [
        lambda: Product(np.eye(2), np.eye(3)),
        lambda: Stack(np.eye(2), np.eye(3)),
        lambda: Kronecker(np.eye(7), np.eye(7))(torch.ones(49, 7)),
        lambda: Kronecker(),
        lambda: Stack(),
        lambda: Identity(0),
        lambda: Identity(2.5),
        lambda: Sparse(np.eye(2)),
        lambda: Sparse(scipy.sparse.eye_array(2), torch.ones(3)),
        lambda: Dense([[1, 0], [0, 0]]).sample(torch.tensor([1]), np.random.default_rng(0)),
        lambda: Dense([[2, -1], [0, 1]]).sample(torch.tensor([0]), np.random.default_rng(0)),
    ],
)
def test_bad_input(make):
    with pytest.raises(ModelError):
        make()
