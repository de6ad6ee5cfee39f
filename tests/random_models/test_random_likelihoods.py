"""Every number of a random model with free β, moves, outcomes and weights is its twin's.

To see what a range of seeds meets: python tests/random_models/test_random_likelihoods.py FIRST LAST
"""

import sys
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from whole import TRAIT, Whole, directions

import ddc_torch as ddc

HIDDEN = 1000
"""From this seed on, the price is hidden."""
AGENT, GAME = 1015, 1022


def outcome(seed):
    case = Whole(seed, seed >= HIDDEN)
    has, model = case.has, case.model
    with warnings.catch_warnings(action="ignore", category=ddc.errors.DDCWarning):
        panel = case.panel(seed)
        check_call(case, panel)
        equation = ["auto", "bellman", "epl", "auto", "euler"][seed % 5]
        renews = not has["horizon"] and has["price"] not in ("action", "given")
        equation = "epl" if has["players"] > 1 else equation
        equation = "auto" if equation == "euler" and not renews else equation
        options = {"initial_state": has["first"], "equation": equation, "progress": False}
        result = ddc.estimate(model, panel, tol=1e-9, **options)
        assert result.converged, "convergence"
        assert result.loglik >= float(model(panel, initial_state=has["first"]).detach()), "search"
        if any(note not in ("", "fixed") for note in result.to_frame(None).note):
            return "at a bound"
        check_estimate(case, result)
    return "right"


def weights_of(panel):
    return torch.ones(panel.n_units, dtype=torch.float64) if panel.weight is None else panel.weight


def check_call(case, panel):
    model = case.model
    twin = case.unit_logliks(panel, model.constraints.apply(model.theta), model.pi)
    twin, own = (
        twin * weights_of(panel),
        model(panel, initial_state=case.has["first"], by_unit=True),
    )
    torch.testing.assert_close(own, twin, rtol=1e-8, atol=1e-8)
    slopes = [torch.autograd.grad(units.sum(), model.theta)[0] for units in (own, twin)]
    torch.testing.assert_close(*slopes, rtol=1e-6, atol=1e-5)


def check_counterfactual(result, basis):
    """With a covariance of rank one, a standard error is the size of one derivative."""
    move = result.standard_errors() * torch.from_numpy(
        np.random.default_rng(0).normal(size=basis.shape[1])
    )
    asked = {"utility": lambda x, a: 0.3 * a.index, "during": slice(1, None), "n_periods": 4}

    def figures(step):
        point = torch.cat([result.theta.flatten(), result.pi]) + basis @ move * step
        theta, pi = point[: -len(result.pi)].view_as(result.theta), point[-len(result.pi) :]
        parts = {"model": result.model.with_parameters(theta, pi), "theta": theta, "pi": pi}
        other = replace(result, **parts, covariances={"bhhh": move.outer(move)})
        found = ddc.counterfactual(
            other, **asked, start=result.panel, kind=None if step else "bhhh"
        )
        return np.vstack([found.to_frame()[["change", "se"]], found.welfare_by_player])

    slopes = (figures(1e-4) - figures(-1e-4))[:, 0] / 2e-4
    np.testing.assert_allclose(figures(0)[:, 1], abs(slopes), 1e-5, 1e-7, err_msg="counterfactual")


def check_estimate(case, result, tol=1e-4):
    panel, basis, weights = result.panel, directions(result), weights_of(result.panel)
    change = torch.zeros(basis.shape[1], dtype=torch.float64, requires_grad=True)
    point = torch.cat([result.theta.flatten(), result.pi]) + basis @ change
    theta, pi = point.split([result.theta.numel(), len(result.pi)])
    units = case.unit_logliks(panel, theta.view_as(result.theta), pi)
    assert result.loglik == pytest.approx(float(units.detach() @ weights), rel=1e-9), "loglik"
    assert result.predict().loglik == pytest.approx(result.loglik, rel=1e-9), "predict"
    counts = weights.clone().requires_grad_()
    (gradient,) = torch.autograd.grad(units @ counts, change, create_graph=True)
    rows = [torch.autograd.grad(g, (change, counts), retain_graph=True) for g in gradient]
    hessian, scores = (torch.stack(part) for part in zip(*rows, strict=True))
    inverse, scores = torch.linalg.inv(-hessian), scores * weights
    assert float((inverse @ gradient.detach()).abs().max()) < 1e-6, "maximum"
    if panel.cluster is not None:
        scores = scores @ torch.nn.functional.one_hot(panel.cluster).double()
    for kind, matrix in (("hessian", inverse), ("sandwich", inverse @ scores @ scores.T @ inverse)):
        gap = result.standard_errors(kind) / matrix.diagonal().sqrt() - 1
        assert float(gap.abs().max()) < tol, f"{kind} {float(gap.abs().max()):.1e}"
    has = case.has
    coded = has["nonlinear"] or has["outcome"] or has["final"] or has["price"] == "given"
    with tempfile.TemporaryDirectory() as folder:
        result.save(path := Path(folder) / "result.ddc")
        loaded = ddc.load(path, case.model if coded or "function" in has.values() else None)
    assert loaded.predict().loglik == pytest.approx(result.loglik, rel=1e-9), "saving"
    assert loaded.summary() == result.summary(), "summary"
    check_counterfactual(result, basis)


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.thorough
def test_a_quick_slice(seed):
    assert outcome(seed) == "right"


@pytest.mark.filterwarnings("ignore::ddc_torch.errors.DDCWarning")
@pytest.mark.parametrize("seed", [AGENT, GAME])
@pytest.mark.thorough
def test_a_hidden_state_to_six_digits(seed):
    case = Whole(seed, hidden=True)
    options = {"initial_state": case.has["first"], "equation": "epl", "n_starts": 1, "tol": 1e-10}
    assert case.players == 1 + (seed == GAME)
    check_estimate(case, ddc.estimate(case.model, case.panel(seed), **options), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("first", [2, 12, 22, 32, HIDDEN + 1, HIDDEN + 11, TRAIT])
def test_the_long_slice(first):
    assert [outcome(seed) for seed in range(first, first + 10)].count("right") >= 6


if __name__ == "__main__":
    for seed in range(int(sys.argv[1]), int(sys.argv[2])):
        print(
            seed,
            *(
                f"{k}={v}"
                for k, v in Whole(seed, seed >= HIDDEN).has.items()
                if v not in (0, 1) or v is True
            ),
            end=": ",
        )
        try:
            print(outcome(seed), flush=True)
        except Exception as error:
            print("WRONG", type(error).__name__, " ".join(str(error).split())[:260], flush=True)
