"""Baselines that were changed after they were solved, or from which induction is unstable."""

import re

import numpy as np
import pytest
import torch
from duopolies import crowded_equilibrium as unstable
from duopolies import duopoly, equilibrium
from torch.testing import assert_close

import ddc_torch as ddc

pytestmark = pytest.mark.filterwarnings("error::ddc_torch.errors.DDCWarning")


def subsidy(size):
    return lambda x, a: size * a["in"]


@pytest.mark.parametrize("part", ["theta", "beta"])
def test_a_solution_whose_model_has_changed_is_refused(part):
    solution = equilibrium("first leads")
    if part == "theta":
        solution.model.theta.data[0, 0] += 0.05
        assert_close(solution.values, equilibrium("first leads").values)
    else:
        solution.model.beta = 0.88
    uses = (
        lambda given: ddc.counterfactual(given, utility=subsidy(0.1)),
        lambda given: ddc.simulate(given, 5, 2),
        lambda given: ddc.equilibria(given, n_starts=1),
    )
    for use in uses:
        with pytest.raises(ddc.errors.OptionError, match=r"ddc.solve\(solution.model\)"):
            use(solution)
        use(ddc.solve(solution.model))


def test_a_result_and_an_outcome_keep_their_parameters():
    panel = ddc.simulate(equilibrium("first leads"), 400, 10, seed=1)
    result = ddc.estimate(duopoly(), panel, init=equilibrium("first leads").model)
    listed = [each.ccp for each in ddc.equilibria(result, n_starts=2)]
    early, late = (ddc.counterfactual(result, utility=subsidy(0.1)) for _ in range(2))
    result.solution.model.theta.data[:] = late.before.model.theta.data[:] = 1.0
    assert_close([each.ccp for each in ddc.equilibria(result, n_starts=2)], listed)
    for name in ("welfare", "long_run", "table"):
        np.testing.assert_allclose(getattr(late, name), getattr(early, name))


@pytest.mark.parametrize("during", [range(60), slice(60, None)])
def test_a_payoff_of_zero_changes_nothing_and_says_so(during):
    with pytest.warns(ddc.errors.DDCWarning, match="a.player counts from 0 to 1"):
        outcome = ddc.counterfactual(
            unstable(), utility=lambda t, x, a: t.entry * (a.player == 2), during=during
        )
    assert len(outcome.warnings) == 1
    assert outcome.welfare["change"].abs().max() == 0
    assert outcome.path["change"].abs().max() < 1e-9
    assert_close(outcome.after.ccp, unstable().ccp)


@pytest.mark.parametrize(("size", "fault"), [(1e-14, "is unstable"), (1e-3, "equilibrium ends")])
def test_the_length_that_a_warning_names_cures_it(size, fault):
    def outcome(periods):
        first = lambda x, a: size * a["in"] * (a.player == 0)  # noqa: E731
        return ddc.counterfactual(unstable(), utility=first, during=range(periods))

    with pytest.warns(ddc.ConvergenceWarning, match=fault):
        (message,) = outcome(20 if size < 1e-9 else 9).warnings
    assert "ddc.equilibria" not in message
    assert outcome(int(re.search(r"range\((\d+)\)", message)[1])).warnings == ()


def test_the_growth_of_errors_is_that_of_a_small_change():
    def schedule(size):
        first = lambda x, a: size * a["in"] * (a.player == 0)  # noqa: E731
        outcome = ddc.counterfactual(unstable(), utility=first, during=range(8))
        return outcome._experiment.schedules[0]

    small = schedule(1e-8)
    gaps = [float((each.values - small.before.values).abs().max()) for each in small.after[:2]]
    assert small.error_growth[-1] / small.error_growth[-2] == pytest.approx(gaps[0] / gaps[1], 0.1)


def test_a_long_change_at_a_stable_equilibrium_is_not_questioned():
    stable = equilibrium("first leads")
    long, lasting = (
        ddc.counterfactual(stable, utility=subsidy(0.05), during=during)
        for during in (range(150), None)
    )
    np.testing.assert_allclose(long.welfare["change"], lasting.welfare["change"], atol=1e-5)


def test_a_solution_prints_its_long_run_and_a_space_its_variables():
    solution = equilibrium("first leads")
    assert torch.allclose(solution.shares[0, :, 1], torch.tensor([0.91, 0.09]).double(), atol=0.01)
    assert "long-run P(in)=[0.91, 0.09]" in repr(solution)
    assert repr(solution.model.space) == "StateSpace(4 states, values={'lag_1': 2, 'lag_2': 2})"
