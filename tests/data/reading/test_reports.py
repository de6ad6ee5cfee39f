"""Reading and simulating panels whose choices are misreported, or which have another's holes."""

import numpy as np
import pandas as pd
import pytest
import torch

import ddc_torch as ddc
from ddc_torch import states as S
from ddc_torch.data.validation.rows import panel_differences
from ddc_torch.errors import DataWarning, OptionError, PanelError
from ddc_torch.inference.resampling.resimulate import _with_whole_starts, resimulate
from ddc_torch.likelihood.observed.reported import as_reported
from ddc_torch.likelihood.shares import covariate_matrix

N = None
MATRIX = [[0.9, 0.1], [0.3, 0.7]]
CHAIN = [[0.7, 0.3], [0.4, 0.6]]
ROLES = {"unit": "unit", "time": "time", "action": "action"}
FOLLOWERS = {
    "lag": (S.LaggedAction("v"), [0, 1, 0, 1]),
    "stock": (S.Stock("v", 9, {"work": 1}), [2, 3, 3, 4]),
    "rule": (S.Rule("v", range(4), lambda x, a: (x.v + x.z * a["work"]) % 4), [3, 0, 0, 0]),
}


def model_of(*variables, actions=("home", "work"), **options):
    features = {"c": lambda x, a: a["work"], "z": lambda x, a: a["work"] * x.z}
    options = {"beta": 0.9, "theta": [-0.4, 1.0]} | options
    return ddc.Model([*variables, S.Markov("z", CHAIN)], list(actions), features, **options)


def read(model, missing=None, **columns):
    frame = {"unit": 0, "time": range(4), "z": [1, 1, 0, 0], "action": [1, 0, 1, 1]} | columns
    return ddc.Panel.from_frame(pd.DataFrame(frame), **ROLES, model=model, missing=missing)


@pytest.mark.parametrize(("variable", "column"), FOLLOWERS.values(), ids=FOLLOWERS)
def test_what_agrees_with_the_reports_is_read_in_the_first_row_only(variable, column):
    model = model_of(variable, misreport=MATRIX)
    panel = read(model, v=column)
    assert panel.unseen.tolist() == [[False] * 3, *[[True, False, False]] * 3]
    assert as_reported(panel, model) is panel and "first value" in repr(panel.check(model))
    alike = (
        read(model, v=[column[0], N, N, N]),
        as_reported(read(model_of(variable), v=column), model),
    )
    assert not any(panel_differences(panel, each) for each in alike)
    assert read(model).unseen[:, 0].all() and read(model, v=[N] * 4).unseen[:, 0].all()


@pytest.mark.parametrize(("variable", "column"), FOLLOWERS.values(), ids=FOLLOWERS)
def test_what_contradicts_the_reports_is_true_also_in_a_part_of_the_panel(variable, column):
    model = model_of(variable, misreport=MATRIX)
    columns = {"unit": [0] * 4 + [1] * 4, "time": [*range(4)] * 2, "z": [1, 1, 0, 0] * 2}
    panel = read(model, **columns, v=column * 2, action=[1, 0, 1, 1, 0, 0, 1, 1])
    assert panel.unseen is None and "taken as true" in repr(panel.check(model))
    assert as_reported(panel.select([0]), model).unseen is None


def test_a_lag_that_was_derived_from_reports_is_unseen_from_the_first_row():
    with pytest.warns(DataWarning, match="only as the next row's lag"):
        panel = read(model_of(S.LaggedAction()))
    assert as_reported(panel, model_of(S.LaggedAction(), misreport=MATRIX)).unseen[:, 0].all()


def test_a_stock_built_from_reports_may_leave_the_listed_states():
    variables = S.Period("age", 0, 3), S.Stock("v", 4, {"work": 1})
    options = {"available": lambda x, a: a["home"] + (x.age > 0) > 0, "misreport": MATRIX}
    model = model_of(*variables, reachable_from={"age": 0, "v": 0}, **options)
    # Nobody works at 0, so the stock at 1 is known.
    assert read(model, age=range(4), v=[0, 1, 1, 2]).unseen[:, 1].tolist() == [0, 0, 1, 1]


def test_reports_may_be_impossible_actions_only_as_the_matrix_allows():
    never_false = [[1.0, 0.0], [0.3, 0.7]]
    available = {"available": lambda x, a: a["home"] + x.z > 0}
    for options, fault in ((available, "unavailable"), ({"terminal": ["work"]}, "goes on after")):
        assert read(model_of(**options, misreport=MATRIX)).n_rows == 4
        with pytest.raises(PanelError, match=fault):
            read(model_of(**options, misreport=never_false))


def test_simulated_reports_follow_the_matrix_and_the_states_the_truth():
    model, plain = model_of(S.LaggedAction(), misreport=MATRIX), model_of(S.LaggedAction())
    panel, truth = ddc.simulate(model, 2000, 10, seed=1), ddc.simulate(plain, 2000, 10, seed=1)
    assert torch.equal(panel.true_actions, truth.action) and truth.true_actions is None
    table = pd.crosstab(truth.action[:, 0].numpy(), panel.action[:, 0].numpy(), normalize="index")
    assert np.allclose(table, MATRIX, atol=0.015)
    assert torch.equal(panel.unseen[:, 0], panel.time > 0) and not panel.unseen[:, 1:].any()
    assert torch.equal(panel.state[panel.first_rows], truth.state[truth.first_rows])
    again = ddc.Panel.from_frame(panel.to_frame(model), **ROLES, model=model)
    assert not panel_differences(panel, again)
    assert torch.equal(panel.select([1]).true_actions, truth.action[10:20])


