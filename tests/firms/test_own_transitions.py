"""Estimated own transitions, against differences between models in which they are known."""

import numpy as np
import pandas as pd
import pytest
import torch

import ddc_torch as ddc

S = ddc.states
SIZES = [[0.8, 0.2], [0.3, 0.7]]
TRUTH = [1.2, 0.9, 2.0, 0.8]


def climbing(success):
    up = torch.from_numpy(np.array([[-0.8, 0.8, 0], [-0.2, -0.6, 0.8], [0, -0.2, 0.2]]))
    return torch.from_numpy(np.array([[1, 0, 0], [0.2, 0.8, 0], [0, 0.2, 0.8]])) + success * up


def ladder(success, theta=TRUTH, **options):
    """`success` is a number, or None to estimate it."""
    moves = [climbing(0), climbing(0), lambda t: climbing(t.success)]
    moves[2] = moves[2] if success is None else climbing(success)
    features = {
        "profit": lambda x, a: (1 - a["leave"]) * x.size * x.q / (1 + x.rivals(lambda r: r.q / 2)),
        "fixed": lambda x, a: -(1 - a["leave"]) * (1 + 0.3 * a.rivals("invest")),
        "entry": lambda x, a: -(1 - a["leave"]) * (x.entrant + 0.3 * x.q),
        "invest": lambda x, a: -a["invest"],
    }
    states = [
        S.Controlled("q", moves, [1, 2, 3], each_player=True),
        S.Markov("size", SIZES, [1, 2]),
    ]
    free = (
        {"parameters": {"success": 0.5}, "bounds": {"success": (0, 1)}} if success is None else {}
    )
    return ddc.Model(
        states,
        ["leave", "wait", "invest"],
        features,
        terminal=["leave"],
        firms=ddc.Firms(3, entrants=2),
        beta=0.85,
        theta=theta,
        **free | options,
    )


def known(point):
    return ladder(point[4], point[:4].tolist())


@pytest.fixture(scope="module")
def panel():
    return ddc.simulate(ladder(0.6), 300, 6, seed=1)


def loglik(point, panel, initial_state):
    """The choices under a known transition, and each firm's moves counted from the frame."""
    model = known(point)
    columns = {"unit": panel.unit, "firm": panel.firm, "q": model.space.value("q", panel.state)}
    frame = pd.DataFrame(columns | {"action": panel.action[:, 0]}).query("firm >= 0")
    frame["next"] = frame.groupby(["unit", "firm"])["q"].shift(-1)
    seen = frame.dropna(subset="next")
    tables = np.stack([climbing(0), climbing(point[4])])
    chances = tables[1 * (seen.action == 2), seen.q.astype(int) - 1, seen.next.astype(int) - 1]
    with torch.no_grad():
        return float(model(panel, initial_state=initial_state)) + np.log(chances).sum()


def slopes(function, point, step=1e-5):
    moves = step * np.eye(len(point))
    return np.array([(function(point + h) - function(point - h)) / (2 * step) for h in moves])


@pytest.mark.parametrize("initial_state", ["conditional", "stationary_ml"])
def test_epl_is_maximum_likelihood(panel, initial_state):
    result = ddc.estimate(
        ladder(None), panel, equation="epl", initial_state=initial_state, tol=1e-9
    )
    point, errors = result.theta[0].numpy(), result.standard_errors("hessian").numpy()
    assert result.loglik == pytest.approx(loglik(point, panel, initial_state), abs=1e-6)
    score = slopes(lambda at: loglik(at, panel, initial_state), point)
    assert np.abs(score * errors).max() < 1e-5
    model = result.model

    def by_autograd(theta):
        options = {"initial_state": initial_state}
        return torch.func.functional_call(model, {"theta": theta[None]}, (panel,), options)

    hessian = torch.autograd.functional.hessian(by_autograd, result.theta[0])
    assert (-hessian).inverse().diagonal().sqrt().numpy() == pytest.approx(errors, rel=1e-4)


@pytest.mark.parametrize("start", [{"q": [1, 3], "size": 1}, None])
def test_a_counterfactuals_errors_include_the_transitions(panel, start):
    result = ddc.estimate(ladder(None), panel, initial_state="conditional", tol=1e-8)
    asked = {"utility": lambda x, a: 0.3 * a["invest"], "start": start, "n_periods": 3}

    def effects(source):
        outcome = ddc.counterfactual(source, **asked)
        return outcome.path.to_numpy()[:, 2:], outcome.welfare.to_numpy()[-1:]

    jacobian = slopes(lambda at: np.concatenate(effects(known(at)))[:, 0], result.theta[0].numpy())
    expected = np.sqrt(np.einsum("ik,ij,jk->k", jacobian, result.covariance().numpy(), jacobian))
    assert np.concatenate(effects(result))[:, 1] == pytest.approx(expected, rel=1e-4, abs=1e-8)


def test_types_have_their_own_transitions():
    theta = [[*TRUTH, 0.2], [*TRUTH, 0.9]]
    model = ladder(None, theta, shared=["profit", "fixed", "entry", "invest"], pi=[0.6, 0.4])
    for solved, row in zip(ddc.solve(model).ccp, theta, strict=True):
        assert torch.allclose(solved, ddc.solve(known(np.array(row))).ccp[0], atol=1e-9)
    result = ddc.estimate(model, ddc.simulate(model, 400, 8, seed=2), init=model, tol=1e-4)
    assert result.theta[:, 4].tolist() == pytest.approx([0.2, 0.9], abs=0.06)
