"""Every way in which torch differentiates `model(panel)`, in all that can require a gradient."""

import itertools
import math
import warnings
from contextlib import nullcontext

import dense
import numpy as np
import pytest
import scipy.sparse
import torch
from cases import FIRM, Upkeep, assert_close, duopoly, firms, neural_machine, patents, random_arrays
from torch import func, nn
from torch.autograd import gradcheck, gradgradcheck

import ddc_torch as ddc
from ddc_torch.errors import ModelError

FEATURES, TRANSITIONS = random_arrays(n_states=4, n_actions=2)
CHAIN = np.array([[0.6, 0.3, 0.1], [0.2, 0.5, 0.3], [0.3, 0.3, 0.4]])


def curved():
    """The utility is NaN where the action is not available."""
    return ddc.Model(
        [ddc.states.Stock("stock", 3, {"buy": 1, "use": -1})],
        ["wait", "buy", "use"],
        utility=lambda theta, x, a: (
            theta.taste * (x.stock - 0.5 * a["use"]).sqrt() - theta.price.exp() * a["buy"]
        ),
        parameters={"taste": 0.7, "price": 0.2},
        available=lambda x, a: (a["use"] == 0) | (x.stock > 0),
        beta=0.8,
    )


def sparse():
    moves = [scipy.sparse.csr_array(matrix) for matrix in TRANSITIONS]
    return ddc.LinearModel(FEATURES, moves, 0.9, theta=[[1.0, -0.5]])


MODELS = {
    "mixture": firms,
    "curved": curved,
    "sparse": sparse,
    "network": neural_machine,
    "game": duopoly,
    "iterative": lambda: firms(z=ddc.states.AR1("z", 0.6, n=160), theta=[[1.0, -0.5, 1.5]]),
}


def as_function(model, names=None, **options):
    """The likelihood of some parameters, by default all, and their present values."""
    panel = ddc.simulate(model, 12, 4)
    held = dict(model.named_parameters()) | dict(model.named_buffers())
    names = names or [name for name, _ in model.named_parameters()]

    def loglik(*values):
        return func.functional_call(model, dict(zip(names, values, strict=True)), (panel,), options)

    return loglik, tuple(held[name].detach().clone().requires_grad_() for name in names)


ENDING = {"life cycle": lambda: patents(4, final_value=lambda theta, x: theta.fee.exp() * x.worth)}


@pytest.mark.parametrize(
    ("name", "first"),
    [*itertools.product(MODELS, ["conditional", "stationary"]), ("life cycle", "conditional")],
)
@pytest.mark.thorough
def test_gradcheck(name, first):
    loglik, values = as_function((MODELS | ENDING)[name](), initial_state=first)
    checks = {"eps": 1e-5, "atol": 2e-5, "nondet_tol": 1e-8, "fast_mode": True}
    assert gradcheck(loglik, values, check_forward_ad=True, **checks)
    assert gradgradcheck(loglik, values, check_fwd_over_rev=True, **checks)


@pytest.mark.parametrize("name", ["mixture", "curved", "game"])
def test_function_transforms_agree_with_differences(name):
    loglik, (theta,) = as_function(MODELS[name](), ["theta"])
    theta, way = theta.detach(), torch.from_numpy(np.random.default_rng(0).normal(size=theta.shape))

    def along(step):
        return loglik(theta + step * way)

    zero, steps = theta.new_zeros(()), theta.new_tensor([-1e-3, 0, 1e-3])
    # First, so that the model has never been called outside a transform.
    together = func.vmap(along)(steps)
    low, middle, high = (along(step).item() for step in steps)
    assert_close(together, [low, middle, high], 1e-9)
    for first in (func.grad, func.jacfwd):
        assert first(along)(zero).item() == pytest.approx((high - low) / 2e-3, rel=1e-4)
        for second in (func.grad, func.jacfwd):
            bend = (high - 2 * middle + low) / 1e-6
            assert second(first(along))(zero).item() == pytest.approx(bend, rel=1e-4)
    slopes = func.vmap(func.grad(along))(steps)
    assert_close(slopes, torch.stack([func.grad(along)(step) for step in steps]), 1e-8)


@pytest.mark.parametrize(("solver", "q"), [("newton", 1), ("sa", 150), ("anderson", 60)])
def test_truncated_solves_have_the_tangent_too(solver, q):
    model = firms()
    exact, (theta,) = as_function(model, ["theta"])
    truncated, way = as_function(model, ["theta"], solver=solver, q=q)[0], torch.ones_like(theta)
    expected = func.jvp(exact, (theta,), (way,))[1]
    assert_close(func.jvp(truncated, (theta,), (way,))[1], expected, 1e-5)


def test_beta_and_a_transition_have_the_dense_twins_gradient():
    beta, moves = (nn.Parameter(torch.tensor(v, dtype=torch.float64)) for v in (0.8, TRANSITIONS))
    model = ddc.LinearModel(FEATURES, moves, beta, theta=[[1.0, -0.5]])
    panel, way = ddc.simulate(model, 40, 5), np.random.default_rng(0).normal(size=moves.shape)
    way -= way.mean(-1, keepdims=True)

    def twin(of_beta, of_moves):
        moved = (TRANSITIONS + of_moves * way, 0.8 + of_beta)
        return dense.loglik([FEATURES @ [1.0, -0.5]], np.ones(1), *moved, panel, True)

    model(panel).backward()
    assert {id(beta), id(moves)} <= set(map(id, model.parameters()))
    assert_close(beta.grad, (twin(1e-6, 0) - twin(-1e-6, 0)) / 2e-6, 1e-5)
    assert_close((moves.grad.numpy() * way).sum(), (twin(0, 1e-7) - twin(0, -1e-7)) / 2e-7, 1e-4)


