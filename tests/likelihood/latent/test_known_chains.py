"""The short cuts for a known hidden chain, against plain sums and against the general path."""

import numpy as np
import pytest
import torch
from cases import assert_close
from torch.distributions import Normal

import ddc_torch as ddc
from ddc_torch.estimation import hidden_labels
from ddc_torch.likelihood.latent import chain
from ddc_torch.likelihood.latent.row_matrices import RowMatrices
from ddc_torch.operators.stack import SmallStack, Stack

S = ddc.states


@pytest.mark.parametrize("count", [1, 3, 9], ids=["one", "few", "many"])
def test_each_row_meets_its_own_matrix(count):
    rng = np.random.default_rng(count)
    numbers = 2 + np.arange(20) % count
    rows = RowMatrices(numbers, 3, torch.device("cpu"))
    matrices, left, right = (
        torch.tensor(rng.normal(size=shape)) for shape in [(2, 12, 3, 3), (2, 3, 20), (2, 3, 20)]
    )
    expected = torch.einsum("mrij,mjr->mir", matrices[:, numbers], left)
    assert_close(rows.times(matrices, left), expected, 1e-13)
    assert_close(rows.times(matrices[:, None], left[:, None])[:, 0], expected, 1e-13)
    takes = torch.tensor(np.eye(count)[numbers - 2])
    expected = torch.einsum("rk,mir,mjr->mkij", takes, left, right)
    assert_close(rows.outer_sums(left, right), expected, 1e-13)


def pantry(levels=30, **options):
    """A hidden stock rises by 3 after a purchase, and falls by 0 or 1."""
    held = np.minimum(np.arange(levels) + np.array([[0], [3]]), levels - 1)
    moves = 0.3 * np.eye(levels)[held] + 0.7 * np.eye(levels)[np.maximum(held - 1, 0)]
    first = np.append(np.full(6, 1 / 6), np.zeros(levels - 6))
    states = [
        S.LaggedAction("lag"),
        S.Markov("price", [[0.7, 0.3], [0.6, 0.4]], [1.0, 0.5]),
        S.Markov("stock", moves, given=["lag"], hidden=True, first=first),
    ]
    features = {
        "spending": lambda x, a: -x.price * a["buy"],
        "storage": lambda x, a: -0.1 * x.stock * a["buy"],
    }
    return ddc.Model(states, ["wait", "buy"], features, beta=0.9, **options)


@pytest.mark.filterwarnings("ignore::ddc_torch.errors.DegenerateFitWarning")
@pytest.mark.parametrize(
    "theta", [[[0.5, 2.0]], [[0.0, 1.0], [2.0, 4.0]]], ids=["one", "two types"]
)
def test_a_sparse_chain_gives_the_dense_ones_estimate(theta, monkeypatch):
    model = pantry(theta=theta)
    panel = ddc.simulate(model, 150, 8, first_states={"lag": "wait", "price": 1.0})
    sparse = ddc.estimate(model, panel, init=model, tol=1e-9)
    errors = sparse.standard_errors("hessian")
    assert sparse.fit.mixture.paths.chain._sparse
    monkeypatch.setattr(chain, "_LARGE", 1000)
    # Given q, the steps are not extrapolated either.
    dense = ddc.estimate(model, panel, init=model, tol=1e-9, q=np.inf)
    assert not dense.fit.mixture.paths.chain._sparse
    assert sparse.converged and sparse.iterations <= dense.iterations
    assert_close(sparse.theta, dense.theta, 1e-7)
    assert_close(errors, dense.standard_errors("hessian"), 1e-6)
    assert_close(sparse.fit.mixture.paths.smoothed, dense.fit.mixture.paths.smoothed, 1e-7)
    assert sparse.loglik == pytest.approx(float(sparse.model(panel).detach()), abs=1e-6)


