"""Four periods, so that the first state is most of what tells the types apart."""

import pytest
from cases import machines

import ddc_torch as ddc
from ddc_torch.errors import ConvergenceWarning

MODEL = machines()


@pytest.mark.parametrize("seed", [0, 3])
def test_the_default_search_keeps_both_types(seed):
    panel = ddc.simulate(MODEL, 10_000, 4, seed)
    found, from_truth = (ddc.estimate(MODEL, panel, init=i, tol=1e-4) for i in ("auto", MODEL))
    assert found.initial_state == "stationary" and not found.warnings
    assert found.loglik == pytest.approx(from_truth.loglik, abs=0.01)


@pytest.fixture(scope="module")
def adrift():
    """A panel on which the paper's equations have no solution near the truth."""
    panel = ddc.simulate(MODEL, 10_000, 4, seed=2)
    return ddc.estimate(MODEL, panel, initial_state="stationary_ml", init=MODEL, tol=1e-4)


@pytest.mark.thorough
def test_maximum_likelihood_stands_in_where_the_iteration_drifts_off(adrift):
    with pytest.warns(ConvergenceWarning, match='This is the "stationary_ml" estimate'):
        found = ddc.estimate(MODEL, adrift.panel, tol=1e-4)
    assert found.initial_state == "stationary_ml"
    assert found.loglik == pytest.approx(adrift.loglik, abs=0.01)


@pytest.mark.thorough
def test_so_it_does_where_a_type_runs_off_at_little_loss():
    with pytest.warns(ConvergenceWarning, match='This is the "stationary_ml" estimate'):
        found = ddc.estimate(MODEL, ddc.simulate(MODEL, 10_000, 4, seed=47), tol=1e-4)
    assert found.theta[0].tolist() == pytest.approx([0.3, 6], rel=0.1)


@pytest.mark.thorough
def test_a_cycle_within_the_smallest_trust_region_ends():
    assert ddc.estimate(MODEL, ddc.simulate(MODEL, 10_000, 4, seed=21)).converged


@pytest.mark.filterwarnings("ignore::ddc_torch.errors.DDCWarning")
def test_a_start_of_the_users_own_only_draws_a_warning(adrift):
    found = ddc.estimate(MODEL, adrift.panel, init=MODEL, tol=1e-4)
    assert found.initial_state == "stationary"
    assert 'Use initial_state="stationary_ml"' in found.warnings[0]


@pytest.mark.thorough
def test_a_job_resumes_within_its_run_of_maximum_likelihood(adrift):
    def job():
        return ddc.api.prepare(MODEL, adrift.panel, tol=1e-4)

    first, second = job(), job()
    while first.runs[-1].problem.initial_state == "stationary":
        first.advance()
    second.load_state_dict(first.state_dict())
    assert second.finish().mixture.loglik == pytest.approx(adrift.loglik, abs=0.01)


def test_a_nonlinear_mixture_is_screened_at_each_types_own_parameters():
    def utility(theta, x, a):
        return -a["keep"] * (0.2 * (x.age + 1)) ** theta.power - a["replace"] * theta.RC

    ages, first = MODEL.declaration.states, {"power": 1.0, "RC": 1.0}
    options = {"utility": utility, "parameters": first, "theta": [[0.3, 3.0], [2.0, 5.0]]}
    model = ddc.Model(ages, MODEL.actions, beta=0.9, **options)
    panel = ddc.simulate(model, 400, 30)
    found, from_truth = (ddc.estimate(model, panel, init=i, tol=1e-3) for i in ("auto", model))
    assert found.loglik == pytest.approx(from_truth.loglik, abs=0.05)
    assert any("also screened at 2 types" in note for note in found.notes)
