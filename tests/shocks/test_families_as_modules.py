"""`model(panel)` and its derivatives, with every family of shocks, against the dense twin."""

import dense_shocks
import numpy as np
import pytest
import torch
from cases import assert_close
from shock_cases import FAMILIES, Case
from torch import func

from ddc_torch.shocks.normal import family as normal

GAMES = ["scale", "nest", "probit's sd", "log wage with error", "wage", "correlated"]
CASES = [
    *((name, {}) for name in FAMILIES),
    *((name, {"players": 2}) for name in GAMES),
    ("nest", {"stationary": True, "free_beta": True, "by_type": ("b", "dissimilarity")}),
    ("log wage", {"stationary": True, "z": "hidden", "weights": True}),
    ("wage by formulas", {"horizon": True, "limited": True, "by_type": ("level", "log_sd")}),
]


def likelihood(case):
    """The function of θ, the true θ, and a direction that keeps to the restrictions."""
    model, options = case.model, {"initial_state": case.initial_state}
    move = np.random.default_rng(0).normal(size=model.theta.shape)
    for k, name in enumerate(model.names):
        move[:, k] = move[:, k] if name in case.by_type else move[0, k]
        move[:, k] *= name not in model.constraints.fixed

    def function(theta):
        return func.functional_call(model, {"theta": theta}, case.panel, options)

    return function, model.theta.detach().clone(), torch.from_numpy(move)


def derivatives(function, theta, move):
    """The value, and two derivatives along the direction, by backward passes."""
    value = function(theta := theta.clone().requires_grad_())
    slope = (torch.autograd.grad(value, theta, create_graph=True)[0] * move).sum()
    return torch.stack([value, slope, (torch.autograd.grad(slope, theta)[0] * move).sum()]).detach()


@pytest.mark.parametrize(("name", "options"), CASES, ids=str)
def test_the_value_and_two_derivatives(name, options):
    case = Case(name, n_units=60, **options)
    function, theta, move = likelihood(case)

    def twin(point):
        types = [dict(zip(case.model.names, row, strict=True)) for row in point]
        return case.unit_logliks(types, case.shares).sum()

    point, step = theta.numpy(), move.numpy()[None]
    slope = dense_shocks.slopes(twin, point, 1e-5 * step).item() / 1e-5
    bend = dense_shocks.curvature(twin, point, 3e-4 * step).item() / 9e-8
    tol = np.array([1e-7, 1e-5, 1e-5 * abs(bend)]) * (1 if case.is_exact else 100)
    gaps = derivatives(function, theta, move).numpy() - [twin(point), slope, bend]
    np.testing.assert_array_less(abs(gaps), tol)


@pytest.mark.parametrize(
    ("name", "options", "draws"),
    [
        ("scale", {"stationary": True}, False),
        ("nest by formula", {"players": 2}, False),
        ("log wage with error", {"players": 2}, False),
        ("correlated", {}, False),
        ("wage by formulas", {"horizon": True}, False),
        ("wage", {}, True),
    ],
    ids=str,
)
@pytest.mark.thorough
def test_the_transforms_of_torch_func(name, options, draws, monkeypatch):
    if draws:
        monkeypatch.setattr(normal, "_SMALL_GRID", 0)
    function, theta, move = likelihood(Case(name, n_units=15, points=64, **options))
    value, slope, bend = derivatives(function, theta, move)
    assert_close(func.jvp(function, (theta,), (move,))[1], slope, 1e-6)
    gradient, change = func.jvp(func.grad(function), (theta,), (move,))
    assert_close((gradient * move).sum(), slope, 1e-6)
    assert_close((change * move).sum(), bend, 1e-5)
    assert_close((func.hessian(function)(theta) * move * move[..., None, None]).sum(), bend, 1e-5)
    other = theta + 0.01 * move
    values = func.vmap(function)(torch.stack([theta, other]))
    assert_close(values, torch.stack([value, function(other).detach()]), 1e-7)
