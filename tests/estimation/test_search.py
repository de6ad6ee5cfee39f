import io

import numpy as np
import pandas as pd
import pytest
import torch
from cases import assert_close, random_arrays

import ddc_torch as ddc
from ddc_torch import starts
from ddc_torch.api import conclude, prepare
from ddc_torch.estimation.estimation_problem import Problem
from ddc_torch.estimation.m_step.curvature import Curvature, DesignProducts
from ddc_torch.estimation.starts.pooled import fit_pooled
from ddc_torch.likelihood import build_likelihood
from ddc_torch.likelihood.design import Design

pytestmark = pytest.mark.filterwarnings("ignore::ddc_torch.errors.DegenerateFitWarning")

FEATURES, TRANSITIONS = random_arrays()
CORNERS = [[3.0, 3.0], [3.0, -3.0], [-3.0, 0.0]]
MODEL = ddc.LinearModel(FEATURES, TRANSITIONS, 0.9, theta=CORNERS, pi=[0.3, 0.2, 0.5])
TRAP = [[3.0, 0.0], [-3.2, 0.3], [-2.8, -0.3]]
"""One type for two of the truth's, and two for the third."""


class Listed(starts.Start):
    def __init__(self, *thetas, screen=True):
        self.thetas, self.screen = thetas, screen

    def proposals(self, setting, rng):
        return (starts.Proposal(theta) for theta in self.thetas)


@pytest.fixture(scope="module")
def panel():
    return ddc.simulate(MODEL, 150, 30)


def scanner(data_dir, name, n_types):
    frame = pd.read_csv(data_dir / "scanner" / f"{name}.csv")
    return ddc.demand.build(ddc.Purchases.from_wide(frame), n_types, beta=0.0, n_grid=2)


def test_a_move_escapes_a_local_optimum(panel):
    best = ddc.estimate(MODEL, panel, init=MODEL)
    assert ddc.estimate(MODEL, panel, init=Listed(TRAP), n_starts=1).loglik < best.loglik - 100
    result = ddc.estimate(MODEL, panel, init=Listed(TRAP))
    assert_close(result.theta, best.theta, 1e-4)
    top = result.optima.iloc[0]
    assert (top.loglik, top.starts, top.status) == (result.loglik, 0, "converged") and top.moves


def test_optima_count_the_starts_that_reach_them(panel):
    init = Listed(CORNERS, TRAP, CORNERS[::-1], screen=False)
    result = ddc.estimate(MODEL, panel, init=init, n_starts=3)
    assert result.optima.starts.tolist() == [2, 1]
    assert result.optima.status.tolist() == ["converged", "dropped"]
    assert ddc.estimate(MODEL, panel, n_starts=7).optima.starts.sum() == 7


@pytest.mark.parametrize("taken", [2, 14])
def test_a_resumed_job_reaches_the_same_estimate(taken, panel):
    options = {"init": Listed(TRAP, CORNERS, TRAP, screen=False), "n_starts": 3, "tol": 1e-8}
    whole, resumed, file = (
        prepare(MODEL, panel, **options),
        prepare(MODEL, panel, **options),
        io.BytesIO(),
    )
    for _ in range(taken):
        whole.advance()
    torch.save(whole.state_dict(), file)
    resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert torch.equal(whole.finish().state.theta, resumed.finish().state.theta)
    pd.testing.assert_frame_equal(conclude(whole, 0).optima, conclude(resumed, 0).optima)


def test_the_seed_and_the_data_alone_decide(panel):
    blank = MODEL.with_parameters(np.ones((3, 2)))
    first, second = (ddc.estimate(m, panel, seed=3, n_starts=3) for m in (MODEL, blank))
    assert torch.equal(first.theta, second.theta)


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("kind", ["two actions", "three actions", "game"])
def test_the_mixtures_derivatives_match_autograd(kind, shared):
    rng = np.random.default_rng(0)
    model = {
        "two actions": lambda: ddc.models.EntryExit(n_grid=2),
        "three actions": lambda: ddc.LinearModel(
            rng.normal(size=(6, 3, 2)), rng.dirichlet(np.ones(6), size=(3, 6)), beta=0.9
        ),
        "game": lambda: ddc.models.EntryGame(1.0, n_firms=3, shifters=[]),
    }[kind]()
    panel = ddc.simulate(model, 100, 5)
    pooled = fit_pooled(Problem(model, panel))
    sample, design = pooled.problem.sample, pooled.design
    if not shared:
        design = Design.join([design] * 3)
        noise = torch.from_numpy(rng.normal(size=design.slope.shape))
        design = Design(design.centre, design.level, design.slope + 0.1 * noise)
    psi = torch.from_numpy(0.3 * rng.normal(size=(3, len(model.names) + 1)))
    psi[:, :-1] += pooled.theta

    def loglik(flat):
        table = flat.view(3, -1)
        change = (table[:, :-1] - design.centre)[:, :, None, None]
        log_ccp = torch.log_softmax(design.level + (change * design.slope).sum(1), 1)
        rows = log_ccp.flatten(1)[:, sample.choices.cell].sum(-1)
        prior = torch.log_softmax(table[:, -1:], 0).expand(3, panel.n_units)
        return prior.index_add(1, panel.unit, rows).logsumexp(0).sum()

    mixture = build_likelihood(sample, design.values(psi[:, :-1]), psi[:, -1:])
    found, flat = Curvature.of(DesignProducts(design, sample), mixture), psi.flatten()
    assert mixture.loglik == pytest.approx(float(loglik(flat)), abs=1e-9)
    assert_close(found.gradient, torch.autograd.functional.jacobian(loglik, flat), 1e-8)
    hessian = torch.autograd.functional.hessian(loglik, flat)
    assert_close(found.missing - found.complete, hessian, 1e-11 * float(hessian.abs().max()))


@pytest.mark.parametrize(
    ("name", "n_types", "best"), [("catsup", 3, -1985.2983), ("yogurt", 2, -1046.5052)]
)
def test_the_default_finds_the_scanner_optima(name, n_types, best, data_dir):
    result = ddc.estimate(*scanner(data_dir, name, n_types), initial_state="conditional")
    assert result.loglik == pytest.approx(best, abs=1e-4)
    assert len(result.optima) > 1


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(5))
def test_the_default_finds_the_cola_optimum(seed):
    model = ddc.models.Cola(5, 3)
    panel = ddc.simulate(model, 400, 63, seed=seed)
    best = ddc.estimate(model, panel, init=model).loglik
    assert ddc.estimate(model, panel, seed=seed).loglik > best - 1e-3
