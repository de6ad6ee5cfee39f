"""Discretised AR(1) processes against closed forms."""

import numpy as np
import pytest
import torch
from cases import assert_close
from scipy.stats import norm

from ddc_torch.errors import ModelError
from ddc_torch.operators import rouwenhorst, tauchen


def test_tauchen_keeps_the_far_tail():
    grid, matrix = tauchen(3, 0.95, sigma=2.0, intercept=1.0)
    assert_close(grid, 20 + 6 / np.sqrt(1 - 0.95**2) * np.array([-1, 0, 1]), 1e-12)
    tail = norm.sf(float(grid[1:].mean()), 1 + 0.95 * float(grid[0]), 2)
    assert tail < 1e-40
    np.testing.assert_allclose(matrix[0, 2], tail, rtol=1e-10)
    assert_close(matrix.sum(1), np.ones(3), 1e-14)


@pytest.mark.parametrize("n", [2, 7, 1100])
def test_rouwenhorst_has_exact_conditional_moments(n):
    grid, matrix = rouwenhorst(n, 0.9, sigma=0.5, intercept=0.3)
    assert_close(matrix @ grid, 0.3 + 0.9 * grid, 1e-10)
    assert_close(matrix @ grid**2 - (matrix @ grid) ** 2, np.full(n, 0.25), 1e-12 * n)


def test_a_random_walk_on_a_given_grid():
    _, matrix = tauchen(3, 1.0, grid=torch.tensor([0.0, 1.0, 3.0]))
    assert_close(matrix[1], np.diff(norm.cdf([-np.inf, 0.5, 2, np.inf], loc=1)), 1e-15)


@pytest.mark.parametrize("method", [tauchen, rouwenhorst])
def test_one_point_is_the_long_run_mean(method):
    grid, matrix = method(1, 0.5, intercept=1.0)
    assert (grid.tolist(), matrix.tolist()) == ([2], [[1]])
    assert grid.dtype == matrix.dtype == torch.float64


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"n": 0}, "grid points"),
        ({"n": 2.5}, "grid points"),
        ({"rho": 1}, "rho=1"),
        ({"rho": "high"}, "rho='high'"),
        ({"sigma": 0}, "sigma=0"),
        ({"intercept": np.nan}, "intercept=nan"),
        ({"width": -1}, "width=-1"),
        ({"grid": [1, 0]}, "increasing"),
        ({"grid": [0, 1, 2]}, "must be 2"),
        ({"grid": ["a", "b"]}, "numbers"),
    ],
)
def test_bad_arguments(change, message):
    for method in (tauchen,) if change.keys() & {"width", "grid"} else (tauchen, rouwenhorst):
        with pytest.raises(ModelError, match=message):
            method(**{"n": 2, "rho": 0.5} | change)
