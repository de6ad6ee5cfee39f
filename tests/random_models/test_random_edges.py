"""With zeros and edges in an outcome, an estimate is its twin's maximum, and has its twin's errors.

To see what a range of seeds meets: python tests/random_models/test_random_edges.py FIRST LAST
"""

import sys
import warnings
from collections import Counter

import numpy as np
import pytest
import torch
from edges import Edges

import ddc_torch as ddc

STEP, ON_THE_EDGE = 1e-5, 1e-9


class Coordinates:
    """The twin as a function of the free entries of θ and, with two types, the first share."""

    def __init__(self, case, theta, pi):
        self.case, self.theta, self.pi = case, theta.detach().numpy(), pi.detach().numpy()
        self.free = case.model.constraints.free(len(theta))
        self.size = len(self.free) + len(pi) - 1

    def __call__(self, change):
        theta = self.theta.copy()
        for (kind, name), step in zip(self.free, change, strict=False):
            theta[slice(None) if kind is None else kind, self.case.model.names.index(name)] += step
        shares = self.pi + change[-1] * np.array([1, -1]) if len(self.pi) > 1 else self.pi
        return self.case.loglik(theta, shares)

    def room(self):
        """How far each coordinate is from its lower and its upper edge."""
        room = np.full((2, self.size), np.inf)
        for k, (kind, name) in enumerate(self.free):
            low, high = self.case.family.ranges.get(name, (-np.inf, np.inf))
            value = self.theta[kind or 0, self.case.model.names.index(name)]
            room[:, k] = value - low, high - value
        return room


def check_call(case):
    """`model(panel)` and its gradient, just inside any edge."""
    theta = case.model.theta.detach().clone()
    for name in case.family.ranges:
        column = theta[:, case.model.names.index(name)]
        column.copy_(column.clamp(0.03, case.family.ranges[name][1] - 0.03))
    model = case.model.with_parameters(theta)
    twin, loglik = (
        Coordinates(case, theta, model.pi),
        model(case.panel, initial_state="conditional"),
    )
    assert loglik.item() == pytest.approx(twin(np.zeros(twin.size)), rel=1e-9), "call"
    (gradient,) = torch.autograd.grad(loglik, model.theta)
    for (kind, name), step in zip(twin.free, STEP * np.eye(twin.size), strict=False):
        column = gradient[:, model.names.index(name)]
        slope = float(column.sum() if kind is None else column[kind])
        expected = (twin(step) - twin(-step)) / (2 * STEP)
        assert slope == pytest.approx(expected, rel=1e-4, abs=1e-4), f"gradient in {name}"


def check_maximum(twin, result):
    """The score is zero, or points out of the range at an edge. It gives the coordinates inside."""
    height, (below, above) = twin(np.zeros(twin.size)), twin.room()
    assert result.loglik == pytest.approx(height, rel=1e-9), "log-likelihood"
    inside = np.minimum(below, above) > ON_THE_EDGE
    sizes = np.where(inside, np.minimum(STEP, 1e-3 * np.minimum(below, above)), 1e-7)
    for k, step in enumerate(np.diag(sizes)):
        if inside[k]:
            assert abs(twin(step) - twin(-step)) / (2 * sizes[k]) < 5e-3, f"score {k}"
        else:
            inward = step if below[k] < above[k] else -step
            assert (twin(inward) - height) / sizes[k] < 5e-3, f"edge {k}"
    return inside


def check_errors(twin, result, inside):
    sizes = np.minimum(3e-4, 3e-3 * twin.room().min(0))[inside]
    steps = np.eye(twin.size)[inside] * sizes[:, None]
    hessian = np.zeros((len(steps), len(steps)))
    for j, k in zip(*np.triu_indices(len(steps)), strict=True):
        a, b = steps[j], steps[k]
        second = twin(a + b) - twin(a - b) - twin(b - a) + twin(-a - b)
        hessian[j, k] = hessian[k, j] = second / (4 * sizes[j] * sizes[k])
    errors = np.asarray(result.standard_errors("hessian"))
    assert np.isnan(errors[~inside]).all(), "an error on the edge"
    np.testing.assert_allclose(errors[inside], np.diag(np.linalg.inv(-hessian)) ** 0.5, rtol=5e-3)


def outcome(seed):
    case = Edges(seed)
    check_call(case)
    with warnings.catch_warnings(action="ignore", category=ddc.errors.DDCWarning):
        options = {"initial_state": "conditional", "tol": 1e-8, "progress": False}
        result = ddc.estimate(case.model, case.panel, **options)
        assert result.converged, result.warnings
        truth = case.loglik(case.model.theta.detach().numpy(), case.model.pi.detach().numpy())
        assert result.loglik >= truth, "search"
        twin = Coordinates(case, result.theta, result.pi)
        inside = check_maximum(twin, result)
        prediction = result.predict()
        assert prediction.loglik == pytest.approx(result.loglik, rel=1e-8), "prediction"
        assert np.isfinite(prediction.choices.to_numpy()).all(), "prediction"
        for message in result.warnings:
            assert not message.startswith(("An outcome's column", "A derivative")), message
        if result.undetermined.any() or any("Fit fewer types" in m for m in result.warnings):
            return "degenerate"
        check_errors(twin, result, inside)
    return "inside" if inside.all() else "on an edge"


@pytest.mark.parametrize("seed", range(0, 33, 3))
def test_each_family(seed):
    assert outcome(seed) != "degenerate"


@pytest.mark.thorough
@pytest.mark.parametrize("seed", [4, 7, 22, 35, 38, 41])
def test_with_types_or_a_hidden_state(seed):
    assert outcome(seed) != "degenerate"


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(42, 300))
def test_many(seed):
    outcome(seed)


if __name__ == "__main__":
    tally = Counter()
    for seed in range(*map(int, sys.argv[1:])):
        try:
            tally[outcome(seed)] += 1
        except (AssertionError, ddc.DDCError) as error:
            tally["FAILED"] += 1
            case = Edges(seed)
            print(seed, case.unseen, case.name, repr(error)[:400], flush=True)
    print(dict(tally))
