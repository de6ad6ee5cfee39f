"""`model(panel)` with continuous variables: its derivatives, its minibatches, and its trainers."""

import lightning
import numpy as np
import pytest
import torch
from fine_grid import entry_model, read
from torch import func, nn
from torch.autograd import gradcheck, gradgradcheck

import ddc_torch as ddc
from ddc_torch.errors import ModelError
from ddc_torch.runs.training import LikelihoodModule, PanelDataModule

S = ddc.states
THETA = [[-3.3, 1.0, 2.0]]
CHAIN = [[0.7, 0.3], [0.4, 0.6]]


def price(rho=0.6, sigma=0.4, intercept=1.2, **options):
    return S.Continuous("x0", rho, sigma, intercept, degree=4, **options)


def with_score(ends=None, law=price):
    score = S.Trait("score", ends, continuous=True)
    return entry_model(law(), score, names=["x0", "score"], theta=THETA)


def with_chain(trait=False):
    chain = S.Markov("z", nn.Parameter(torch.tensor(CHAIN, dtype=torch.float64)))
    score = [S.Trait("score", continuous=True)] * trait
    return entry_model(chain, price(), *score, names=["x0", "z"], theta=THETA)


def game():
    features = {"c": lambda x, a: a["1"] * (x.x0 - 3), "r": lambda x, a: a["1"] * a.rivals("1")}
    return ddc.Model([price()], 2, features, beta=0.9, n_players=2, theta=[[1.0, -0.5]])


def free():
    return price(ddc.Free(0.6), ddc.Free(0.4), shift={"1": ddc.Free(0.1)})


MODELS = {
    "types": lambda: entry_model(price(shift=[0, 0.1]), theta=[*THETA, [-2, 0.5, 1]]),
    "free": lambda: entry_model(free(), theta=THETA),
    "step": lambda: entry_model(
        S.Continuous("x0", step=lambda x, a, e: 3 + (x - 3).tanh() / 2 + e / 3, degree=5),
        theta=THETA,
    ),
    "trait": lambda: with_score([-1, 2]),
    "chain": with_chain,
    "game": game,
}


def scored(model, n_units=12):
    """A panel whose scores lie far from where a model expects them before it has seen any."""
    scores = {"score": np.random.default_rng(0).uniform(-1, 2, n_units)}
    frame = ddc.simulate(with_score([-1, 2]), n_units, 4, start=scores).to_frame(with_score())
    return read(frame.assign(z=frame.time % 2), model)


def as_function(model, panel, names, **options):
    def loglik(*values):
        return func.functional_call(model, dict(zip(names, values, strict=True)), (panel,), options)

    return loglik, tuple(model.get_parameter(n).detach().clone().requires_grad_() for n in names)


@pytest.mark.thorough
@pytest.mark.parametrize("first", ["conditional", "stationary"])
@pytest.mark.parametrize("name", MODELS)
def test_gradcheck(name, first):
    model = MODELS[name]()
    panel = scored(model) if name == "trait" else ddc.simulate(model, 12, 4)
    names = [*dict(model.named_parameters())]
    loglik, values = as_function(model, panel, names, initial_state=first)
    checks = {"eps": 1e-6, "atol": 1e-4, "nondet_tol": 1e-8, "fast_mode": True}
    assert gradcheck(loglik, values, check_forward_ad=True, **checks)
    assert gradgradcheck(loglik, values, check_fwd_over_rev=True, **checks)


@pytest.mark.parametrize(
    "name", ["types", pytest.param("free", marks=pytest.mark.thorough), "unseen"]
)
def test_function_transforms_agree_with_differences(name):
    model = with_score() if name == "unseen" else MODELS[name]()
    panel = scored(model) if name == "unseen" else ddc.simulate(model, 12, 4)
    loglik, (theta,) = as_function(model, panel, ["theta"])
    way, declared = torch.from_numpy(np.random.default_rng(0).normal(size=theta.shape)), model.cloud

    def along(step):
        return loglik(theta.detach() + step * way)

    zero, steps = way.new_zeros(()), way.new_tensor([-1e-4, 0, 1e-4])
    low, middle, high = func.vmap(along)(steps).tolist()
    for first in (func.grad, func.jacfwd):
        assert first(along)(zero).item() == pytest.approx((high - low) / 2e-4, rel=1e-4)
    bend = func.jacfwd(func.grad(along))(zero).item()
    assert bend == pytest.approx((high - 2 * middle + low) / 1e-8, rel=1e-3)
    assert model.cloud is declared
    assert model(panel).item() == pytest.approx(middle, abs=1e-9)


