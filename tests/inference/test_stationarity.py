"""The tests of `initial_state`, and comparisons of maxima."""

import dense
import numpy as np
import pandas as pd
import pytest
import scipy.stats
from cases import firms, machines

import ddc_torch as ddc


def unrelated(model, n_units, n_periods, seed=0):
    first = ddc.simulate(model, n_units, 1, seed + 10**6).state
    return ddc.simulate(model, n_units, n_periods, seed, first_states=first)


@pytest.mark.parametrize(
    ("option", "draw"), [("stationary", ddc.simulate), ("conditional", unrelated)]
)
@pytest.mark.filterwarnings("ignore::ddc_torch.errors.DataWarning")
@pytest.mark.thorough
def test_a_sound_panels_p_value_is_near_uniform(option, draw):
    model, options = firms(), {"initial_state": option, "tol": 1e-4}
    fits = [ddc.estimate(model, draw(model, 600, 8, k), init=model, **options) for k in range(12)]
    tests = [fit.first_state_test for fit in fits]
    # The statistic is the largest of several, so only the p-value has a known distribution.
    assert 0.25 < sum(t.p_value for t in tests) / len(tests) < 0.85
    assert "not rejected" in " ".join(fits[0].summary(None).split())


@pytest.mark.parametrize(
    ("option", "draw", "better"),
    [
        ("stationary", unrelated, "correlated"),
        ("stationary_ml", unrelated, "correlated"),
        ("stationary", lambda *size: ddc.simulate(*size, first_states=0), "conditional"),
        ("conditional", ddc.simulate, "correlated"),
    ],
)
@pytest.mark.filterwarnings("ignore::ddc_torch.errors.DDCWarning")
def test_a_wrong_assumption_names_a_better_one(option, draw, better, tmp_path):
    model = machines()
    panel = draw(model, 2000, 16)
    with pytest.warns(ddc.errors.DataWarning, match=f'Use initial_state="{better}"') as caught:
        result = ddc.estimate(model, panel, initial_state=option, tol=1e-4)
    assert {warning.filename for warning in caught} == {__file__}
    assert "REJECTED" in result.summary(None)
    result.save(tmp_path / "fit.ddc")
    assert ddc.load(tmp_path / "fit.ddc").first_state_test.rejects


def test_nothing_is_tested_where_nothing_is_at_stake():
    one, two = firms(theta=[1, 0, 1]), firms()
    young = ddc.simulate(one, 300, 6, first_states=0)
    assert ddc.estimate(one, young).first_state_test is None
    young = ddc.simulate(two, 600, 10, first_states=2)
    assert ddc.estimate(two, young, initial_state="conditional").first_state_test is None


def test_criteria_are_taken_at_the_maximum():
    model = machines(theta=[0.8, 4])
    result = ddc.estimate(model, panel := ddc.simulate(model, 500, 2))
    moves, ages = np.zeros((2, 15, 15)), np.arange(15)
    for step, chance in enumerate([0.4, 0.5, 0.1]):
        moves[0, ages, np.minimum(ages + step, 14)] += chance
        moves[1, :, step] = chance

    def loglik(theta):
        utility = np.column_stack([-0.1 * theta[0] * ages, np.full(15, -theta[1])])
        return dense.loglik([utility], [1], moves, 0.95, panel, stationary=True)

    highest = loglik(dense.maximum(loglik, [0.8, 4]))
    assert result.max_loglik == pytest.approx(highest, abs=1e-5)
    assert result.loglik < highest - 0.01
    assert f"AIC {4 - 2 * highest:,.2f}" in result.summary()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.filterwarnings("ignore::ddc_torch.errors.DegenerateFitWarning")
def test_a_surplus_type_settles_and_never_fits_worse(seed):
    model = firms(theta=[0.8, 0.3, 2])
    selection = ddc.select_types(model, ddc.simulate(model, 400, 3, seed), 2, tol=1e-4, n_starts=1)
    assert selection.results[2].converged and selection.n_types == 1
    assert selection.table.loglik[2] >= selection.table.loglik[1]


def test_types_that_begin_in_different_exogenous_states():
    """Given z, each type's lag has its long-run distribution."""
    model, rng = firms(), np.random.default_rng(0)
    mass, frames = ddc.solve(model).ergodic.view(2, 2, 5).numpy(), []
    for kind, chances in enumerate([[0.1, 0.45, 0.4, 0.05, 0], [0, 0.05, 0.4, 0.45, 0.1]]):
        first = rng.choice(10, 700, p=(mass[kind] / mass[kind].sum(0) * chances).ravel())
        own = model.with_parameters(model.theta[[kind]])
        frame = ddc.simulate(own, 700, 6, kind, first_states=first).to_frame()
        frames.append(frame.assign(unit=frame.unit + 700 * kind))
    columns = {name: name for name in ("unit", "time", "state", "action")}
    with pytest.warns(ddc.errors.DataWarning, match='Use initial_state="correlated"'):
        ddc.estimate(model, ddc.Panel.from_frame(pd.concat(frames), **columns), tol=1e-4)


@pytest.mark.parametrize("seed", [0, 22, 44])
def test_an_estimate_that_bent_to_the_first_states_is_caught_by_its_choices(seed):
    model = machines()
    with pytest.warns(ddc.errors.DataWarning, match="do not look like"):
        result = ddc.estimate(model, unrelated(model, 500, 10, seed), tol=1e-3)
    assert result.pi[0] > 0.9


def test_the_printed_figures_give_the_p_value():
    model = firms()
    test = ddc.estimate(model, ddc.simulate(model, 300, 16), init=model, tol=1e-4).first_state_test
    own = scipy.stats.chi2.sf(test.statistic, test.df)
    assert test.p_value == pytest.approx(min(1, 2 * own))
    assert "adjusted for 2 tests" in str(test)
