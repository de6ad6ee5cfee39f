"""Every number of a random life cycle is its twin's.

To see what a range of seeds meets: python tests/random_models/test_random_life_cycles.py FIRST LAST
"""

import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from life_cycles import ACTIONS, LifeCycle
from scipy.special import logsumexp, softmax

import ddc_torch as ddc


def outcome(seed):
    case = LifeCycle(seed)
    check_solution(case)
    panel = case.panel(seed)
    check_reading(case, panel)
    equation = ["auto", "auto", "bellman", "epl"][seed % 4]
    options = {"initial_state": "conditional", "init": case.model, "equation": equation}
    with warnings.catch_warnings(action="ignore", category=ddc.errors.DDCWarning):
        result = ddc.estimate(case.model, panel, tol=1e-8, progress=False, **options)
    # The made-up choice sets can fail the test of the first states. The estimate still stands.
    doubts = [message for message in result.warnings if not message.startswith("The first states")]
    return "warned" if doubts else check_estimate(case, result)


def check_solution(case):
    frame = ddc.solve(case.model).to_frame().reset_index()
    expected = case.reached().sum() if case.has["reachable"] else len(case.states)
    assert case.model.n_states == expected, "states"
    for kind, theta in enumerate(case.model.theta.detach().numpy(), 1):
        own = frame[frame["type"] == kind] if "type" in frame else frame
        values = case.choice_values(theta)[case.numbers(own)]
        np.testing.assert_allclose(own[ACTIONS], softmax(values, 1), atol=1e-8, err_msg="ccp")
        if case.has["period"] or case.has["terminal"]:
            np.testing.assert_allclose(own["value"], logsumexp(values, 1), 1e-8, 1e-8)


def check_reading(case, panel):
    """Simulated moves have the twin's chances, and come back from a frame."""
    frame = panel.to_frame(case.model)
    state, action = case.numbers(frame), panel.action[:, 0].numpy()
    rows = np.flatnonzero(panel.unit.diff() == 0)
    chances = np.array([matrix.toarray() for matrix in case.moves])[action[rows], state[rows]]
    found = chances[np.arange(len(rows)), state[rows + 1]]
    gaps = found - np.square(chances).sum(1)
    assert found.min() > 0 and abs(gaps.mean()) < 4.5 * gaps.std() / len(rows) ** 0.5, "moves"
    columns = {"unit": "unit", "time": "time", "action": "action"}
    with warnings.catch_warnings(action="error"):
        if len(set(action)) < len(ACTIONS):
            warnings.filterwarnings("ignore", "column 'action' never has action")
        again = ddc.Panel.from_frame(frame.sample(frac=1), **columns, model=case.model)
    assert again.to_frame(case.model).equals(frame), "reading"


def check_estimate(case, result):
    theta, panel = result.theta.numpy(), result.panel
    point = np.append(theta, np.log(result.pi.numpy()[:-1] / result.pi.numpy()[-1]))

    state = case.numbers(panel.to_frame(case.model))

    def units(at):
        logits = np.append(at[theta.size :], 0)
        return case.unit_logliks(panel, state, at[: theta.size].reshape(theta.shape), logits)

    def scores(at):
        return np.array([(units(at + e) - units(at - e)) / 2e-4 for e in 1e-4 * np.eye(len(at))])

    np.testing.assert_allclose(result.predict().unit_loglik, units(point), atol=1e-7)
    assert result.loglik == pytest.approx(units(point).sum(), abs=1e-5), "loglik"
    by_unit, weights = scores(point), np.random.default_rng(0).normal(size=panel.n_units)
    trained = result.model(panel, initial_state="conditional", by_unit=True)
    (found,) = torch.autograd.grad(trained, result.model.theta, torch.from_numpy(weights))
    np.testing.assert_allclose(found.flatten(), by_unit[: theta.size] @ weights, 1e-4, 1e-4)
    errors = result.standard_errors("hessian").numpy()[: theta.size]
    assert abs(by_unit.sum(1)[: theta.size] * errors).max() < 1e-3, "not the estimate"
    steps = 5e-4 * np.eye(len(point))
    hessian = np.array([(scores(point + e) - scores(point - e)).sum(1) / 1e-3 for e in steps])
    expected = np.sqrt(np.linalg.inv(-hessian).diagonal())[: theta.size]
    np.testing.assert_allclose(errors, expected, 5e-3, err_msg="standard errors")
    with tempfile.TemporaryDirectory() as folder:
        result.save(path := Path(folder, "fit"))
        loaded = ddc.load(path, case.model if case.has["rule"] or case.has["final"] else None)
    assert loaded.predict().loglik == pytest.approx(result.predict().loglik, abs=1e-7), "saving"
    return "right"


@pytest.mark.parametrize("seed", [0, 5])
@pytest.mark.thorough
def test_a_quick_slice(seed):
    assert outcome(seed) == "right"


@pytest.mark.slow
@pytest.mark.parametrize("first", range(0, 100, 20))
def test_the_long_slice(first):
    assert [outcome(seed) for seed in range(first, first + 20)].count("right") >= 14


if __name__ == "__main__":
    for seed in range(int(sys.argv[1]), int(sys.argv[2])):
        print(seed, *(name for name, has in LifeCycle(seed).has.items() if has), end=": ")
        try:
            print(outcome(seed), flush=True)
        except Exception as error:
            print("WRONG", type(error).__name__, " ".join(str(error).split())[:260], flush=True)
