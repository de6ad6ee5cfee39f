"""A mileage that a replacement resets, whose long-run density has a peak for each early period."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.linalg import solve_triangular, toeplitz
from scipy.special import expit
from scipy.stats import lognorm

import ddc_torch as ddc

STEP, BETA = 0.025, 0.9
MILES = STEP * np.arange(1, 1201)


def engines(spread, **options):
    law = ddc.states.Continuous("miles", step=lambda x, a, e: a["0"] * x + (spread * e).exp())
    features = {"upkeep": lambda x, a: -a["0"] * x.miles, "new": lambda x, a: -a["1"]}
    return ddc.Model([law], 2, features, beta=BETA, **options)


def exact(theta, spread):
    """The probability of a replacement, and the long-run probability, at each of `MILES`."""
    rises = lognorm.pdf(MILES, spread) / lognorm.pdf(MILES, spread).sum()
    moves = toeplitz(np.zeros(len(MILES)), np.append(0, rises[:-1]))
    moves[:, -1] += 1 - moves.sum(1)
    values = np.zeros(len(MILES))
    for _ in range(250):
        keep, replace = BETA * moves @ values - theta[0] * MILES, BETA * rises @ values - theta[1]
        values = np.logaddexp(keep, replace)
    mass = solve_triangular(np.eye(len(MILES)) - moves.T * expit(keep - replace), rises, lower=True)
    return expit(replace - keep), mass / mass.sum()


def first_periods(thetas, spread, count):
    """Four periods of units that begin in their type's long run."""
    rng, rows = np.random.default_rng(1), []
    for number, theta in enumerate(thetas):
        hazard, mass = exact(theta, spread)
        miles = rng.choice(MILES, count, p=mass)
        for time in range(4):
            action = (rng.random(count) < np.interp(miles, MILES, hazard)).astype(int)
            unit = number * count + np.arange(count)
            rows.append(
                pd.DataFrame({"unit": unit, "time": time, "miles": miles, "action": action})
            )
            miles = (1 - action) * miles + rng.lognormal(0, spread, count)
    return pd.concat(rows)


def read(frame, model):
    return ddc.Panel.from_frame(frame, unit="unit", time="time", action="action", model=model)


@pytest.mark.thorough
def test_a_stationary_fit_has_the_exact_likelihood_and_a_counterfactual_that_is_checked():
    frame, model = first_periods([[0.15, 5.0]], 0.5, 500), engines(0.5)
    result = ddc.estimate(model, read(frame, model))
    hazard, mass = exact(result.theta[0].numpy(), 0.5)
    chances, first = np.interp(frame.miles, MILES, hazard), frame.miles[frame.time == 0]
    loglik = np.log(np.where(frame.action, chances, 1 - chances)).sum()
    loglik += np.log(np.interp(first, MILES, mass / STEP)).sum()
    assert not result.warnings and result.loglik == pytest.approx(loglik, abs=0.5)
    assert ddc.counterfactual(result, theta={"new": 4.0}, n_periods=3).approximation.settled


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::ddc_torch.errors.DDCWarning")
def test_narrow_peaks_lose_no_type_and_an_unsettled_likelihood_is_named():
    thetas = torch.tensor([[0.08, 7.0], [0.3, 4.0]], dtype=torch.float64)
    frame, model = first_periods(thetas.numpy(), 0.1, 2000), engines(0.1, n_types=2)
    result = ddc.estimate(model, read(frame, model))
    found = result.theta[result.theta[:, 0].argsort()]
    assert result.converged and torch.allclose(found, thetas, rtol=0.3)
    (finding,) = (each for each in result.findings if each.code.startswith("unsettled"))
    assert "narrow peaks" in finding.message
