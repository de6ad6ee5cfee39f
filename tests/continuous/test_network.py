"""A network as the basis of the value function."""

import copy
import pickle

import numpy as np
import pytest
import torch
from fine_grid import FineGrid, distance_to_maximum, entry_model, entry_utility, read
from torch import func, nn

import ddc_torch as ddc
from ddc_torch.errors import ConvergenceWarning, FileError, ModelError

S = ddc.states
THETA, GIVEN = [[-0.5, 2.0, 2.5]], {"initial_state": "conditional"}
TWIN = FineGrid([np.linspace(-7, 7, 141)], lambda x, a: 0.6 * x + a / 2, 0.8, entry_utility, 0.95)
FRAME = TWIN.simulate(np.array(THETA), [1.0], 500, 8)


def law(basis, rho=0.6, **options):
    return S.Continuous("x0", rho, 0.8, shift={"1": 0.5}, basis=basis, **options)


def network(width=16, n_variables=1, seed=0):
    torch.manual_seed(seed)
    return nn.Sequential(nn.Linear(n_variables, width), nn.Tanh())


class Outputs(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x):
        return self.function(x)


class InFloat32(nn.Linear):
    def forward(self, x):
        return super().forward(x.float()).tanh()


def loglik_of(variable, *others, frame=FRAME, first="conditional"):
    model = entry_model(variable, *others, theta=THETA)
    return model(read(frame, model), initial_state=first).item()


def distance(result):
    logliks = TWIN.unit_logliks(FRAME)
    return distance_to_maximum(lambda point: logliks([point], [1.0]), result.theta[0].numpy())[0]


def test_an_estimate_holds_the_network_and_agrees_with_a_fine_grid():
    model = entry_model(law(net := network()))
    before, result = copy.deepcopy(net.state_dict()), ddc.estimate(model, read(FRAME, model))
    assert distance(result) < 0.02 and not result.warnings and result.approximation.settled
    assert "16 features of a network" in result.summary()
    torch.testing.assert_close(result.model.basis.network.state_dict(), before, rtol=0, atol=0)
    assert model.basis.network is net


@pytest.mark.parametrize("first", ["conditional", "stationary"])
def test_powers_as_features_give_the_polynomials_likelihood(first):
    powers = Outputs(lambda x: torch.cat([x**k for k in range(1, 11)], 1))
    expected = loglik_of(law(None, degree=10), first=first)
    assert loglik_of(law(powers), first=first) == pytest.approx(expected, abs=0.3)


def test_collinear_dead_and_oddly_scaled_features_change_nothing():
    def plain(x):
        return torch.cat([x, x**2, x.tanh()], 1)

    def padded(x):
        dead = [0 * x, 0 * x + 7, (x - 50).relu(), (x + 40).tanh()]
        return torch.cat([1e8 * x, 1e-8 * x**2, x.tanh() + 100, x, 2 * x - x.tanh(), *dead], 1)

    assert loglik_of(law(Outputs(padded))) == pytest.approx(
        loglik_of(law(Outputs(plain))), abs=1e-3
    )


def test_the_network_gets_standard_units_and_may_insist_on_float32():
    frame, seen = FRAME.assign(x0=5e4 + 1e4 * FRAME.x0), []
    torch.manual_seed(0)
    (net := InFloat32(1, 12)).register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0]))
    income = S.Continuous("x0", 0.6, 8e3, 2e4, {"1": 5e3}, basis=net)
    model = entry_model(income, theta=[[-10.5, 2e-4, 2.5]])
    loglik = model(read(frame, model), **GIVEN)
    assert 0.8 < seen[-1].std() < 1.6 and seen[-1].mean().abs() < 0.1
    assert loglik.item() == pytest.approx(TWIN.unit_logliks(FRAME)(THETA, [1.0]).sum(), abs=0.3)
    loglik.backward()
    assert net.weight.grad.dtype == torch.float32 and net.weight.grad.isfinite().all()


def test_the_weights_descend_the_residual_whatever_was_chosen():
    model, gradients = entry_model(law(net := network(3)), theta=THETA), []
    for frame in (FRAME, FRAME.assign(action=1 - FRAME.action, lag=1 - FRAME.lag)):
        loglik = model(panel := read(frame, model), **GIVEN)
        gradients.append(torch.autograd.grad(loglik, [net[0].weight, model.theta]))
    torch.testing.assert_close(gradients[0][0], gradients[1][0])
    assert gradients[0][0].abs().max() > 0
    net.requires_grad_(False)
    frozen = model(panel, **GIVEN)
    assert frozen.item() == pytest.approx(loglik.item(), abs=1e-8)
    torch.testing.assert_close(torch.autograd.grad(frozen, model.theta)[0], gradients[1][1])


def train(model, panel, steps, lr=0.05, **options):
    optimizer = torch.optim.Adam(model.parameters(), lr)
    for _ in range(steps):
        optimizer.zero_grad()
        (-model(panel, **GIVEN | options)).backward()
        optimizer.step()


@pytest.mark.thorough
def test_training_mends_a_basis_that_the_estimate_warns_of():
    model = entry_model(law(network(3, seed=3)), theta=THETA)
    with pytest.warns(ConvergenceWarning, match="holds the network as it is"):
        poor = ddc.estimate(model, panel := read(FRAME, model))
    assert poor.approximation.change == pytest.approx(distance(poor), rel=0.3)
    train(model, panel, 1)
    first = model.basis.residual
    train(model, panel, 100, q=2)
    assert model.basis.residual < first / 3
    assert distance(result := ddc.estimate(model, panel)) < 0.1 and not result.warnings


