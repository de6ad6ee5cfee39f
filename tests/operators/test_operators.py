"""Every operator against a dense twin."""

import copy
import functools
import pickle

import numpy as np
import pytest
import scipy.sparse
import torch
from cases import assert_close
from scipy.stats import norm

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
    rouwenhorst,
    tauchen,
)


def chain(rng, rows, columns):
    matrix = rng.random((rows, columns)) * (rng.random((rows, columns)) < 0.6)
    matrix[np.arange(rows), rng.integers(columns, size=rows)] += 0.5
    return matrix / matrix.sum(1, keepdims=True)


def leaf(rng, rows, columns, kind=None):
    matrix = chain(rng, rows, columns)
    forms = [
        lambda: Dense(matrix),
        lambda: Sparse(scipy.sparse.coo_matrix(matrix)),
        lambda: as_operator(torch.tensor(matrix).to_sparse_coo()),
        lambda: as_operator(torch.tensor(matrix).to_sparse_csr()),
    ]
    return forms[rng.integers(4) if kind is None else kind](), matrix


def build(kind, seed):
    rng = np.random.default_rng(seed)
    a, b, c = (int(n) for n in rng.integers(1, 6, size=3))
    if kind in ("dense", "sparse"):
        return leaf(rng, a, b, int(kind == "sparse"))
    if kind == "identity":
        return Identity(a), np.eye(a)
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


@pytest.fixture(
    params=[
        (kind, seed)
        for kind in ("dense", "sparse", "identity", "stack", "product", "kronecker", "nested")
        for seed in range(3)
    ],
    ids=str,
)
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
        assert_close(operator.to_dense(), twin, 1e-14)
        for batch in ((), (3,), (2, 3)):
            x, y = random(*batch, twin.shape[1]), random(*batch, twin.shape[0])
            with torch.device("meta"):
                found = operator(x), operator.adjoint(y), operator(x.float())
            assert_close(found[0], x @ twin.T, 1e-13)
            assert_close(found[1], y @ twin, 1e-13)
            assert found[2].dtype == torch.float32
            assert_close(found[2], x @ twin.T, 1e-5)
        for duplicate in (copy.deepcopy(operator), pickle.loads(pickle.dumps(operator))):
            assert_close(duplicate(x), x @ twin.T, 1e-13)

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
        row = len(twin) - 1
        drawn = operator.sample(torch.full((20_000,), row), np.random.default_rng(0))
        assert twin[row, drawn].min() > 0
        assert_close(drawn.bincount(minlength=twin.shape[1]) / 20_000, twin[row], 0.015)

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
    assert torch.autograd.gradcheck(apply, inputs)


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
        ([1.5, -0.5], "row 1 has the entry -0.5"),
        ([np.nan, 1], "row 1 sums to nan"),
    ],
)
def test_rows_that_are_not_probabilities(form, row, message):
    with pytest.raises(ModelError, match=message):
        check_stochastic(as_operator(form(np.array([[1, 0], row]))), "F")


@pytest.mark.parametrize(
    "make",
    [
        lambda: as_operator([1, 2]),
        lambda: as_operator([["a"]]),
        lambda: Product(np.eye(2), np.eye(3)),
        lambda: Stack(np.eye(2), np.eye(3)),
        lambda: Kronecker(np.eye(7), np.eye(7))(torch.ones(49, 7)),
        lambda: tauchen(3, 1.0),
        lambda: tauchen(2, 0.5, grid=[1, 0]),
        lambda: rouwenhorst(0, 0.5),
    ],
)
def test_bad_input(make):
    with pytest.raises(ModelError):
        make()


def test_tauchen_keeps_the_far_tail():
    grid, matrix = tauchen(3, 0.95, sigma=2.0, intercept=1.0)
    assert_close(grid, 20 + 6 / np.sqrt(1 - 0.95**2) * np.array([-1, 0, 1]), 1e-12)
    tail = norm.sf(float(grid[1:].mean()), 1 + 0.95 * float(grid[0]), 2)
    assert tail < 1e-40
    np.testing.assert_allclose(matrix[0, 2], tail, rtol=1e-10)
    assert_close(matrix.sum(1), np.ones(3), 1e-14)


@pytest.mark.parametrize("n", [2, 7])
def test_rouwenhorst_has_exact_conditional_moments(n):
    grid, matrix = rouwenhorst(n, 0.9, sigma=0.5, intercept=0.3)
    assert_close(matrix @ grid, 0.3 + 0.9 * grid, 1e-12)
    assert_close(matrix @ grid**2 - (matrix @ grid) ** 2, np.full(n, 0.25), 1e-12)
