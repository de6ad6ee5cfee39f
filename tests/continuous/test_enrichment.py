"""The basis is enriched until the estimate settles, and its error is reported as it is."""

import numpy as np
import pytest
from fine_grid import (
    FineGrid,
    distance_to_maximum,
    entry_model,
    entry_utility,
    read,
    with_index_spread,
)

import ddc_torch as ddc
from ddc_torch.errors import ConvergenceWarning, SizeError, SolverError
from ddc_torch.models import resolution

S = ddc.states
MILD, STEEP = np.array([[-0.3, 1, 2]]), np.array([[-0.5, 2.5, 3]])
LINE = [np.linspace(-7, 7, 141)]


def index_design(rho, theta, n_variables, n_units=1000, **options):
    """The model, its panel, and the distance of an estimate from the exact one."""
    sigma = (1 - rho**2) ** 0.5
    twin = FineGrid(LINE, lambda x, a: rho * x, sigma, entry_utility, 0.95)
    frame = twin.simulate(theta, [1.0], n_units, 10)
    spread, names = with_index_spread(frame, n_variables, rho)
    model = entry_model(S.Continuous(names, rho, sigma, **options), names=names)
    logliks = twin.unit_logliks(frame)

    def distance(result):
        return distance_to_maximum(lambda row: logliks([row], [1.0]), result.theta[0].numpy())[0]

    return model, read(spread, model), distance


@pytest.mark.parametrize("rho, theta", [(0.6, MILD), (0.9, STEEP)])
def test_twelve_variables_that_matter_through_one_index(rho, theta):
    model, panel, distance = index_design(rho, theta, 12)
    result = ddc.estimate(model, panel)
    assert result.converged and not result.warnings and result.approximation.settled
    assert distance(result) < 0.15
    assert result.approximation.n_functions < 400
    assert f"{result.approximation.change:.2g} standard errors" in " ".join(
        result.summary().split()
    )
    assert [*result.history.index] == [*range(1, result.iterations + 1)]
    assert result.optima.loglik[0] == pytest.approx(result.loglik)


@pytest.mark.parametrize("degree", [1, 2, 3, 5])
def test_a_declared_degree_that_is_too_low_is_kept_and_its_error_is_named(degree):
    model, panel, distance = index_design(0.9, STEEP, 1, degree=degree)
    with pytest.warns(ConvergenceWarning, match="Raise the degree"):
        result = ddc.estimate(model, panel)
    assert result.approximation.degree == degree and not result.approximation.settled
    assert 0.3 < result.approximation.change / distance(result) < 1.3
    assert [finding.code for finding in result.findings] == ["unsettled_basis"]


def test_the_reported_change_is_that_of_a_second_estimate():
    model, panel, _ = index_design(0.6, MILD, 1, degree=2)
    with pytest.warns(ConvergenceWarning):
        poor = ddc.estimate(model, panel)
    rich = ddc.estimate(entry_model(S.Continuous("z0", 0.6, 0.8, degree=4), names=["z0"]), panel)
    moves = (rich.theta - poor.theta)[0].abs() / poor.covariance("hessian").diagonal().sqrt()
    assert poor.approximation.change == pytest.approx(float(moves.max()), rel=0.1)


@pytest.mark.thorough
def test_a_weak_variable_with_a_sharp_effect_is_not_neglected():
    def utility(theta, x):
        active = theta[0] + 2 * x[:, 0] + theta[1] * np.tanh(4 * x[:, 1]) - theta[2] * np.c_[[1, 0]]
        return np.stack([0 * active, active], 2)

    axes = [np.linspace(-6, 6, 19), np.linspace(-5.5, 5.5, 75)]
    twin = FineGrid(axes, lambda x, a: x * [0.5, 0.8], np.diag([0.866, 0.6]), utility, 0.9)
    frame = twin.simulate(np.array([[0.0, 0.4, 3.0]]), [1.0], 500, 10, burn_in=10)
    model = ddc.Model(
        [S.LaggedAction("lag"), S.Continuous(["x0", "x1"], [0.5, 0.8], [0.866, 0.6])],
        2,
        utility=lambda t, x, a: (
            a["1"] * (t.c + 2 * x.x0 + t.b * (4 * x.x1).tanh() - t.e * (1 - x.lag))
        ),
        parameters=["c", "b", "e"],
        beta=0.9,
    )
    theta, logliks = ddc.estimate(model, read(frame, model)).theta, twin.unit_logliks(frame)
    assert distance_to_maximum(lambda row: logliks([row], [1.0]), theta[0].numpy())[0] < 0.02


def test_where_no_richer_basis_can_be_afforded_the_estimate_warns(monkeypatch):
    model, panel, distance = index_design(0.9, STEEP, 12)
    richer = resolution.richer_resolution

    def limited(cloud, *arguments):
        return richer(cloud, *arguments) if cloud.resolution.exponents.max() < 4 else None

    monkeypatch.setattr(resolution, "richer_resolution", limited)
    with pytest.warns(ConvergenceWarning, match="No richer basis could be afforded"):
        result = ddc.estimate(model, panel)
    assert result.approximation.is_last_step and result.approximation.degree == 4
    assert result.approximation.change > distance(result) > 0.2
    with pytest.warns(ConvergenceWarning, match="have not settled"):
        ddc.solve(model.with_parameters(STEEP))


def test_a_k_step_estimate_keeps_its_basis_and_reports_its_error():
    model, panel, _ = index_design(0.6, MILD, 1)
    result = ddc.estimate(model, panel, init=MILD, steps=1)
    assert result.iterations == 1 and result.approximation.settled
    assert result.approximation.degree == 32


@pytest.mark.thorough
def test_solve_enriches_until_the_probabilities_are_the_exact_ones():
    names = [f"z{k}" for k in range(8)]
    model = entry_model(S.Continuous(names, 0.9, 0.19**0.5), names=names)
    solution = ddc.solve(model.with_parameters(STEEP))
    twin = FineGrid(LINE, lambda x, a: 0.9 * x, 0.19**0.5, entry_utility, 0.95)
    cloud = solution.model.cloud
    exact = twin.ccp(STEEP[0], cloud.stacked(cloud.values).sum(1, keepdim=True).numpy() / 8**0.5)
    gaps = solution.ccp[0, :, 1].view(2, -1).numpy() - exact[..., 1]
    assert np.sqrt((gaps**2).mean(0) @ cloud.fit.weights.numpy()) < 5e-4
    assert solution.basis_error < 1e-3


def test_a_fitted_model_is_solved_on_the_basis_of_its_estimate():
    model, panel, _ = index_design(0.6, MILD, 3, n_units=200)
    result = ddc.estimate(model, panel)
    assert ddc.solve(result.model).model.n_states == result.model.n_states


def test_a_basis_that_cannot_fit_in_memory_is_refused_at_once():
    names = [f"z{k}" for k in range(20)]
    with pytest.raises(SizeError, match=r"3,108,105 polynomials in 20 .*Lower the degree"):
        entry_model(S.Continuous(names, 0.5, degree=8), names=names)


def test_solve_checks_a_declared_degree():
    model = entry_model(S.Continuous("x0", 0.9, 0.19**0.5, degree=2)).with_parameters(STEEP)
    with pytest.warns(ConvergenceWarning, match="Raise the degree"):
        assert ddc.solve(model).model.n_states == model.n_states


@pytest.mark.thorough
def test_a_solve_that_diverges_says_so():
    model = entry_model(S.Continuous("x0", 1.6, 0.5, degree=22), beta=0.99)
    with pytest.raises(SolverError, match="errors can feed on themselves"):
        ddc.solve(model.with_parameters(STEEP))