@pytest.mark.parametrize("players", [1, 2])
def test_a_model_built_from_computed_tensors(players):
    def build(logits, patience):
        z = ddc.states.Markov("z", logits.softmax(1), [-1.0, 0.0, 1.0])
        return firms(z=z, beta=patience.sigmoid(), theta=[[1.0, -0.5, 1.0]], n_players=players)

    values = [torch.tensor(v, dtype=torch.float64, requires_grad=True) for v in (np.log(CHAIN), 1)]
    panel = ddc.simulate(build(*values), 12, 4)
    checks = {"eps": 1e-5, "atol": 2e-5, "nondet_tol": 1e-8, "fast_mode": True}
    assert gradcheck(lambda *v: build(*v)(panel), values, check_forward_ad=True, **checks)
    assert gradgradcheck(lambda *v: build(*v)(panel), values, **checks)


@pytest.mark.parametrize("form", ["method", "closure", "tensor"])
def test_what_a_feature_trains_is_followed(form):
    network, scale = Upkeep(), torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    feature, weight = {
        "method": (network.keeping, network.layers[0].weight),
        "closure": (lambda x, a: network.keeping(x, a), network.layers[0].weight),
        "tensor": (lambda x, a: (scale * x.age / 4).sin() * a["keep"], scale),
    }[form]

    def build():
        age, features = ddc.states.Counter("age", 8, "replace"), {"wear": feature}
        return ddc.Model([age], ["keep", "replace"], features, beta=0.9, theta=[[1.0]])

    model = build()
    panel, ends = ddc.simulate(model, 30, 5), []
    model(panel).backward()
    for step in (1e-5, -2e-5):
        weight.data += step
        ends.append(model(panel).item())
        assert ends[-1] == pytest.approx(build()(panel).item(), abs=1e-9)
    assert weight.grad.sum().item() == pytest.approx((ends[0] - ends[1]) / 2e-5, rel=1e-5)


def test_what_can_get_no_gradient_is_refused():
    rho = torch.tensor(0.5, dtype=torch.float64, requires_grad=True)
    model = firms(FIRM, ddc.states.AR1("z", rho, n=3))
    with pytest.raises(ModelError, match="No gradient reaches the rho of 'z'"):
        model(ddc.simulate(model, 5, 2))


def test_training_out_of_range_is_refused():
    beta, moves = (nn.Parameter(torch.tensor(v, dtype=torch.float64)) for v in (0.8, TRANSITIONS))
    model = ddc.LinearModel(FEATURES, moves, beta, theta=[[1.0, -0.5]])
    panel = ddc.simulate(model, 5, 2)
    moves.data += 0.01
    with pytest.raises(ModelError, match="trained transition"):
        model(panel)
    beta.data += 0.3
    with pytest.raises(ModelError, match="discount factor"):
        model(panel)


def test_anderson_at_the_solution_has_the_second_derivative():
    model = firms()
    exact, (theta,) = as_function(model, ["theta"])
    truncated = as_function(model, ["theta"], solver="anderson", q=150)[0]
    found = [torch.autograd.functional.vhp(f, theta, theta)[1] for f in (exact, truncated)]
    assert_close(*found, 1e-4)


def test_a_network_that_was_frozen_at_first_is_followed():
    network, age = Upkeep().requires_grad_(False), ddc.states.Counter("age", 8, "replace")
    features = {"wear": lambda x, a: network.keeping(x, a)}
    model = ddc.Model([age], ["keep", "replace"], features, beta=0.9, theta=[[1.0]])
    panel = ddc.simulate(model, 30, 5)
    before = model(panel).item()
    network.requires_grad_().layers[0].weight.data += 1
    (after := model(panel)).backward()
    assert abs(after.item() - before) > 1 and network.layers[0].weight.grad.any()


def test_values_that_a_model_copies_get_no_silent_zero():
    model = firms()
    panel, theta = ddc.simulate(model, 5, 2), model.theta.detach()
    for work in (model.with_parameters, lambda t: firms(beta=t.sum().sigmoid())):
        with pytest.raises(ModelError, match="functional_call"):
            func.grad(lambda t, work=work: work(t)(panel))(theta)
    with pytest.warns(ddc.errors.DDCWarning, match="no derivative reaches"):
        model.with_parameters({"entry": 2 * torch.ones(2, requires_grad=True)})
    with warnings.catch_warnings(action="error"):
        model.with_parameters(2 * model.theta, model.pi)


@pytest.mark.filterwarnings("error::ddc_torch.errors.DDCWarning")
@pytest.mark.parametrize(
    "bend", [torch.exp, torch.relu, lambda b: b.float().exp().double(), math.exp]
)
def test_a_utility_that_takes_theta_out_of_torch_is_named(bend):
    states = [ddc.states.LaggedAction(), ddc.states.AR1("z", 0.5, n=3, method="rouwenhorst")]

    def utility(theta, x, a):
        return a["1"] * (theta.c + theta.b * x.z + bend(theta.b) * x.lag)

    model = ddc.Model(states, 2, utility=utility, parameters=["c", "b"], beta=0.9, theta=[-1, 0.5])
    lost = pytest.warns(
        ddc.errors.DDCWarning, match="moves with 'b' in a way that torch cannot see"
    )
    with lost if bend is math.exp else nullcontext():
        assert ddc.estimate(model, ddc.simulate(model, 200, 10), tol=1e-4).converged
