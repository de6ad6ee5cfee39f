"""The command on games with several equilibria, and what its presets promise."""

import warnings

import pytest
from duopolies import THETA, equilibrium

import ddc_torch as ddc

STUDY = "study=monte_carlo study.replications=1 data.n_units=100 data.n_periods=3"
GAME = "experiment=entry_game model.n_firms=2"
TYPES = "experiment=entry_exit model.n_grid=3 estimator.max_iter=2"


@pytest.mark.parametrize(
    ("words", "said"),
    [
        (f"{GAME} estimator=nfxp", "NPL estimate.*epl_gmres"),
        (f"{GAME} estimator=bm_nt", None),
        (f"{TYPES} estimator=nfxp", "stationary_ml"),
        (f"{TYPES} estimator=nfxp estimator.initial_state=stationary_ml", None),
    ],
)
def test_nfxp_says_where_it_is_not_maximum_likelihood(command, words, said):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert command(words, STUDY, "output=run") == 0, command.err
    text = " ".join([command.err, *(str(each.message) for each in caught)])
    assert ("nfxp" in text) == (said is not None)
    assert all(part in text for part in (said or "").split(".*"))


@pytest.mark.thorough
def test_gradient_training_begins_in_the_datas_equilibrium(command, tmp_path):
    solution = equilibrium("second leads")
    panel = ddc.simulate(solution, 400, 10)
    panel.to_frame(solution.model).to_csv(tmp_path / "markets.csv", index=False)
    result = command.result(
        "model=custom model._target_=duopolies.duopoly data=table data.path=markets.csv",
        "data.unit=unit data.time=time data.action=[action_1,action_2] trainer=gradient",
        "trainer.optimizer=lbfgs estimator.initial_state=conditional",
    )
    assert abs(result["theta"][0][0] - THETA[0]) < 0.4 and not result["warnings"]