def test_a_transition_is_trained_beside_a_cloud_whose_points_move():
    model = with_chain(trait=True)
    panel, names = scored(model), [*model.own_parameters()]
    loglik, values = as_function(model, panel, names)
    (expected,) = torch.autograd.grad(loglik(*values), values)
    matrix = model.get_parameter(names[0])
    model(panel).backward()
    assert not model.cloud.region.is_provisional and model.get_parameter(names[0]) is matrix
    torch.testing.assert_close(matrix.grad, expected)
    way = matrix.new_tensor([[1e-5, -1e-5], [0, 0]])
    ends = [loglik(matrix.detach() + sign * way).item() for sign in (1, -1)]
    assert (ends[0] - ends[1]) / 2 == pytest.approx((expected * way).sum().item(), rel=1e-5)
    matrix.data[0] = matrix.new_tensor([1.1, -0.1])
    with pytest.raises(ModelError, match="negative entry"):
        model(panel)


@pytest.mark.parametrize("mode", [lambda: torch.autocast("cpu"), torch.inference_mode])
@pytest.mark.parametrize("law", [price, free])
def test_a_mode_of_torch_changes_nothing(law, mode):
    model, plain = with_score(law=law), with_score(law=law)
    panel = scored(model)
    with mode():
        inside = model(panel)
    assert inside.item() == pytest.approx(plain(panel).item(), abs=1e-9)
    model(panel).backward()
    assert model.theta.grad.isfinite().all()


@pytest.mark.parametrize("law", [price, free])
def test_minibatches_of_one_unit_add_up_to_the_panel(law):
    model = with_score(law=law)
    panel = scored(model, 30)
    whole = model.for_panel(panel)(panel, initial_state="conditional").item()
    with torch.no_grad():
        for _ in range(2):
            cloud = model.cloud
            parts = [model(panel.select([k]), initial_state="conditional") for k in range(30)]
    assert model.cloud is cloud
    assert sum(parts).item() == pytest.approx(whole, abs=0.05)


def test_points_leave_the_first_values_of_a_free_law_that_are_far_too_wide():
    panel = ddc.simulate(entry_model(price(), theta=THETA), 100, 5)
    model = entry_model(price(ddc.Free(0.0), ddc.Free(10.0), ddc.Free(0.0)))
    model = model.with_parameters([[*THETA[0], 0.6, 0.4, 1.2]])
    placed = model.for_panel(panel)
    assert model(panel).item() == pytest.approx(placed(panel).item(), abs=1e-3)


@pytest.mark.thorough
def test_a_users_trainer_reaches_the_estimate_and_resumes(tmp_path):
    def module():
        def optimizer(parameters):
            return torch.optim.LBFGS(parameters, line_search_fn="strong_wolfe")

        return LikelihoodModule(with_score(), optimizer=optimizer, initial_state="conditional")

    panel, trained = scored(with_score(), 300), module()
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = lightning.Trainer(max_epochs=3, accelerator="cpu", **quiet)
    trainer.fit(trained, datamodule=PanelDataModule(panel))
    result = ddc.estimate(with_score(), panel, initial_state="conditional")
    torch.testing.assert_close(trained.model.theta.data, result.theta, rtol=0, atol=0.01)
    trainer.save_checkpoint(tmp_path / "last.ckpt")
    (loaded := module()).load_state_dict(torch.load(tmp_path / "last.ckpt")["state_dict"])
    assert loaded(panel).item() == pytest.approx(trained(panel).item(), abs=1e-8)
