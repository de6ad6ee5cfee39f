"""Every number of a random model is the dense twin's, or comes with a message.

To see what a range of seeds meets: python tests/random_models/test_random_models.py FIRST LAST
"""

import sys
import warnings
from contextlib import ExitStack
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import scipy.linalg
import torch

sys.path.append(str(Path(__file__).parents[1]))

from generator import random_case, random_panel
from twin import Twin

import ddc_torch as ddc

DIRECT = (
    "solvers.linear",
    "process.ergodic.distribution",
    "estimation.method.options",
    "estimation.identification",
)


def outcome(seed):
    """What the case came to, in a word. A wrong number fails an assertion."""
    with warnings.catch_warnings(), ExitStack() as patches, np.errstate(all="ignore"):
        warnings.simplefilter("ignore", ddc.errors.DDCWarning)
        case = random_case(seed)
        for module in DIRECT * case.iterative:
            patches.enter_context(mock.patch(f"ddc_torch.{module}.DIRECT_SIZE", 0))
        try:
            twin, solution = Twin(case), ddc.solve(case.model)
            check_solution(twin, solution)
            panel = random_panel(case, solution, seed)
            equation = "epl" if case.model.n_players > 1 else "auto"
            options = {"initial_state": case.initial_state, "equation": equation}
            return check_estimate(twin, ddc.estimate(case.model, panel, progress=False, **options))
        except ddc.DDCError as error:
            return f"refused: {type(error).__name__}: {str(error)[:70]}"


def natural(twin, theta):
    return np.linalg.solve(twin.case.units, theta.detach().numpy().T).T


def by_player(ccp):
    return ccp.numpy() if ccp.ndim == 4 else ccp.numpy()[:, None]


def check_solution(twin, solution):
    unique, ccps = twin.recurrent is not None, by_player(solution.ccp)
    for kind, phi in enumerate(natural(twin, solution.model.theta)):
        log_ccp = twin.log_ccp(twin.solve(phi, ccps[kind])[0])
        np.testing.assert_allclose(ccps[kind], np.exp(log_ccp), 1e-5, 1e-200, err_msg="ccp")
        if unique and np.isfinite(mass := twin.long_run(log_ccp)).all():
            np.testing.assert_allclose(solution.ergodic[kind], mass, 1e-4, 1e-200, err_msg="p*")
    if not unique:
        with pytest.raises(ddc.errors.ModelError, match="not unique"):
            solution.ergodic.sum()


def covariates_of(twin, result):
    panel, columns = result.panel, []
    first = panel.state[panel.first_rows].numpy()
    for name in result.model.type_covariates:
        variable, _, label = name.removeprefix("first:").partition("=")
        values = panel.covariates[name] if name == "trait" else twin.case.variables[variable][first]
        columns.append(values == result.model.actions.index(label) if label else values)
    return np.column_stack([np.ones(panel.n_units), *columns])


def free_directions(result, covariates):
    """In the flattened (φ, logits). Those of the logits are at right angles in the sample."""
    n_types, d = result.theta.shape
    even = np.linalg.inv(np.linalg.qr(covariates)[1]) * len(covariates) ** 0.5
    matrix = scipy.linalg.block_diag(*[np.eye(d), even] * n_types)[:, : -len(even)]
    if result.model.constraints.shared:
        tied = 1 + (d + len(even)) * np.arange(n_types)
        matrix[:, 1] = matrix[:, tied].sum(1)
        matrix = np.delete(matrix, tied[1:], 1)
    return matrix


def check_gradient(twin, result, units, scores):
    """Of a random weighting of the units, as that of their sum is zero at the estimate."""
    weights = np.random.default_rng(0).normal(size=len(units))
    (found,) = torch.autograd.grad(units, result.model.theta, torch.from_numpy(weights))
    expected, size = scores @ weights, np.linalg.norm(scores, axis=-1)
    if result.model.constraints.shared:
        expected[:, 1], size[:, 1] = expected[:, 1].mean(), size[:, 1].sum()
    assert (abs(found.numpy() @ twin.case.units - expected) <= 1e-3 * size + 1e-6).all(), "gradient"


