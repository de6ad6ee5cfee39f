"""Each quicker way to a product equals the plain one."""

import copy

import numpy as np
import pytest
import scipy.sparse
import torch
from cases import assert_close, firms

import ddc_torch as ddc
from ddc_torch.equations import VALUATION, Beliefs
from ddc_torch.likelihood import Sample
from ddc_torch.operators import Dense, Identity, Kronecker, Sparse, conditional, kronecker, sparse
from ddc_torch.operators.conditional import Conditional
from ddc_torch.process.bellman import valuation
from ddc_torch.solvers.maps import transposed

RNG = np.random.default_rng(0)


def draw(*shape):
    return torch.from_numpy(RNG.normal(size=shape))


def beliefs_of(model):
    grid = (model.n_types, model.n_players, model.n_actions, *model.space.shape)
    return Beliefs(model, model.log_ccp(draw(*grid)))


@pytest.mark.parametrize("piece", [2**12, 2**22])
def test_long_rows_rotate_through_the_factors(piece, monkeypatch):
    monkeypatch.setattr(kronecker, "_PIECE_BYTES", piece)
    first, same = draw(3, 2), Dense(draw(41, 41))
    operator, x = Kronecker(Identity(2), first, same, same), draw(21, 2, 2, 41, 41)
    expected = torch.einsum("ai,bj,ck,nlijk->nlabc", first, same.matrix, same.matrix, x).flatten(2)
    assert_close(operator(x.flatten(1)), expected.flatten(1), 1e-10)
    assert_close(operator.by_lead(x.flatten(1), 2), expected, 1e-10)
    y = draw(*expected.shape)
    assert float((operator.adjoint(y.flatten(1)) * x.flatten(1)).sum()) == pytest.approx(
        float((y * expected).sum())
    )


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_sparse_product_in_pieces(dtype, monkeypatch):
    monkeypatch.setattr(sparse, "_CACHED_BYTES", 2000)
    matrix = scipy.sparse.random_array((30, 20), density=0.1, rng=0)
    x, y, dense = draw(5, 9, 20), draw(45, 30), torch.from_numpy(matrix.toarray())
    assert_close(Sparse(matrix)(x.to(dtype)), x @ dense.T, 1e-5)
    assert_close(Sparse(matrix).adjoint(y.to(dtype)), y @ dense, 1e-5)


def test_matrices_that_repeat_one_row():
    table = draw(3, 1, 4).repeat(1, 4, 1)
    operator = Conditional(Dense(table.flatten(0, 1)), (3, 4), 1, [(3, 0)], [])
    x = draw(5, 12)
    for _ in range(2):
        dense = torch.block_diag(*operator.matrices.matrix.view(3, 4, 4))
        assert_close(operator(x), x @ dense.T, 1e-12)
        assert_close(operator.adjoint(x), x @ dense, 1e-12)
        operator.matrices.matrix[5, 2] += 1


@pytest.mark.parametrize("band", [(0, 12), (-2, 1), (-12, 12), (8, 12)], ids=str)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_banded_matrices_are_applied_in_strips(band, dtype, monkeypatch):
    monkeypatch.setattr(conditional, "_LARGE", 0)
    monkeypatch.setattr(conditional, "_STRIP_ROWS", 3)
    table = draw(2, 3, 13, 13).triu(band[0]).tril(band[1])
    # The first given variable is held, and its second value has a wider band.
    table[1, 2, 5, 0] = -1.0
    matrices, x = Dense(table.view(-1, 13)), draw(4, 13, 2, 3)
    for held in (0, 1, 0):
        operator = Conditional(matrices, (13, 2, 3), 0, [(2, None), (3, 2)], [held])
        for product, spec in ((operator, "gij"), (operator.adjoint, "gji")):
            expected = torch.einsum(f"{spec},njrg->nirg", table[held], x).flatten(1)
            assert_close(product(x.flatten(1).to(dtype)), expected, 1e-5)
        table[0, 0, 12, 0] = matrices.matrix[12, 0] = 2.0
    assert bool(conditional._strips(draw(3, 13, 13).triu(band[0]).tril(band[1]))) == (band[0] > -12)


@torch.no_grad()
def test_a_sweep_keeps_its_expectations():
    moves = draw(2, 4, 4).softmax(-1)
    states = [ddc.states.Period("age", 0, 4), ddc.states.Stock("kids", 3, {"b": 1})]
    states += [ddc.states.Controlled("wear", list(moves), range(4))]
    features = {"one": lambda x, a: a["b"], "wear": lambda x, a: a["b"] * x.wear}
    model = ddc.Model(states, ["a", "b"], features, beta=0.9, n_types=2)
    beliefs = beliefs_of(model)
    y = VALUATION.solved(beliefs, draw(2, 2), 0.0)
    for values in (y, VALUATION.shifted_under(beliefs, y, draw(2, 2))):
        plain = model.dynamics.expect(values.unflatten(-1, (1, *model.space.shape)))
        assert_close(beliefs.kept(values), plain, 1e-12)
    assert beliefs.kept(y.clone()) is None
    assert beliefs.under(copy.copy(model.dynamics)).kept(y) is None
    assert beliefs.kept(y.mul_(2)) is None


def test_a_game_is_read_only_at_the_levels_that_are_seen():
    model = ddc.models.EntryGame(n_firms=4)
    sample, beliefs = Sample(model, ddc.simulate(model, 150, 1)), beliefs_of(model)
    assert len(sample.sites.thinned[0]) < 10
    y = draw(1, 3, 4 * model.n_states)
    expected = sample.sites.pick(VALUATION.read(beliefs, y))
    assert_close(VALUATION.read_at(sample.sites, beliefs, y), expected, 1e-12)


@pytest.mark.parametrize("relative", [False, True])
@pytest.mark.parametrize(
    "model",
    [
        firms(),
        firms(theta=[[1.0, 1.0, 1.0]], terminal=["out"]),
        ddc.models.EntryExit(finite_dependence=False, n_grid=3),
        ddc.models.EntryGame(n_firms=3),
    ],
)
def test_the_valuation_knows_its_adjoint(model, relative):
    linear = valuation(beliefs_of(model), model.discounting, relative)
    y = draw(model.n_types, 2, model.n_players * model.n_states)
    assert_close(transposed(linear)(y), transposed(linear.product)(y), 1e-12)


def test_a_persistent_exogenous_state_costs_no_more_steps():
    def products(rho):
        model = firms(z=ddc.states.AR1("z", rho, n=200, method="rouwenhorst"), theta=[[0.1, 0, 1]])
        beliefs, theta = ddc.solve(model).beliefs, model.theta.detach()
        start = VALUATION.start(beliefs, theta)
        return (
            ddc.solvers.GMRES().solve(VALUATION.system(beliefs, theta, start).map, start).products
        )

    assert products(0.995) <= products(0.5) + 5
