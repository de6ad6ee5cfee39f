"""The data choose a game's equilibrium, and a fit in another one says so."""

import time
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from duopolies import THETA, both_leaders, duopoly, equilibrium, response
from torch.testing import assert_close

import ddc_torch as ddc
from ddc_torch import api
from ddc_torch.estimation.equilibria import equilibrium_search as other_equilibria
from ddc_torch.estimation.equilibria.choice_fit import compare_choices

pytestmark = pytest.mark.filterwarnings("error::ddc_torch.errors.DDCWarning")
GIVEN = {"initial_state": "conditional"}


def markets(name, n_units=400):
    return ddc.simulate(equilibrium(name), n_units, 10, seed=1)


def loglik(ccp, panel):
    state, action = panel.state.numpy(), panel.action.numpy()
    return sum(np.log(ccp[0, j].numpy()[state, action[:, j]]).sum() for j in range(2))


@pytest.mark.parametrize("equation", ["auto", "epl"])
@pytest.mark.parametrize("name", ["first leads", "second leads", "symmetric", "first ahead"])
def test_the_default_ends_in_the_equilibrium_that_is_played(name, equation):
    panel, truth = markets(name), equilibrium(name).ccp
    result = ddc.estimate(duopoly(), panel, equation=equation, **GIVEN)
    ccp = result.equilibrium
    np.testing.assert_allclose(response(result.theta[0].numpy(), ccp[0]), ccp[0], atol=1e-5)
    assert result.loglik == pytest.approx(loglik(ccp, panel), abs=1e-3)
    assert result.loglik > loglik(truth, panel) - 2
    assert (ccp - truth)[:, :, panel.state].abs().mean() < 0.02
    assert (result.method.equation.name == "epl") == (equation == "epl" or name == "first ahead")
    assert len(result.optima) == 1 + (name != "symmetric")


def test_a_large_game_is_searched_only_if_it_misfits(monkeypatch):
    monkeypatch.setattr(other_equilibria, "_SMALL_GAME", 0)
    sound = ddc.estimate(duopoly(), markets("symmetric"))
    assert any("no other equilibrium was tried" in note for note in sound.notes)
    assert abs(ddc.estimate(duopoly(), markets("first leads")).theta[0, 0] - THETA[0]) < 0.4


@pytest.mark.parametrize(
    ("name", "options", "remedy", "cure"),
    [
        ("first leads", {"n_starts": 1}, 'Estimate with init="auto"', {}),
        ("first leads", {"init": [list(THETA)]}, 'Estimate with init="auto"', {}),
        ("first ahead", {"equation": "bellman"}, 'by equation="epl"\\.', {"equation": "epl"}),
        ("first ahead", {"init": "frequency"}, '"epl" with init="auto"', {"equation": "epl"}),
    ],
)
def test_a_fit_in_another_equilibrium_names_a_remedy_that_cures(name, options, remedy, cure):
    panel = markets(name)
    with pytest.warns(ddc.ConvergenceWarning, match=f"another equilibrium.*{remedy}"):
        wrong = ddc.estimate(duopoly(), panel, **options, **GIVEN)
    assert ddc.estimate(duopoly(), panel, **cure, **GIVEN).loglik > wrong.loglik + 50
    with pytest.warns(ddc.ConvergenceWarning, match="not in the data's equilibrium"):
        ddc.counterfactual(wrong, theta={"entry": float(wrong.theta[0, 2]) + 0.01})


def test_a_misspecified_game_shows_its_misfit_without_a_warning():
    size = ddc.states.Markov("size", [[0.8, 0.2], [0.3, 0.7]])
    truth = duopoly(size, theta=(0.0, -1.0, -1.0, 1.5), size=lambda x, a: a["in"] * x.size)
    model = duopoly(size)
    table = ddc.estimate(model, ddc.simulate(truth, 300, 10), **GIVEN).choice_fit()
    assert (table["gap"] > 5 * table["chance"]).all()


def test_markets_in_two_equilibria_are_two_types_with_one_theta():
    truth = both_leaders()
    panel = ddc.simulate(truth, 400, 10)
    with pytest.warns(ddc.ConvergenceWarning, match="different equilibria.*n_types=2"):
        ddc.estimate(duopoly(), panel)
    model = duopoly().with_parameters(n_types=2).constrain(shared=truth.model.names)
    for init in ("auto", "frequency"):
        result = ddc.estimate(model, panel, init=init, tol=1e-4)
        assert (result.equilibrium - truth.ccp).abs().max() < 0.1
        assert (result.posterior.argmax(1) == panel.true_types).double().mean() > 0.97


def test_a_fitted_model_keeps_its_equilibrium_through_a_file(tmp_path):
    panel = markets("second leads")
    result = ddc.estimate(duopoly(), panel, **GIVEN)
    result.save(tmp_path / "game.ddc")
    loaded = ddc.load(tmp_path / "game.ddc")
    for model in (result.model, loaded.model):
        outcome = ddc.counterfactual(model, theta={"entry": -0.5})
        assert_close(outcome.before.ccp, result.equilibrium, atol=1e-4, rtol=0)
        again = ddc.estimate(duopoly(), panel, init=model, **GIVEN)
        assert again.loglik == pytest.approx(result.loglik, abs=1e-3)
    pd.testing.assert_frame_equal(loaded.choice_fit(), result.choice_fit(), atol=1e-5)
    observed = panel.action[:, 1].double().mean()
    assert f"player 2, in: observed {observed:.3f}" in loaded.summary()


