"""The built-in models with `n_grid=None`."""

import numpy as np
import pytest
import torch

import ddc_torch as ddc
from ddc_torch.errors import ModelError

PRICES = {
    "mean": [3.0, 2.0, 2.5],
    "persistence": [[0.5, 0.0, 0.2], [0.0, 0.0, 0.0], [-0.1, 0.0, 0.7]],
    "shock_covariance": [[0.04, 0.0, 0.01], [0.0, 0.0, 0.0], [0.01, 0.0, 0.09]],
}


def next_values(model, values, action, noise):
    tensors = torch.tensor([values]), torch.tensor([[action]]), torch.tensor([noise])
    values, action, noise = tensors[0].double(), tensors[1], tensors[2].double()
    return model.cloud.next_values(values, action, noise, model.theta[:1], model.names)[0].tolist()


def test_prices_follow_the_declared_var_beside_a_constant_one():
    model = ddc.models.BrandChoice(
        list("abc"), PRICES, n_grid=None, degree=3, attributes={"display": [0.1, 0.2, 0.0]}
    )
    assert model.cloud.names == ("price_a", "price_c")
    assert len(model.cloud.resolution.exponents) == 10
    assert model.grid_prices()[1].unique().tolist() == [2.0]
    assert next_values(model, [4.0, 2.0], 0, [0.0, 0.0]) == pytest.approx([3.4, 2.05])
    root = np.array([next_values(model, [3.0, 2.5], 0, e) for e in np.eye(2).tolist()]) - [3, 2.5]
    np.testing.assert_allclose(root.T @ root, [[0.04, 0.01], [0.01, 0.09]])
    mass = ddc.solve(model).ergodic.view(3, -1).sum(0)
    assert (ddc.solve(model).model.grid_prices() @ mass).tolist() == pytest.approx(PRICES["mean"])


def test_entry_raises_productivity_and_each_rho_is_free():
    model = ddc.models.EntryExit(0.95, False, None, rho=ddc.Free(0.5), degree=2)
    assert model.names[7:] == ("w.rho", "z1.rho", "z2.rho", "z3.rho", "z4.rho")
    for action, w in enumerate([0.7, 1.0]):
        assert next_values(model, [1.0] * 5, action, [0.0] * 5) == pytest.approx([w] + [0.5] * 4)


def test_cola_keeps_its_design():
    model = ddc.models.Cola(n_grid=None, degree=2)
    assert model.n_states == 7 * 512
    assert torch.equal(model.theta, ddc.models.Cola(n_grid=1).theta)


def test_an_argument_without_effect_is_refused():
    with pytest.raises(ModelError, match="degree is for continuous variables"):
        ddc.models.EntryExit(degree=3)
    with pytest.raises(ModelError, match="lowest_price shapes a grid"):
        ddc.models.BrandChoice(list("abc"), PRICES, n_grid=None, lowest_price=0.1)
