"""Life cycles with many parameters, whose steps hold no slopes on the grid.

These tests count every grid as large, and any parameters as many.
"""

import numpy as np
import pytest
import torch
from cases import assert_close
from lives import FEATURES, LIVES, THETA, S, chain, early_years, gradient, life

import ddc_torch as ddc
from ddc_torch import api
from ddc_torch.equations import VALUATION
from ddc_torch.errors import IdentificationError
from ddc_torch.estimation.design import build_design, slopes_at_sites
from ddc_torch.estimation.estimation_problem import Problem
from ddc_torch.estimation.outer_step.iterate import solved_iterate
from ddc_torch.models import twin
from ddc_torch.parts.utility import flow_utility
from ddc_torch.process import dynamics, slope_sweep

pytestmark = pytest.mark.filterwarnings("ignore::ddc_torch.errors.DDCWarning")
SLOPES = {"equation": "policy_valuation"}
LINEAR = ["linear", "choice sets", "terminal", "types", "restricted", "hidden", "other shocks"]
LINEAR += ["interpolated"]


@pytest.fixture(autouse=True)
def all_is_large(monkeypatch):
    for name in ("_LARGE", "_DEAR", "_MANY"):
        monkeypatch.setattr(twin, name, 0)
    monkeypatch.setattr(flow_utility, "_LARGE", 0)
    monkeypatch.setattr(slope_sweep, "_SPAN", 30)
    monkeypatch.setattr(dynamics, "_CACHED", 50)


def fit(model, panel, **options):
    return ddc.estimate(model, panel, progress=False, **{"tol": 1e-8} | options)


def both_slopes(model, panel):
    """The rough slopes at the data, the full ones, and those that were held on the grid."""
    problem = Problem(model, panel, "conditional")
    with torch.no_grad():
        state = solved_iterate(problem, model.theta.detach(), model.type_logits().detach())
        beliefs, theta, sample = state.beliefs(model), state.theta, problem.sample
        held = build_design(sample, VALUATION, beliefs, theta, VALUATION.solved(beliefs, theta, 0))
        swept = [slopes_at_sites(sample, model, state.normalised, theta, r) for r in (True, False)]
    return *swept, held.slope


CHAINS = {
    "plain": {},
    "terminal": {"terminal": ["home"]},
    "decay": {"decay": {0: 0.8, -1: 0.2}},
    "choice sets": {"available": lambda x, a: (a != "study") | (x.skill < 5)},
}


@pytest.mark.parametrize("name", CHAINS)
def test_the_swept_slopes_are_those_on_the_grid(name):
    rough, full, held = both_slopes(*chain(**CHAINS[name]))
    assert_close(full, held, 1e-10)
    assert 0 < float((rough - held).abs().max()) < 1e-5


def test_a_free_law_has_its_slopes_in_full_precision():
    rough, _, held = both_slopes(*chain(decay=ddc.Free({0: 0.8, -1: 0.2})))
    assert_close(rough, held, 1e-10)


def test_a_year_and_its_square_get_full_precision():
    years = {f"year{k}": lambda x, a, k=k: a["work"] * (x.age + 1000.0) ** k for k in (1, 2)}
    rough, full, _ = both_slopes(*chain(years))
    assert torch.equal(rough, full)


@pytest.mark.parametrize("name", [*LINEAR, "chain"])
@pytest.mark.parametrize("init", ["auto", "perturbed"])
def test_the_estimate_is_that_of_the_slopes(name, init):
    model, panel = chain() if name == "chain" else (lived := LIVES[name](), early_years(lived))
    job = api.prepare(model, panel, init=init, tol=1e-8)
    assert all(run.state.y.shape[1] == 1 for run in job.runs)
    lean, plain = job.finish(), fit(model, panel, init=init, **SLOPES)
    assert lean.converged and lean.loglik == pytest.approx(plain.loglik, abs=1e-7)
    assert_close(lean.state.theta, plain.theta, 1e-6)


def test_a_twin_that_misleads_is_not_searched(monkeypatch):
    monkeypatch.setattr(twin, "_SAVING_AMONG_MANY", 2)
    late = {"late": lambda x, a: a["work"] * x.skill.log1p() * (x.age > 11)}
    model = life(FEATURES | late, THETA | {"late": 0.3})
    panel, searched, advance = early_years(model), set(), api.Job.advance

    def noting(job):
        searched.add(job.runs[0].problem.model.n_states)
        return advance(job)

    monkeypatch.setattr(api.Job, "advance", noting)
    result, plain = fit(model, panel), fit(model, panel, **SLOPES)
    assert searched == {model.n_states}
    assert result.history.loglik.iloc[0] == pytest.approx(plain.history.loglik.iloc[0], abs=1e-3)
    assert_close(result.theta, plain.theta, 1e-5)
    assert "shorter life" in fit(life(), panel).summary()


def test_collinear_features_are_refused():
    model, panel = chain({"again": lambda x, a: a["work"] * (x.skill.log1p() / 3 + 0.1)})
    with pytest.raises(IdentificationError, match="'work', 'skill', 'again'"):
        fit(model, panel)


def test_a_checkpoint_resumes_before_the_first_step_by_the_score():
    model, panel = chain()
    job, resumed = (api.prepare(model, panel, init=[2.0, 0, 0, 0], tol=1e-8) for _ in range(2))
    job.advance()
    assert job.runs[0].memory.slope is None
    resumed.load_state_dict(job.state_dict())
    assert resumed.finish().history == job.finish().history


def test_a_copy_knows_where_a_feature_acts_until_its_table_is_changed():
    model, _ = chain()
    other = model.with_parameters({"work": 0.0})
    assert [*map(other.linear_utility.acting, range(4))] == [1, 1, 2, None]
    other.linear_utility.feature_1[0, 0, 0] = 1.0
    assert other.linear_utility.acting(1) is None


def test_one_type_whose_steps_cycle_is_damped_to_a_maximum():
    """Five years say so little of a polynomial's later values that undamped steps never settle."""
    powers = [(k, i, j) for k in ("work", "study") for i in range(3) for j in range(3 - i)]
    features = {
        f"{k}{i}{j}": lambda x, a, k=k, i=i, j=j: a[k] * (x.age / 5) ** i * (x.skill / 5) ** j
        for k, i, j in powers
    }
    states = [S.Period("age", 0, 11), S.Stock("skill", 25, {"work": 1, "study": 2})]
    first = {"age": 0, "skill": [0, 1]}
    model = ddc.Model(states, ["home", "work", "study"], features, beta=0.9, reachable_from=first)
    panel = ddc.simulate(model, 300, 5, seed=0, start={"age": 0, "skill": np.arange(300) % 2})
    result = fit(model, panel, tol=1e-6, **SLOPES)
    assert result.converged and result.iterations > 50
    assert float(gradient(model.with_parameters(result.theta), panel).abs().max()) < 1e-3