def check_estimate(twin, result):
    if not result.converged:
        assert result.warnings
        return "not converged"
    (n_types, d), covariates = result.theta.shape, covariates_of(twin, result)
    psi = np.hstack([natural(twin, result.theta), result.model.type_logits().detach().numpy()])
    near, basis = by_player(result.solution.ccp), free_directions(result, covariates)

    def at(change, first=result.initial_state, psi=psi):
        moved = psi + (basis @ change).reshape(psi.shape)
        return twin.likelihood(result.panel, moved[:, :d], moved[:, d:], covariates, near, first)

    loglik, posterior, scores = at(np.zeros(basis.shape[1]))
    if not np.isfinite(loglik).all():
        assert result.warnings
        return "beyond the twin"
    doubtful = any(not message.startswith("The paper's") for message in result.warnings)
    close = 1e-2 if doubtful else 2e-3
    assert result.loglik == pytest.approx(loglik.sum(), abs=close), "loglik"
    assert result.predict().loglik == pytest.approx(loglik.sum(), abs=close), "predict"
    np.testing.assert_allclose(result.posterior.T, posterior, atol=close, err_msg="posterior")
    first = {"stationary": "pseudo"}.get(result.initial_state, result.initial_state)
    units = result.model(result.panel, initial_state=first, by_unit=True)
    assert units.sum().item() == pytest.approx(loglik.sum(), abs=close), "model(panel)"
    if doubtful:
        return "warned: " + result.warnings[0][:24]

    check_gradient(twin, result, units, scores.reshape(n_types, -1, len(loglik))[:, :d])
    highest = result.max_loglik
    assert not highest < result.loglik - close, "maximum"
    if result.model.n_players == 1:
        true = twin.case.model
        first = "stationary" if result.initial_state.startswith("stat") else "conditional"
        assert not highest < true(result.panel, initial_state=first).item() - close, "below truth"
    frame = result.to_frame()
    if frame.std_error.isna().any():
        assert (frame.note[frame.std_error.isna()] != "").all()
        return "no standard errors"
    scores, steps = basis.T @ scores, 1e-5 * np.maximum(1, abs(np.linalg.pinv(basis) @ psi.ravel()))
    steps = np.minimum(steps, 1e-2 / np.linalg.norm(scores, axis=1))
    bread = np.array([(at(-e)[2] - at(e)[2]).sum(1) / (2 * e.sum()) for e in np.diag(steps)])
    bread = basis.T @ bread.T
    influence = basis @ np.linalg.solve(bread, scores)
    of_theta = twin.case.units @ influence.reshape(n_types, -1, len(loglik))[:, :d]
    errors = np.linalg.norm(of_theta, axis=-1).ravel()
    assert (abs(of_theta.sum(-1).ravel()) < 0.01 * errors).all(), "not the estimate"
    found = result.full_covariance().diagonal()[: n_types * d].sqrt()
    np.testing.assert_allclose(found, errors, 0.01, err_msg="standard errors")
    return "right"


@pytest.mark.parametrize("seed", [160, 162, 163, 172, 178, 180, 194, 203, 206, 210, 379, 864])
def test_a_quick_slice(seed):
    """Between them these have every feature, and none has an excuse."""
    assert outcome(seed) == "right"


@pytest.mark.slow
@pytest.mark.parametrize("first", range(0, 1000, 50))
def test_the_long_slice(first):
    """Most must be checked to the end, or messages would hide everything."""
    assert [outcome(seed) for seed in range(first, first + 50)].count("right") >= 20


if __name__ == "__main__":
    for seed in range(int(sys.argv[1]), int(sys.argv[2])):
        try:
            print(seed, outcome(seed), flush=True)
        except Exception as error:
            print(
                seed, "WRONG", type(error).__name__, " ".join(str(error).split())[:260], flush=True
            )
