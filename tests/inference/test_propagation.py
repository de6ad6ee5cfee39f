"""The propagation of errors through a solved model, against derivatives that are known."""

import numpy as np
import pytest
import torch

from ddc_torch.inference.delta_method import propagate_errors


def ratio_and_total(x, y):
    return x / y, x.sum(1, keepdim=True)


def test_errors_are_those_of_the_closed_form():
    rng = np.random.default_rng(0)
    x, y, dx, dy = rng.normal(size=4), rng.uniform(1, 2, 4), *rng.normal(size=(2, 3, 4))
    root = rng.normal(size=(3, 3))
    inputs, tangents = ([*map(torch.tensor, pair)] for pair in ((x, y), (dx, dy)))
    errors = propagate_errors(ratio_and_total, inputs, tangents, torch.tensor(root @ root.T))
    for error, slope in zip(errors, (dx / y - x * dy / y**2, dx.sum(1)[:, None]), strict=True):
        assert error.numpy() == pytest.approx(np.linalg.norm(root.T @ slope, axis=0), rel=1e-12)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_without_free_parameters_the_errors_are_zero(mode):
    with mode():
        x, none = torch.ones(4).double(), torch.zeros(0, 4).double()
        errors = propagate_errors(ratio_and_total, (x, x), (none, none), none[:, :0])
    assert [error.tolist() for error in errors] == [[0.0] * 4, [0.0]]
