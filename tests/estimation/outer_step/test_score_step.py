"""The step by the score and the search on a shorter life, against the step by slopes.

They are for large grids, so these tests count every grid as large.
"""

import pytest
import torch
from cases import assert_close
from lives import FEATURES, LIVES, THETA, TWO, early_years, gradient, life, nonlinear

import ddc_torch as ddc
from ddc_torch import api
from ddc_torch.equations import VALUATION
from ddc_torch.errors import IdentificationError
from ddc_torch.estimation.design import build_design
from ddc_torch.estimation.estimation_problem import Problem
from ddc_torch.estimation.m_step import Curvature
from ddc_torch.estimation.outer_step import score_step
from ddc_torch.estimation.outer_step.iterate import solved_iterate
from ddc_torch.models import twin

pytestmark = pytest.mark.filterwarnings("ignore::ddc_torch.errors.DDCWarning")
SLOPES = {"equation": "policy_valuation"}


@pytest.fixture(autouse=True)
def every_grid_is_large(monkeypatch):
    monkeypatch.setattr(twin, "_LARGE", 0)


def fit(model, panel, **options):
    return ddc.estimate(model, panel, progress=False, **{"tol": 1e-8} | options)


@pytest.mark.parametrize("name", LIVES)
@torch.no_grad()
def test_even_no_slopes_give_the_true_gradient(name):
    model = LIVES[name]().unconstrained()
    panel = early_years(model, 60)
    problem = Problem(model, panel, "conditional")
    state = solved_iterate(problem, model.theta.detach(), model.type_logits().detach())
    beliefs = state.beliefs(model)
    y = VALUATION.solved(beliefs, state.theta, 1e-12)
    exact = build_design(problem.sample, VALUATION, beliefs, state.theta, y).slope
    assert_close(score_step.slopes_in(problem, state), exact, 1e-9)
    here = score_step._Scored(problem, state, torch.zeros_like(exact))
    score = Curvature.of(here.moments, here.before).gradient.view(model.n_types, -1)[:, :-1]
    # A row of free probabilities cannot be moved one at a time.
    if model.constraints.simplexes:
        design = problem.moments(build_design(problem.sample, VALUATION, beliefs, state.theta, y))
        expected = Curvature.of(design, here.before).gradient.view(model.n_types, -1)[:, :-1]
    else:
        expected = gradient(model, panel) / panel.mean_weight
    assert_close(score, expected, 1e-5)


@pytest.mark.parametrize("name", [name for name in LIVES if name != "free beta"])
def test_the_estimate_is_that_of_the_slopes(name):
    model = LIVES[name]()
    panel = early_years(model)
    result, plain = fit(model, panel), fit(model, panel, **SLOPES)
    assert "one forward pass" in result.summary() and result.fit.state.y.shape[1] == 1
    assert "shorter life" in result.summary()
    assert "one forward pass" not in plain.summary()
    assert result.converged and result.loglik == pytest.approx(plain.loglik, abs=1e-7)
    assert_close(result.theta, plain.theta, 1e-6)
    assert [each.code for each in result.findings] == [each.code for each in plain.findings]


def test_the_result_serves_like_any_other(tmp_path):
    model = LIVES["types"]()
    panel = early_years(model, 300)
    result, plain = fit(model, panel), fit(model, panel, **SLOPES)
    assert_close(result.standard_errors(), plain.standard_errors(), 1e-5)
    assert result.design_effect == pytest.approx(plain.design_effect, 1e-5)
    assert_close(ddc.bootstrap(result, 3).theta, ddc.bootstrap(plain, 3).theta, 1e-4)
    assert_close(fit(model, panel, init=result, **SLOPES).theta, plain.theta, 1e-6)
    result.save(tmp_path / "life.ddc")
    assert ddc.load(tmp_path / "life.ddc", model=model).summary() == result.summary()


@pytest.mark.parametrize("first", [{}, SLOPES], ids=["by the score", "by slopes"])
def test_a_checkpoint_resumes(first):
    model = nonlinear()
    panel = early_years(model)
    job, resumed = (api.prepare(model, panel, tol=1e-8, **options) for options in (first, {}))
    for _ in range(3):
        job.advance()
    resumed.load_state_dict(job.state_dict())
    assert_close(resumed.finish().state.theta, job.finish().state.theta, 1e-6 if first else 0)


LATE = {
    "only late": lambda x, a: a["work"] * x.skill.log1p() * (x.age > 11),
    "reversed late": lambda x, a: a["work"] * x.skill * torch.where(x.age > 7, -0.5, 0.05),
}


@pytest.mark.parametrize("name", LATE)
@pytest.mark.parametrize("start", ["auto", "truth"])
def test_a_twin_that_misleads_changes_no_estimate(name, start):
    model = life(FEATURES | {"late": LATE[name]}, THETA | {"late": 0.3})
    panel, init = early_years(model, 2000), model if start == "truth" else start
    result, plain = fit(model, panel, init=init), fit(model, panel, init=init, **SLOPES)
    assert result.converged and "one forward pass" in result.summary()
    assert_close(result.theta, plain.theta, 1e-5)


@pytest.mark.parametrize("n_types", [1, 2])
def test_without_a_twins_start_the_first_steps_are_the_ordinary_ones(n_types):
    theta = (THETA if n_types == 1 else TWO) | {"late": 0.3}
    model = life(FEATURES | {"late": LATE["only late"]}, theta, n_types=n_types)
    panel = early_years(model)
    result, plain = fit(model, panel), fit(model, panel, **SLOPES)
    assert "shorter life" not in result.summary() and result.fit.state.y.shape[1] == 1
    assert result.history.iloc[0].equals(plain.history.iloc[0])
    assert_close(result.theta, plain.theta, 1e-5)


def test_features_that_only_the_whole_life_makes_collinear_are_refused():
    def years_left(x, a):
        """What an action's gain in skill is worth, if each unit pays the square of the age."""
        ages = torch.arange(24, dtype=torch.float64)
        ahead = ages - x.age[..., None]
        return a.select([0, 1, 2]) * (0.85**ahead * (ahead > 0) * ages**2).sum(-1) / 1000

    pays = {"paid": lambda x, a: x.skill * x.age**2 / 1000, "foreseen": years_left}
    model = life(FEATURES | pays)
    with pytest.raises(IdentificationError, match="'paid', 'foreseen'"):
        fit(model, early_years(life()))


def test_a_twin_values_the_years_that_it_lacks():
    """Where nothing changes with age, its last period for all later ones loses nothing."""
    model = life({"work": FEATURES["work"]}, {"work": 0.5})
    short = twin.cheaper_twin(model, 1)
    shorter = twin.cheaper_twin(twin.cheaper_twin(life(last=79, theta={"work": 0.5}), 1), 1)
    assert 4 * short.n_states < model.n_states
    assert_close(ddc.solve(short).values[0, :4], ddc.solve(model).values[0, :4], 1e-10)
    whole = ddc.solve(life(last=79, theta={"work": 0.5})).values
    assert_close(ddc.solve(shorter).values[0, :4], whole[0, :4], 1e-10)


def test_the_papers_presets_and_a_small_grid_keep_their_slopes(monkeypatch):
    model = nonlinear()
    panel = early_years(model, 100)
    for options in ({"equation": "bellman"}, {"solver": "gmres"}, {"m_step": "em"}, {"steps": 2}):
        assert "forward pass" not in fit(model, panel, tol=1e-3, **options).summary()
    assert "forward pass" not in fit(LIVES["free beta"](), panel, tol=1e-3).summary()
    monkeypatch.undo()
    assert "forward pass" not in fit(model, panel, tol=1e-3).summary()