def test_the_estimated_models_own_equilibrium_is_not_read():
    panel, options = markets("symmetric"), {"init": [list(THETA)], **GIVEN}
    fresh, held = (
        ddc.estimate(m, panel, **options) for m in (duopoly(), equilibrium("first leads").model)
    )
    assert torch.equal(fresh.theta, held.theta)


def test_a_job_resumes_within_the_run_that_the_search_added():
    panel = markets("first ahead")
    job, saved = api.prepare(duopoly(), panel, "conditional"), []
    while not job.done:
        job.advance()
        saved.append(job.state_dict())
    assert job.runs[-1].method.equation.name == "epl"
    for state in (saved[1], saved[-2]):
        resumed = api.prepare(duopoly(), panel, "conditional")
        resumed.load_state_dict(state)
        assert_close(resumed.finish().state.theta, job.conclude().state.theta)
        assert resumed.notes == job.notes


def test_the_comparison_is_the_weighted_one_of_a_table():
    model, rng = duopoly(), np.random.default_rng(0)
    panel = markets("first leads", 150)
    panel = replace(panel, weight=torch.from_numpy(rng.uniform(0.2, 3, panel.n_units)))
    result = ddc.estimate(model, panel, **GIVEN)
    frame = panel.to_frame(model).assign(
        state=panel.state.numpy(),
        w=panel.weight[panel.unit].numpy(),
        taken=panel.action[:, 0].numpy(),
    )
    frame["p"] = result.solution.ccp[0, 0, panel.state, 1].numpy()
    row = result.choice_fit().loc[(1, "in")]
    groups = frame["state" if row["by"] == "the whole state" else row["by"]]
    size, error, variance = (
        column.groupby(groups, observed=True).sum()
        for column in (
            frame.w,
            frame.w * (frame.taken - frame.p),
            frame.w**2 * frame.p * (1 - frame.p),
        )
    )
    expected = [np.average(frame[name], weights=frame.w) for name in ("taken", "p")]
    expected += [np.sqrt((each / size).sum() / size.sum()) for each in (error**2, variance)]
    np.testing.assert_allclose(list(row[["observed", "fitted", "gap", "chance"]]), expected, 1e-3)


def test_a_count_is_compared_as_repeated_units():
    model, panel = duopoly(), markets("first leads", 60)
    counts = torch.arange(60) % 3 + 1
    counted = replace(panel, frequency=counts)
    repeated = panel.select(torch.arange(60).repeat_interleave(counts))
    ccp = equilibrium("first ahead").ccp[0].transpose(0, 1)
    tables = (compare_choices(model, each, ccp[each.state].numpy()) for each in (counted, repeated))
    pd.testing.assert_frame_equal(*tables)


def test_chance_gives_a_small_tail_as_seldom_as_it_says():
    """With rare actions, and states that are seen once, where a plain χ² fails."""
    model = ddc.models.EntryGame(1.0, n_firms=2)
    solution, tails = ddc.solve(model), []
    for seed in range(150):
        panel = ddc.simulate(solution, 200, 1, seed=seed)
        fitted = solution.ccp[0].transpose(0, 1)[panel.state].numpy()
        tails += list(compare_choices(model, panel, fitted)["tail"].iloc[::2])
    assert 0.01 < np.mean(np.array(tails) < 0.05) < 0.08


def test_types_are_compared_by_their_forecasts():
    model = ddc.models.BusEngine(0.9, 12, increments=[0.3, 0.7], theta=[[1.0, 90.0], [4.0, 90.0]])
    result = ddc.estimate(model, ddc.simulate(model, 200, 15), init=model, tol=1e-4)
    fitted = result.predict().choices.mean().to_numpy()
    np.testing.assert_allclose(result.choice_fit()["fitted"], fitted, atol=1e-4)
    assert "replace: observed" in result.summary(None)


def test_progress_is_printed_during_the_search(monkeypatch, capsys):
    model = ddc.models.BusEngine(0.9, 12, increments=[0.3, 0.7], theta=[[1.0, 90.0], [4.0, 90.0]])
    panel = ddc.simulate(model, 200, 15)
    ddc.estimate(model, panel, tol=1e-2, progress=True)
    assert "screened" in capsys.readouterr().err.partition("iteration")[0]

    class Silent(ddc.starts.Start):
        """It goes on only once a line has come, which it does nothing to prompt."""

        def proposals(self, setting, rng):
            capsys.readouterr()
            assert any(time.sleep(0.02) or "starts" in capsys.readouterr().err for _ in range(1000))
            yield ddc.starts.Proposal(model.theta.detach())

    monkeypatch.setattr("ddc_torch.estimation.progress._QUIET_SECONDS", 0.05)
    ddc.estimate(model, panel, tol=1e-2, init=Silent())
    capsys.readouterr()
    ddc.estimate(model, panel, tol=1e-2, progress=False)
    assert not capsys.readouterr().err
