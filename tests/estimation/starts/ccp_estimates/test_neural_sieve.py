import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from cases import assert_close, random_arrays
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

import ddc_torch as ddc
from ddc_torch.api import prepare
from ddc_torch.errors import OptionError
from ddc_torch.estimation.starts import NeuralSieve

MODEL = ddc.LinearModel(*random_arrays(), 0.9, theta=[[1.5, -0.8], [-0.8, 1.2]], pi=[0.65, 0.35])


@pytest.fixture(scope="module")
def panel():
    return ddc.simulate(MODEL, 200, 12)


def first_log_ccp(panel, init, seed=0, model=MODEL):
    return prepare(model, panel, init=init, seed=seed).runs[0].state.normalised


class Noisy(nn.Linear):
    """Draws in training and after it, and lets other threads in between."""

    def forward(self, features):
        time.sleep(1e-3)
        return super().forward(features + 0.1 * torch.randn_like(features))


class Calls(TorchDispatchMode):
    """The operators that draw random numbers, and those that read a number."""

    def __init__(self):
        super().__init__()
        self.draws = self.reads = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.draws += torch.Tag.nondeterministic_seeded in function.tags
        self.reads += function is torch.ops.aten._local_scalar_dense.default
        return function(*args, **(kwargs or {}))


@pytest.mark.filterwarnings("ignore:The first states predict the type")
@pytest.mark.parametrize("seed", [101, 102, 103])
def test_short_histories_reach_catsups_best_optimum(seed, data_dir):
    frame = ddc.read_table(data_dir / "scanner" / "catsup.csv")
    model, panel = ddc.demand.build(ddc.Purchases.from_wide(frame), 3, beta=0.0)
    options = {"n_starts": 1, "seed": seed, "initial_state": "conditional", "tol": 1e-3}
    result = ddc.estimate(model, panel, init="neural_sieve", **options)
    assert result.loglik == pytest.approx(-1985.2983, abs=0.1)


def test_the_hidden_layer_survives_its_ridge_where_the_logits_bend():
    features = {
        "upkeep": lambda x, a: -a["keep"] * (x.age + 3 * x.load > 10).double(),
        "cost": lambda x, a: -a["replace"],
    }
    load = ddc.states.AR1("load", rho=0.8, sigma=0.6, n=15)
    states = [ddc.states.Counter("age", 30, reset="replace"), load]
    model = ddc.Model(states, ["keep", "replace"], features, beta=0.95, theta=[[3, 6]])
    solution = ddc.solve(model)
    panel = ddc.simulate(solution, 2000, 20, seed=100)

    def error(init):
        ccp = first_log_ccp(panel, init, model=model).exp()[:, 0, 1].flatten(1)
        return float(((ccp - solution.ccp[..., 1]).abs() * solution.ergodic).sum())

    assert error(NeuralSieve()) < 0.8 * error(ddc.starts.Sieve(degree=1))


def test_the_default_network_draws_from_its_seed_alone(panel, monkeypatch):
    monkeypatch.setattr(torch.random, "fork_rng", None)
    init, before = NeuralSieve(steps=6), torch.get_rng_state()
    with Calls() as calls:
        first, again, other = (first_log_ccp(panel, init, seed) for seed in (0, 0, 1))
    assert calls.draws == 0 and torch.equal(before, torch.get_rng_state())
    assert torch.equal(first, again) and not torch.equal(first, other)


@pytest.mark.parametrize("network", [None, nn.Linear])
def test_a_training_step_reads_no_number(network, panel):
    calls = Calls()

    def trainer(objective, optimizer, steps):
        with calls:
            for _ in range(steps):
                optimizer.zero_grad()
                objective().backward()
                optimizer.step()

    watched = first_log_ccp(panel, NeuralSieve(network, trainer, steps=9))
    assert calls.reads == 0
    assert_close(watched, first_log_ccp(panel, NeuralSieve(network, steps=9)), 1e-6)


def test_threads_get_what_they_would_get_alone(panel):
    def start(seed):
        return first_log_ccp(panel, NeuralSieve(Noisy if seed % 3 else None, steps=15), seed)

    before, alone = torch.get_rng_state(), [start(seed) for seed in range(6)]
    with ThreadPoolExecutor(6) as pool:
        together = list(pool.map(start, range(6)))
    assert all(map(torch.equal, alone, together))
    assert torch.equal(before, torch.get_rng_state())


def test_a_failed_network_frees_the_generator(panel):
    before = torch.get_rng_state()
    with pytest.raises(OptionError, match="must map"):
        first_log_ccp(panel, NeuralSieve(lambda *_: nn.Linear(1, 1)))
    with ThreadPoolExecutor(1) as pool:
        pool.submit(first_log_ccp, panel, NeuralSieve(Noisy, steps=3)).result(60)
    assert torch.equal(before, torch.get_rng_state())


def test_a_single_state_leaves_the_network_no_features():
    model = ddc.LinearModel(np.array([[[0.0], [1.0]]]), np.ones((2, 1, 1)), 0.9, theta=[[0.5]])
    panel = ddc.simulate(model, 100, 5)
    found = ddc.estimate(model, panel, init="neural_sieve")
    assert_close(found.theta, ddc.estimate(model, panel).theta, 1e-5)