def surveyed(model, step=1, share=0.2, **options):
    """Return a simulated panel with only every `step`-th period, and a share of its cells empty."""
    frame, rng = ddc.simulate(model, 300, 8, seed=2).to_frame(model), np.random.default_rng(3)
    frame = frame[frame.time % step == 0].assign(
        time=lambda f: f.time + 2000, w=lambda f: 1 + f.unit
    )
    for name in frame.columns.intersection(["lag", "z", "action"]):
        frame[name] = frame[name].mask(rng.random(len(frame)) < share)
    return ddc.Panel.from_frame(frame, **ROLES, model=model, missing="integrate", **options)


@pytest.mark.parametrize("step", [1, 2])
def test_a_simulation_copies_a_panels_holes(step):
    like = surveyed(model := model_of(S.LaggedAction()), step)
    panel, whole = (
        ddc.simulate(model, 300, 8, seed=5, like=like),
        ddc.simulate(model, 300, 8, seed=5),
    )
    assert torch.equal(panel.time, like.time) and torch.equal(panel.unseen, like.unseen)
    assert panel.missing == "integrate"
    rows = 8 * like.unit + like.time - like.time[like.first_rows][like.unit]
    shown, truth = (each.iloc[:, 2:] for each in (panel.to_frame(model), whole.to_frame(model)))
    assert ((shown == truth.iloc[rows].set_axis(shown.index)) | shown.isna()).all(axis=None)
    assert int(ddc.simulate(model, 300, 3, like=like).unit.bincount().max()) <= 3
    with pytest.raises(OptionError, match="like is a panel of 300 units"):
        ddc.simulate(model, 5, 8, like=like)


@pytest.mark.parametrize("initial_state", ["stationary", "conditional"])
def test_resimulated_panels_keep_holes_weights_and_first_whole_states(initial_state):
    panel = surveyed(model := model_of(S.LaggedAction()), 2, weight="w")
    drawn = resimulate(ddc.solve(model), panel, initial_state, np.random.default_rng(0))
    known = torch.from_numpy(panel.first_known_rows)
    kept = (known >= 0)[panel.unit] & (torch.arange(panel.n_rows) >= known[panel.unit])
    kept |= initial_state == "stationary"
    assert torch.equal(drawn.unseen, panel.unseen[kept]) and torch.equal(
        drawn.time, panel.time[kept]
    )
    assert torch.equal(drawn.weight[drawn.unit], panel.weight[panel.unit][kept])
    if initial_state == "conditional":
        assert torch.equal(drawn.state[drawn.first_rows], panel.state[known[known >= 0]])
    assert not torch.equal(drawn.action, panel.action[kept])


def test_a_unit_that_ended_in_the_data_goes_on_in_the_surveys_waves():
    options = {"terminal": ["work"], "theta": [-2.0, 0.5], "reachable_from": {"z": 0}}
    panel = surveyed(model := model_of(**options), 2, 0.0)
    drawn = resimulate(ddc.solve(model), panel, "conditional", np.random.default_rng(0))
    ended = (panel.action[panel.first_rows, 0] == 1).numpy()
    assert set(drawn.time.tolist()) == {2000, 2002, 2004, 2006}
    assert ended.any() and (drawn.unit.bincount().numpy()[ended] == 4).any()


def test_correlated_types_read_the_first_whole_state():
    model = model_of(S.LaggedAction(), n_types=2, theta=None)
    columns = {"unit": [0, 0, 1, 2], "time": [0, 1, 0, 0], "z": [N, 1, 0, N], "lag": [0, 1, 0, 0]}
    panel = read(model, "integrate", **columns)
    sized = model.for_panel(panel, "correlated")
    assert covariate_matrix(sized, panel)[:, 1].tolist() == [1.0, 0.0, 0.5]


def test_choice_sets_are_resimulated_only_along_whole_exogenous_paths():
    model, rng = model_of(S.LaggedAction()), np.random.default_rng(0)
    frame = ddc.simulate(model, 50, 4).to_frame(model).assign(open=1)
    options = {"model": model, "missing": "integrate", "choice_set": {"work": "open"}}
    last = frame.assign(action=frame.action.mask(frame.time == 3))
    panel = ddc.Panel.from_frame(last, **ROLES, **options)
    drawn = resimulate(ddc.solve(model), panel, "conditional", rng)
    assert torch.equal(drawn.unseen, panel.unseen) and drawn.check(model).ok
    gaps = ddc.Panel.from_frame(frame[frame.time != 1], **ROLES, **options)
    with pytest.raises(OptionError, match="no gaps that are summed over"):
        resimulate(ddc.solve(model), gaps, "conditional", rng)


def test_incomplete_first_states_are_resimulated_from_whole_ones_that_agree():
    model = model_of(S.LaggedAction(), n_types=2, theta=[[-1.0, 1.0], [1.0, 1.0]])
    columns = {"unit": [0, 0, 1, 2], "time": [0, 1, 0, 0], "z": [1, 1, 1, 0], "lag": [N, 1, 1, 0]}
    panel = read(model, "integrate", **columns)
    first = _with_whole_starts(panel, model, np.random.default_rng(0))
    assert first.state.tolist() == panel.state[[2, 2, 3]].tolist()
    drawn = resimulate(ddc.solve(model), panel, "conditional", np.random.default_rng(0))
    assert torch.equal(drawn.unseen, panel.unseen)