def test_a_small_stack_follows_its_blocks():
    stack = pantry().dynamics.operator
    assert isinstance(stack, SmallStack)
    values = torch.tensor(np.random.default_rng(0).normal(size=(2, stack.shape[1])))
    for _ in range(2):
        assert_close(stack(values), Stack.forward(stack, values), 1e-13)
        assert_close(torch.vmap(stack)(values), stack(values), 1e-13)
        stack.load_state_dict(
            {k: 2 * v if v.is_floating_point() else v for k, v in stack.state_dict().items()}
        )


@pytest.fixture
def refits(monkeypatch):
    """Record whether each refit under other labels began at a given θ."""
    calls, renamed = [], hidden_labels.renamed

    def recorded(fit, order, theta=None):
        calls.append(theta is not None)
        return renamed(fit, order, theta)

    monkeypatch.setattr(hidden_labels, "renamed", recorded)
    return calls


@pytest.mark.parametrize("rare, tried", [(0.1, False), (0.2, True)])
def test_only_an_order_that_keeps_a_known_chain_is_tried(rare, tried, refits):
    moves = [[0.7, 0.1, 0.2], [0.1, 0.9 - rare, rare], [0.05, 0.05, 0.9]]
    model = ddc.Model(
        [S.Markov("h", moves, hidden=True, first=[0.25, 0.75, 0.0])],
        2,
        {"c": lambda x, a: a["1"]},
        beta=0.9,
        parameters={"m0": -2.0, "m1": 2.0},
        outcomes={"y": lambda t, x, a: Normal(t.m0 * (x.h == 0) + t.m1 * (x.h == 1), 1.0)},
    )
    panel = ddc.simulate(model, 300, 2, first_states=0)
    assert_close(ddc.estimate(model, panel, init=model).theta, model.theta, 0.3)
    assert bool(refits) == tried


def offers(values, shift=0.0, **options):
    """Two hidden shocks. The first has two loadings, and with a `shift` moves the intercept too."""
    moves = [[0.6, 0.3, 0.1], [0.2, 0.6, 0.2], [0.1, 0.3, 0.6]]
    shocks = [S.Markov(name, moves, [-1.0, 0.0, 1.0], hidden=True) for name in "ef"]

    def wage(t, x, a):
        return Normal(t.mean + a["1"] * t.load * (x.e + shift) + a["0"] * t.other * x.f, t.sd)

    return ddc.Model(
        [S.Period("age", 0, 4), *shocks],
        2,
        utility=lambda t, x, a: a["1"] * ((t.taste * x.e).exp() - 1),
        outcomes={"wage": wage},
        parameters=dict(zip(["sd", "load", "mean", "other", "taste"], values, strict=True)),
        beta=0.9,
        **options,
    )


@pytest.mark.parametrize(
    "signs, expected", [((1, 1), []), ((-1, 1), [True]), ((-1, -1), [True] * 2)]
)
def test_loadings_are_signed_without_a_search(signs, expected, refits, monkeypatch):
    model = offers([0.3, 1.0, 2.0, 0.8, -0.7])
    panel = ddc.simulate(model, 200, 5, first_states={"age": 0})
    start = [0.3, signs[0], 2.0, 0.8 * signs[1], -0.7 * signs[0]]
    quick = ddc.estimate(model, panel, init=start, tol=1e-8)
    assert refits == expected
    assert_close(quick.theta, model.theta, 0.2)
    monkeypatch.setattr(hidden_labels, "_by_signs", lambda *_: None)
    assert_close(ddc.estimate(model, panel, init=start, tol=1e-8).theta, quick.theta, 1e-6)


@pytest.mark.parametrize("options", [{"shift": 1.0}, {"bounds": {"load": (None, 0)}}])
def test_signs_that_do_not_give_the_mirror_are_left_to_a_fit(options, refits):
    model = offers([0.3, -1.0, 2.0, 0.8, 0.7], **options)
    panel = ddc.simulate(model, 200, 5, first_states={"age": 0})
    assert_close(ddc.estimate(model, panel, init=model).theta, model.theta, 0.2)
    assert refits == [False]
