"""The spectral radius against a dense Jacobian and against the rate of real runs."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from cases import five_firm_game, random_arrays

import ddc_torch as ddc
from ddc_torch.errors import OptionError
from ddc_torch.estimation.method.updates import Plain, Relaxed
from ddc_torch.estimation.outer_step.iterate import Iterate
from ddc_torch.estimation.outer_step.step import outer_step
from ddc_torch.estimation.stopping import MEASURES
from ddc_torch.inference.convergence import Diagnosis


def dense_radius(result, **changes):
    """Differences in every entry of the state but the last type's logit."""
    fit = result.fit
    method = replace(fit.method, **{"update": Plain(), "tol": 1e-11} | changes)
    parts = {k: v for k, v in vars(fit.state).items() if v is not None}
    point = torch.cat([part.flatten() for part in parts.values()])

    def step(vector):
        pieces = vector.split([part.numel() for part in parts.values()])
        state = Iterate(
            **{k: p.view(v.shape) for (k, v), p in zip(parts.items(), pieces, strict=True)}
        )
        state = replace(state, normalised=state.normalised.log_softmax(2))
        after = outer_step(fit.problem, method, state)[0]
        after = replace(after, logits=after.logits - after.logits[-1])
        return torch.cat([getattr(after, name).flatten() for name in parts])

    axes, image = 1e-6 * torch.eye(len(point), dtype=torch.float64), step(point)
    jacobian = torch.stack([(step(point + axis) - image) / 1e-6 for axis in axes])
    return float(torch.linalg.eigvals(jacobian).abs().max())


def late_rate(result):
    changes = result.history[list(MEASURES)].max(axis=1).to_numpy()
    changes = changes[changes > 1e-10]
    late = changes[len(changes) // 2 :]
    return (late[-1] / late[0]) ** (1 / (len(late) - 1))


def test_mixture_under_the_single_em_step():
    model = ddc.LinearModel(*random_arrays(n_states=4), 0.9, theta=[[1, -0.5], [-0.6, 0.8]])
    options = {"solver": "sa", "q": 2, "m_step": "em", "tol": 1e-10, "n_starts": 1}
    result = ddc.estimate(model, ddc.simulate(model, 300, 6), max_iter=500, **options)
    found = result.diagnose()
    assert found.spectral_radius == pytest.approx(dense_radius(result), abs=1e-3)
    assert found.spectral_radius == pytest.approx(late_rate(result), abs=0.02)
    assert found.iterations == pytest.approx(result.iterations, rel=0.3)


@pytest.mark.parametrize("update", [Plain(), pytest.param(Relaxed(0.5), marks=pytest.mark.slow)])
def test_game_at_another_q(update):
    features = {
        "profit": lambda x, a: a["in"] * (1 + a.player - a.rivals("in")),
        "entry": lambda x, a: -a["in"] * (1 - x.lag),
    }
    states = [ddc.states.LaggedAction()]
    model = ddc.Model(states, ["out", "in"], features, beta=0.9, n_players=2, theta=[1.0, 1.0])
    panel = ddc.simulate(model, 2000, 3)
    result = ddc.estimate(model, panel, equation="bellman", solver="newton", tol=1e-10)
    found = result.diagnose(q=1, update=update)
    expected = dense_radius(result, q=1, update=update)
    assert found.spectral_radius == pytest.approx(expected, abs=1e-3)
    with pytest.raises(OptionError, match="no spectral radius"):
        result.diagnose(update="spectral")


@pytest.mark.parametrize(("solver", "q", "error"), [("sa", 1, 0.02), ("gmres", 2, 0.1)])
def test_truncated_solvers_predict_the_run(solver, q, error):
    """The level and the slopes share their eigenvalues, so step k may exceed the radius by 1/k."""
    states = [ddc.states.LaggedAction(), ddc.states.AR1("z", 0.9, n=8)]
    features = {"z": lambda x, a: a["in"] * x.z, "entry": lambda x, a: -a["in"] * (1 - x.lag)}
    model = ddc.Model(states, ["out", "in"], features, beta=0.9, theta=[0.3, 3], shared=["z"])
    result = ddc.estimate(model, ddc.simulate(model, 300, 8), solver=solver, q=q, tol=1e-9)
    assert result.diagnose().spectral_radius == pytest.approx(late_rate(result), abs=error)
    assert result.diagnose(math.inf).spectral_radius < 0.1


def test_plain_npl_is_repelled_in_the_five_firm_game():
    model = five_firm_game(4.0)
    result = ddc.estimate(
        model, ddc.simulate(model, 6400, 1), equation="policy_valuation", tol=1e-4
    )
    found = result.diagnose(math.inf)
    assert result.converged and found.spectral_radius > 1
    assert found.iterations is None
    assert 'update="spectral"' in found.advice and 'equation="epl"' in found.advice


@pytest.mark.slow
def test_a_run_that_cycles_is_diagnosed():
    model = five_firm_game(4.0)
    panel = ddc.simulate(model, 6400, 1)
    with pytest.warns(ddc.ConvergenceWarning):
        plain = ddc.estimate(model, panel, equation="policy_valuation", update="plain", max_iter=30)
    assert plain.diagnose().spectral_radius > 1
    assert ddc.estimate(model, panel, equation="epl").diagnose().spectral_radius < 0.5


def test_the_bound():
    found = Diagnosis(0.5, 4, "plain", None, None, "")
    assert found.bound(1e-3) == 10
    assert found.bound(1e-3, distance=2, margin=0.1, constant=5) == np.ceil(-4 / np.log10(0.6))
    assert found.bound(1e-3, margin=0.5) is None