@pytest.mark.thorough
def test_all_that_reads_a_trained_model_sees_its_present_weights(tmp_path):
    model = entry_model(law(network(8)), theta=THETA)
    train(model, panel := read(FRAME, model), 2)
    (fresh := entry_model(law(network(8, seed=1)))).load_state_dict(model.state_dict())
    copies = [fresh, pickle.loads(pickle.dumps(model)), copy.deepcopy(model)]
    ccp, loglik = ddc.solve(model).ccp, model(panel).item()
    torch.testing.assert_close(ddc.solve(model).ccp, ccp)
    assert [other(panel).item() for other in copies] == pytest.approx([loglik] * 3, abs=1e-8)
    (result := ddc.estimate(model, panel)).save(tmp_path / "r.ddc")
    loaded = ddc.load(tmp_path / "r.ddc", model=entry_model(law(network(8, seed=2))))
    assert loaded.summary() == result.summary()
    assert loaded.model(panel).item() == pytest.approx(result.loglik, abs=1e-7)
    for other in (None, network(9), nn.Sequential(nn.Linear(1, 8), nn.Sigmoid())):
        with pytest.raises(FileError, match="in the basis"):
            ddc.load(tmp_path / "r.ddc", model=entry_model(law(other)))


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:The figures have not settled")
def test_a_counterfactual_agrees_with_the_polynomials():
    asked = {"states": [law(None, 0.7)], "measures": {"bent": lambda x, a: x.x0.tanh()}}
    plain, model = (entry_model(law(basis), theta=THETA) for basis in (None, network()))
    expected, found = (ddc.counterfactual(m, **asked, n_periods=3).path for m in (plain, model))
    np.testing.assert_allclose(found, expected, rtol=0, atol=3e-3)


def test_another_law_keeps_the_network_and_the_scale_of_its_input():
    model = entry_model(law(network()), theta=THETA)
    changed = model.with_states(law(None, 0.8))
    torch.testing.assert_close(changed.basis.state_dict(), model.basis.state_dict())
    assert changed.basis is not model.basis
    assert not hasattr(model.with_states(law(None, degree=3)), "basis")
    assert model.with_states(law(other := network(4))).basis.network is other


def test_function_transforms_give_the_same_gradients():
    model = entry_model(law(network(4)), theta=THETA)
    panel, values = (
        read(FRAME[:80], model),
        {k: v.detach() + 0.1 for k, v in model.named_parameters()},
    )
    found = func.grad(lambda values: func.functional_call(model, values, (panel,)))(values)
    model.load_state_dict(values, strict=False)
    model(panel).backward()
    torch.testing.assert_close(found, {k: v.grad for k, v in model.named_parameters()})


def game(variable):
    features = {"c": lambda x, a: a["1"] * x.x0, "r": lambda x, a: a["1"] * a.rivals("1")}
    return ddc.Model(
        [S.LaggedAction("lag"), variable], 2, features, beta=0.9, n_players=2, theta=[[1.0, -0.5]]
    )


BESIDE = {
    "types": lambda basis: entry_model(law(basis), theta=[*THETA, [0.5, 1, 1]]),
    "game": lambda basis: game(S.Continuous("x0", 0.6, 0.8, basis=basis)),
    "life": lambda basis: entry_model(S.Period("age", 0, 7), law(basis), theta=THETA),
    "free": lambda basis: entry_model(law(basis, ddc.Free(0.6)), theta=THETA),
    "step": lambda basis: entry_model(
        S.Continuous("x0", step=lambda x, a, e: x.tanh() + a["1"] / 2 + e / 2, basis=basis),
        theta=THETA,
    ),
    "trait": lambda basis: entry_model(
        law(basis), S.Trait("x1", continuous=True), names=["x0", "x1"], theta=THETA
    ),
}


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:Types 1 and 2")
@pytest.mark.parametrize("name", BESIDE)
def test_it_agrees_with_the_polynomials_beside_other_features(name):
    plain, model = BESIDE[name](None), BESIDE[name](network(32, 1 + (name == "trait")))
    start = {"trait": {"x1": np.linspace(-1, 1, 300)}, "life": {"age": 0, "lag": 0}}.get(name)
    panel = ddc.simulate(model, 300, 8, start=start)
    expected, result = (ddc.estimate(each, panel, init=each) for each in (plain, model))
    errors = expected.standard_errors()[: expected.theta.shape[1]]
    assert ((result.theta - expected.theta)[0].abs() / errors).max() < 0.1
    assert result.approximation.settled
    torch.testing.assert_close(result.standard_errors()[: len(errors)], errors, rtol=0.03, atol=0)
    train(model, panel, 2, 0.001, initial_state=result.initial_state)
    assert model.basis.residual < 0.05


@pytest.mark.parametrize(
    "basis, message",
    [
        (nn.Linear(3, 4), "a column for each of \\['x0'\\]"),
        (Outputs(lambda x: x[:, 0]), "makes the shape"),
        (Outputs(torch.log), "not finite"),
        (nn.LazyLinear(3), "lazy layers"),
        (torch.tanh, "torch.nn.Module"),
    ],
)
def test_a_bad_basis_is_explained(basis, message):
    with pytest.raises(ModelError, match=message):
        entry_model(law(basis))


def test_two_networks_are_refused():
    with pytest.raises(ModelError, match="share one basis"):
        entry_model(law(network()), S.Continuous("x1", 0.5, basis=network()))
