"""Reading panels with empty cells, and writing them back."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch

import ddc_torch as ddc
from ddc_torch import states as S
from ddc_torch.data.validation.rows import panel_differences
from ddc_torch.errors import DataWarning, OptionError, PanelError
from ddc_torch.runs.folder.identity import _panel_content

N = None
ACTIONS = ["home", "work"]
FEATURES = {"c": lambda x, a: a["work"]}
CHAIN = [[0.7, 0.3, 0.0], [0.2, 0.6, 0.2], [0.0, 0.3, 0.7]]


def model_of(*variables, **options):
    return ddc.Model(
        list(variables), options.pop("actions", ACTIONS), FEATURES, beta=0.9, **options
    )


def lagged(**options):
    return model_of(S.LaggedAction(), S.Markov("z", CHAIN), **options)


def career():
    variables = (
        S.Period("age", 20, 25),
        S.Stock("years", 6, {"work": 1}),
        S.Trait("sex", ["f", "m"]),
    )
    return model_of(*variables, reachable_from={"age": 20, "years": 0})


def read(model, columns, missing="integrate", **options):
    size = len(next(iter(columns.values())))
    frame = pd.DataFrame({"unit": 0, "time": range(size)} | columns)
    action = sorted(name for name in frame if name.startswith("action"))
    roles = {"unit": "unit", "time": "time", "action": action}
    return ddc.Panel.from_frame(frame, **roles, model=model, missing=missing, **options)


def shown(panel, model, name):
    return [None if pd.isna(value) else value for value in panel.to_frame(model)[name]]


def round_trips(panel, model, **options):
    again = read(model, dict(panel.to_frame(model)), panel.missing, **options)
    return not panel_differences(panel, again)


def test_empty_rows_are_gaps_and_empty_cells_are_unseen():
    model = model_of(S.Markov("z", CHAIN))
    columns = {"z": [N, 0, N, N, 2, 1, N], "action": [N, "work", "home", N, N, "home", " "]}
    panel = read(model, columns)
    assert panel.time.tolist() == panel.row_labels.tolist() == [1, 2, 4, 5]
    assert panel.unseen.int().tolist() == [[0, 0], [1, 0], [0, 1], [0, 0]]
    assert repr(panel).endswith("4 rows, 1 unseen action, 1 incomplete state, 1 missing period)")
    report = panel.check(model)
    assert [(f.code, f.count, f.category) for f in report.findings] == [
        ("gap", 1, None),
        ("unseen", 1, None),
        ("unseen", 1, None),
    ]
    assert "sums over the missing periods" in repr(report) and round_trips(panel, model)
    assert not panel_differences(pickle.loads(pickle.dumps(panel)), panel)


def test_a_complete_panel_has_no_marks():
    model, columns = lagged(), {"lag": [0, 1, 0], "z": [0, 1, 1], "action": [1, 0, 1]}
    panel, plain = read(model, columns), read(model, columns, None)
    assert panel.unseen is None and torch.equal(panel.state, plain.state)
    assert _panel_content(panel)[0] != _panel_content(plain)[0]


def test_a_lag_and_the_action_before_fill_each_other_in():
    columns = {"lag": [N, N, "home", N, N], "z": [0, 1, 1, 1, 2], "action": [1, N, N, 0, 1]}
    panel = read(model := lagged(), columns)
    assert shown(panel, model, "lag") == [N, "work", "home", N, "home"]
    assert shown(panel, model, "action") == ["work", "home", N, "home", "work"]
    assert round_trips(panel, model)


@pytest.mark.parametrize(
    "time", [[2000, 2002, 2004], pd.to_datetime(["2000-06-30", "2002-06-30", "2004-06-30"])]
)
@pytest.mark.parametrize("lag", [{}, {"lag": [N] * 3}])
def test_a_biennial_panel_needs_no_column_for_the_lag(time, lag):
    columns = {"time": time, "z": [0, 2, 1], "action": [1, 0, 1]} | lag
    panel = read(lagged(), columns)
    assert panel.time.diff().tolist() == [2, 2] and panel.first_known_rows.tolist() == [-1]
    assert panel.unseen.int().tolist() == [[1, 0, 0]] * 3
    if not lag:
        with pytest.raises(PanelError, match='missing="integrate" to sum'):
            read(lagged(), columns, None)


def test_ages_traits_and_what_is_constant_come_from_a_units_other_rows():
    columns = {
        "unit": [7, 7, 7, 7, 3, 3],
        "time": [0, 1, 3, 4, 0, 1],
        "age": [21, N, N, N, N, 24],
        "sex": pd.Categorical(["m", N, N, N, N, N]),
        "years": [N, 1, N, 3, 2, 2],
        "action": [N, 1, 0, 1, 0, 1],
        "w": [0, 2.5, N, 2.5, 1, N],
        "town": [N, N, "a", N, "b", N],
        "iq": [1.5, N, N, N, N, 0.5],
    }
    options = {"weight": "w", "cluster": "town", "covariates": ["iq"]}
    panel = read(model := career(), columns, **options)
    assert shown(panel, model, "age") == [23, 24, 22, 24, 25]
    assert shown(panel, model, "sex") == [N, N, "m", "m", "m"]
    assert shown(panel, model, "years") == [2, 2, 1, N, 3]
    assert panel.weight.tolist() == [1, 2.5] and panel.covariates["iq"].tolist() == [0.5, 1.5]
    assert panel.cluster.tolist() == [1, 0]
    assert panel.select([1]).unseen.int().sum(0).tolist() == [0, 1, 0, 0]


def test_the_listed_states_settle_some_cells_and_refuse_others():
    columns = {"age": [20, 21, 22], "sex": "f", "years": [N, N, 1], "action": [1, 0, 0]}
    assert shown(read(model := career(), columns), model, "years") == [0, N, 1]
    with pytest.raises(PanelError, match=r"state is \(years=5\) in row 0"):
        variables = S.Period("age", 20, 22), S.Stock("years", 6, {"work": 1})
        short = model_of(*variables, reachable_from={"age": 20, "years": 0})
        read(short, {"age": [N, 21], "unit": [0, 1], "years": [5, 1], "action": [0, 1]})


def test_an_age_must_keep_up_with_time_across_a_gap_that_is_summed_over():
    columns = {"time": [0, 2], "age": [20, 21], "sex": "f", "years": [0, 1], "action": [1, 0]}
    with pytest.raises(PanelError, match="'age' rises by 1 while 'time' rises by 2"):
        read(career(), columns)


def test_only_seen_moves_are_checked():
    model = model_of(S.Stock("years", 6, {"work": 1}), S.Markov("z", CHAIN))
    columns = {"years": [2, 3, N, 4, 4], "z": [2, N, 2, 2, N], "action": [N, 1, 0, 0, 1]}
    assert read(model, columns).check(model).ok
    with pytest.raises(PanelError, match="moves from 4 to 5 after 'home'"):
        read(model, columns | {"years": [2, 3, N, 4, 5]})


def test_placeholders_are_not_held_against_the_data():
    options = {"actions": ["quit", *ACTIONS], "terminal": ["quit"]}
    model = model_of(S.Markov("z", CHAIN), available=lambda x, a: a["home"] + x.z > 0, **options)
    columns = {"z": [N, 1, 1, 0, 0, 1], "action": ["work", N, N, N, "home", "quit"]}
    panel = read(model, columns | {"open": [1, N, 0, 1, 1, 1]}, choice_set={"quit": "open"})
    assert panel.offered[:, 0].tolist() == [True, True, False, True, True, True]
    # A state that leaves one action gives it.
    assert shown(panel, model, "action") == ["work", N, N, "home", "home", "quit"]
    with pytest.raises(PanelError, match="'open' is missing in row 0"):
        read(model, columns | {"open": [N, 1, 1, 1, 1, 1]}, choice_set={"quit": "open"})


def test_a_row_with_only_an_outcome_is_kept():
    columns = {"z": [0, N, 1], "action": [0, N, 1], "pay": [N, 2.0, N]}
    assert read(model_of(S.Markov("z", CHAIN)), columns, outcomes=["pay"]).n_rows == 3


def test_state_numbers_may_be_empty():
    panel = read(
        model := lagged(),
        {"state": [1, N, 2], "action": [1, N, 1]} | {"y": 0.0},
        state="state",
        outcomes=["y"],
    )
    assert shown(panel, model, "lag") == ["home", "work", "home"]
    assert shown(panel, model, "z") == [1, N, 2] and shown(panel, model, "action")[1] == "home"
    assert shown(panel, None, "state") == [1, N, 2]


@pytest.mark.parametrize(
    ("columns", "missing", "message"),
    [
        ({"z": [0, N, 1]}, None, 'missing in row 1.*missing="integrate"'),
        ({"action": [0, N, 1]}, "skip", 'missing in row 1.*missing="integrate"'),
        ({"z": [0, -99, 1]}, "integrate", "is -99 in row 1.*leave the cell empty"),
        ({"action": [0, 999, N]}, "integrate", "in row 1.*leave the cell empty"),
        ({"z": [N] * 3}, "integrate", "hidden=True"),
        ({"z": [N] * 3}, None, "hidden=True"),
        ({"action": [N] * 3}, "integrate", "'action' is missing in every row"),
        ({"action": [N] * 3, "z": [N] * 3}, "integrate", "no row has an action"),
    ],
)
def test_errors_say_how_to_mark_what_is_missing(columns, missing, message):
    with pytest.raises(PanelError, match=message):
        read(
            model_of(S.Markov("z", CHAIN)), {"z": [0, 1, 1], "action": [0, 1, 1]} | columns, missing
        )


def test_the_option_is_checked():
    with pytest.raises(OptionError, match='Give "integrate"'):
        read(lagged(), {"z": [0], "action": [0]}, "drop")
    with pytest.raises(OptionError, match="Pass model="):
        read(None, {"z": [0], "action": [0]}, state="z")


def test_a_value_off_every_grid_cannot_be_missing():
    model = model_of(S.Markov("z", CHAIN, interpolate=True))
    with pytest.raises(PanelError, match="Only values on a grid can be summed over"):
        read(model, {"z": [0.5, N, 1.0], "action": [0, 1, 1]})


def test_gaps_draw_a_warning_unless_the_user_has_said_what_they_are():
    columns = {"time": [0, 2], "lag": [0, 0], "z": [0, 1], "action": [0, 1]}
    with pytest.warns(DataWarning, match="If no period is missing"):
        read(lagged(n_types=2), columns, None)
    with pytest.warns(DataWarning, match='bias the estimate. Leave out missing="skip"'):
        read(lagged(n_types=2), columns, "skip")
    assert "both sides of a gap" in repr(read(lagged(), columns, "skip").check(lagged()))


def game():
    options = {"actions": [*ACTIONS, "quit"], "terminal": ["quit"], "n_players": 2}
    return lagged(**options)


FIRMS = {"z": [0, 1, 1, 1, 1], "action_2": [0, 1, 2, N, N]}


@pytest.mark.filterwarnings("ignore:.*never has action")
def test_gone_players_cells_are_no_holes():
    panel = read(model := game(), FIRMS | {"action_1": [1, N, 0, 0, N]})
    assert panel.unseen_actions.T.tolist() == [[0, 1, 0, 0, 1], [0] * 5]
    assert shown(panel, model, "active_2") == [1, 1, 1, 0, 0]
    assert shown(panel, model, "lag_1") == [N, "work", N, "home", "home"]
    assert panel.unseen_states.tolist() == [True, False, True, False, False]
    assert round_trips(panel, model)


@pytest.mark.filterwarnings("ignore:.*never has action")
def test_an_empty_action_that_may_mean_either_needs_a_column():
    columns, model = FIRMS | {"action_1": [1, 0, N, N, N]}, game()
    with pytest.raises(PanelError, match=r"row 3.*may be gone.*'active_1', 'active_2'"):
        read(model, columns)
    panel = read(model, columns | {"active_1": [1, N, N, N, 0], "active_2": [N] * 5})
    assert shown(panel, model, "active_1") == [1, 1, 1, N, 0]
    assert shown(panel, model, "active_2") == [1, 1, 1, 0, 0]
    assert panel.unseen_actions[:, 0].tolist() == [False, False, True, True, False]
    assert round_trips(panel, model)
    # Where no action is merely missing, a player without one has left in the gap.
    waves = {"time": [0, 2], "z": [0, 1], "action_1": [1, N], "action_2": [0, 1]}
    assert shown(read(model, waves), model, "active_1") == [1, 0]


def test_the_file_reader_takes_the_option(tmp_path):
    (path := tmp_path / "waves.csv").write_text("i,t,z,a\n1,0,0,work\n1,1,NA,home\n1,2,1,\n")
    roles = {"unit": "i", "time": "t", "action": "a", "model": model_of(S.Markov("z", CHAIN))}
    panel = ddc.Panel.from_file(path, **roles, missing="integrate")
    assert np.argwhere(panel.unseen.numpy()).tolist() == [[1, 0], [2, 1]]
