"""Long-run probabilities are right in relative terms, or refused."""

import dataclasses

import dense
import numpy as np
import pytest
import scipy.stats
import torch
from cases import firms

import ddc_torch as ddc
from ddc_torch.errors import DataWarning, SolverError
from ddc_torch.process.ergodic import distribution as long_run

pytestmark = pytest.mark.filterwarnings("error::ddc_torch.errors.DDCWarning")


def balanced(matrix):
    """Detailed balance, which holds where only neighbours exchange mass."""
    mass = np.append(1, np.cumprod(np.diag(matrix, 1) / np.diag(matrix, -1)))
    return mass / mass.sum()


def walker(n, push, **options):
    """Steps up or down a line of n places, at a cost for going up."""
    place = ddc.states.Stock("place", n, {"up": 1, "down": -1})
    features = {"cost": lambda x, a: -a["up"]}
    return ddc.Model([place], ["down", "up"], features, beta=0.9, theta=[push], **options)


@pytest.mark.parametrize("n", [5, 7])
def test_a_chain_that_all_but_stands_still(n):
    with pytest.warns(DataWarning, match="too coarse.*Rouwenhorst"):
        z, (_, matrix) = ddc.states.AR1("z", 0.995, n=n), ddc.operators.tauchen(n, 0.995)
    found = ddc.solve(firms(z=z, theta=[0.1, 0, 1])).ergodic.view(2, n).sum(0)
    np.testing.assert_allclose(found, balanced(matrix.numpy()), 1e-9)


@pytest.mark.parametrize(("n", "rho"), [(5, 0.6), (5, 0.9), (25, 0.99), (6, -0.5), (3, 0.0)])
def test_a_sound_tauchen_grid_draws_no_warning(n, rho):
    assert ddc.operators.tauchen(n, rho)[1].shape == (n, n)


def test_persistent_factors_of_a_large_chain():
    factors = [ddc.states.AR1(name, 0.999, n=60, method="rouwenhorst") for name in "zw"]
    features = {"entry": lambda x, a: -a["in"] * (1 - x.lag)}
    states = [ddc.states.LaggedAction("lag"), *factors]
    model = ddc.Model(states, ["out", "in"], features, beta=0.9, theta=[1.0])
    found = ddc.solve(model).ergodic.view(2, 60, 60).sum(0)
    binomial = scipy.stats.binom.pmf(np.arange(60), 59, 0.5)
    np.testing.assert_allclose(found, np.outer(binomial, binomial), 1e-8)


@pytest.mark.parametrize(("n", "push"), [(40, 5.0), (320, 1.0)])
def test_a_rare_first_states_density_and_slope(n, push):
    """Place k has the probability (1 − r) rᵏ / (1 − rⁿ), with r = exp(−push)."""
    model = walker(n, push)
    panel = ddc.simulate(model, 1, 1, first_states=n - 1)
    density = model(panel) - model(panel, initial_state="conditional")
    (slope,) = torch.autograd.grad(density, model.theta)
    assert density.item() == pytest.approx(np.log1p(-np.exp(-push)) - push * (n - 1), abs=1e-7)
    assert slope.item() == pytest.approx(1 / np.expm1(push) - (n - 1), abs=1e-6)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_rare_states_density_does_not_depend_on_the_sign_of_rounding(sign, monkeypatch):
    def noisy(*arguments, solve=long_run.solve_linear):
        found = solve(*arguments)
        value = found.value.where(found.value.abs() > 1e-13, sign * found.value.abs())
        return dataclasses.replace(found, value=value)

    monkeypatch.setattr(long_run, "solve_linear", noisy)
    model = walker(320, 1.0)
    panel = ddc.simulate(model, 1, 1, first_states=319)
    density = model(panel) - model(panel, initial_state="conditional")
    assert density.item() == pytest.approx(np.log1p(-np.exp(-1)) - 319, abs=1e-7)


@pytest.mark.thorough
def test_a_large_chains_slopes_match_elimination(monkeypatch):
    model = firms(z=ddc.states.AR1("z", 0.9, n=160, method="rouwenhorst"), theta=[0.5, 0, 2])
    panel = ddc.simulate(model, 300, 2)
    options = {"initial_state": "stationary_ml", "tol": 1e-8}
    large = ddc.estimate(model, panel, **options)
    errors = large.standard_errors()
    monkeypatch.setattr(long_run, "DIRECT_SIZE", 400)
    small = ddc.estimate(model, panel, init=large, **options)
    np.testing.assert_allclose(large.theta, small.theta, atol=1e-6)
    np.testing.assert_allclose(errors, small.standard_errors(), 1e-5)


def test_the_twins_elimination_is_itself_right():
    matrix = ddc.operators.rouwenhorst(30, 0.9)[1].numpy()
    np.testing.assert_allclose(dense.gth(matrix), scipy.stats.binom.pmf(range(30), 29, 0.5), 1e-12)


def test_what_cannot_be_resolved_is_refused(monkeypatch):
    model = walker(200, 5.0)
    with pytest.raises(ddc.errors.PanelError, match=r'probability is below.*"conditional"'):
        model(ddc.simulate(model, 1, 1, first_states=199))
    monkeypatch.setattr(long_run, "LARGEST", 300)
    sticky = (1 - 1e-13) * np.eye(2) + 1e-13 * np.array([[0.2, 0.8], [0.2, 0.8]])
    states = [ddc.states.Controlled("mood", [sticky, sticky.T / sticky.sum(0)[:, None]])]
    states.append(ddc.states.AR1("z", 0.5, n=160))
    slow = ddc.Model(states, 2, {"z": lambda x, a: a.index * x.z}, beta=0.5, theta=[1.0])
    with pytest.raises(SolverError, match="mixes too slowly"):
        ddc.solve(slow).ergodic.sum()
