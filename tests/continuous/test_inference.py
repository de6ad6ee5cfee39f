"""Starts, resampling and the checks of a fit, where rows have real values."""

import numpy as np
import pytest
import torch
from fine_grid import entry_model, read

import ddc_torch as ddc
from ddc_torch.errors import DDCWarning, OptionError
from ddc_torch.inference.resampling.resimulate import resimulate

S = ddc.states
THETA, TWO_TYPES = [[-0.3, 1.0, 2.0]], [[0.6, 1.0, 1.0], [-1.0, 0.5, 3.0]]
LAWS = {
    "given": lambda: S.Continuous("x0", 0.6, 0.8),
    "shifted": lambda: S.Continuous("x0", 0.6, 0.8, shift={"1": 0.4}),
    "trait": lambda: S.Trait("x0", continuous=True),
}


def simulated(law, theta, n_units, n_periods, seed=0):
    model, scores = (
        entry_model(LAWS[law](), theta=theta),
        np.random.default_rng(9).normal(size=n_units),
    )
    start = {"x0": scores} if law == "trait" else None
    return model, ddc.simulate(model, n_units, n_periods, seed, start=start)


@pytest.mark.parametrize("init", ["auto", "neural_sieve"])
def test_one_step_from_a_sieve_on_the_real_values_is_near_the_maximum(init):
    model = entry_model(S.Continuous("x0", 0.9, 0.44), theta=[[-0.5, 2.0, 3.0]])
    full = ddc.estimate(model, panel := ddc.simulate(model, 1000, 8))
    one_step = ddc.estimate(model, panel, steps=1, init=init)
    assert ((one_step.theta - full.theta)[0].abs() < 0.5 * full.standard_errors()).all()
    with pytest.raises(OptionError, match='Use init="sieve"'):
        ddc.estimate(model, panel, init="frequency")


@pytest.mark.filterwarnings("ignore:The value function of the continuous")
def test_a_start_at_a_result_whose_points_lie_elsewhere():
    model = entry_model(S.Continuous("x0", 0.9, 0.44, degree=10), theta=THETA)
    far = ddc.simulate(model, 400, 6, start={"x0": np.linspace(-9, 3, 400), "lag": 0})
    earlier, panel = ddc.estimate(model, far), ddc.simulate(model, 400, 6)
    from_result, from_values = (
        ddc.estimate(model, panel, init=init, steps=1) for init in (earlier, earlier.theta)
    )
    assert torch.allclose(from_result.theta, from_values.theta, atol=1e-6)


@pytest.mark.parametrize(
    "law",
    ["given", *(pytest.param(law, marks=pytest.mark.thorough) for law in ("shifted", "trait"))],
)
def test_first_states_outside_the_steady_state_are_rejected_and_others_are_not(law):
    model, steady = simulated(law, TWO_TYPES, 800, 6)
    assert ddc.estimate(model, steady).first_state_test.p_value > 0.01
    start = {"x0": steady.exact["x0"][::6], "lag": np.arange(800) % 2}
    with pytest.warns(ddc.DataWarning, match="do not look like draws from the fitted long run"):
        ddc.estimate(
            model, ddc.simulate(model, 800, 12, 1, start=start), initial_state="stationary_ml"
        )
    with pytest.warns(ddc.DataWarning, match="first states predict the type"):
        ddc.estimate(model, steady, initial_state="conditional")


def test_types_that_depend_on_the_first_real_value():
    model = entry_model(
        LAWS["given"](), theta=TWO_TYPES, type_covariates=["first:x0"], type_effects=[[-1.5], [0]]
    )
    panel = ddc.simulate(model, 1000, 8, start={"x0": np.linspace(-2, 2, 1000), "lag": 0})
    result = ddc.estimate(
        entry_model(LAWS["given"](), n_types=2), panel, initial_state="correlated"
    )
    assert result.model.type_covariates == ("first:x0",)
    sign = 1 if result.theta[0, 0] > result.theta[1, 0] else -1
    assert float(sign * result.model.type_effects.detach()[0]) == pytest.approx(-1.5, abs=0.35)


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("initial_state", ["stationary", "conditional"])
def test_a_panel_that_is_drawn_again_keeps_what_is_conditioned_on(law, initial_state):
    model, panel = simulated(law, THETA, 300, 4)
    result = ddc.estimate(model, panel, initial_state=initial_state)
    drawn = resimulate(result.solution, panel, initial_state, np.random.default_rng(0))
    same = (drawn.exact["x0"] == panel.exact["x0"]).view(-1, 4).all(0).tolist()
    assert same == [law == "trait" or initial_state == "conditional", *[law == "trait"] * 3]
    again = ddc.estimate(model, drawn, initial_state=initial_state)
    assert ((again.theta - result.theta)[0].abs() < 3.5 * again.standard_errors()).all()


@pytest.mark.thorough
def test_the_number_of_types_by_fits_with_different_bases():
    _, panel = simulated("given", TWO_TYPES, 200, 10)
    declared = (S.Continuous("x0", 0.6, 0.8, degree=3), S.Continuous("x0", 0.6, 0.8, degree=5))
    fewer, more = (
        ddc.estimate(entry_model(law, n_types=count), panel, n_starts=1)
        for count, law in enumerate(declared, 1)
    )
    test = ddc.likelihood_ratio_test(fewer, more, 3, n_starts=1)
    assert test.statistic == pytest.approx(2 * (more.max_loglik - fewer.max_loglik), abs=0.05)
    assert test.draws.max() < 20 < test.statistic


def test_select_types():
    model, panel = simulated("given", TWO_TYPES, 400, 8)
    best = ddc.select_types(model, panel, 2).best
    assert best.loglik == pytest.approx(ddc.estimate(model, panel).loglik, abs=0.01)
    assert best.approximation.settled


def test_a_bootstrap_that_estimates_the_law_again():
    model, panel = simulated("given", THETA, 200, 6)
    result = ddc.estimate(model, panel)
    known, same = (ddc.bootstrap(result, 4, transitions=f) for f in (None, lambda drawn: model))
    assert torch.allclose(known.theta, same.theta, atol=1e-4)


# The copies are not the independent units that a frequency stands for.
@pytest.mark.filterwarnings("ignore:The first states do not look")
def test_frequencies_give_the_results_of_repeated_units():
    model, panel = simulated("given", TWO_TYPES, 200, 6, seed=1)
    counts = 1 + np.arange(200) % 3
    frame = panel.to_frame(model).assign(count=counts.repeat(6))
    counted = ddc.estimate(model, read(frame, model, frequency="count"), init=TWO_TYPES)
    repeated = ddc.estimate(model, panel.select(np.arange(200).repeat(counts)), init=TWO_TYPES)
    assert torch.allclose(counted.theta, repeated.theta, atol=1e-3)
    assert counted.choice_fit().gap.to_numpy() == pytest.approx(repeated.choice_fit().gap, abs=1e-4)
    statistics = [each.first_state_test.statistic for each in (counted, repeated)]
    assert statistics[0] == pytest.approx(statistics[1], rel=0.02)


def test_a_free_law_is_named_in_the_summary_and_needs_observed_moves():
    model = entry_model(S.Continuous("x0", ddc.Free(0.6), 0.8, degree=4), theta=[[*THETA[0], 0.6]])
    assert "with the moves of 'x0'" in ddc.estimate(model, ddc.simulate(model, 200, 3)).summary(
        None
    )
    with pytest.warns(DDCWarning) as caught:
        ddc.estimate(model, ddc.simulate(model, 500, 1), max_iter=3)
    assert any("No observed move bears on 'x0.rho'" in str(each.message) for each in caught)
