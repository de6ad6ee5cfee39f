"""Columns become a model's states, and states become columns."""

import numpy as np
import pandas as pd
import pytest
import torch
from cases import club_stores

import ddc_torch as ddc
from ddc_torch.errors import DataWarning, OptionError, PanelError
from ddc_torch.parts.states import AR1, Counter, LaggedAction, Markov, Trait

EVEN = np.full((3, 3), 1 / 3)
pytestmark = pytest.mark.filterwarnings("error::ddc_torch.errors.DataWarning")


def shop(*states, **options):
    return ddc.Model(states, ["wait", "buy"], {"c": lambda x, a: a["buy"]}, beta=0.9, **options)


def read(model, frame, **options):
    frame = pd.DataFrame(frame)
    frame = frame.assign(i=frame.get("i", 7), t=frame.get("t", range(len(frame))))
    return ddc.Panel.from_frame(frame, unit="i", time="t", action="a", model=model, **options)


def test_named_columns_in_any_order_give_the_numbered_states():
    model = shop(
        Markov("p", EVEN, [2.5, 0.1, 1.0]), Trait("area", ["Rural", "Town"]), LaggedAction()
    )
    frame = {
        "i": ["b", "a", "a"],
        "t": [1, 2, 1],
        "a": [" BUY", "wait", "Buy"],
        "Lag ": [0, 1, 0],
        "cost": np.float32([0.1, 1.0, 2.5]),
        "area": ["rural", "town", "town "],
    }
    panel = read(model, frame, state={"p": "cost"})
    assert panel.state.tolist() == [0 + 0 + 1, 6 + 4 + 1, 0 + 2 + 0]
    assert panel.action[:, 0].tolist() == [1, 0, 1] and list(panel.row_labels) == [2, 1, 0]
    assert panel.grid == model.space.signature


def test_a_lag_is_derived_and_the_rows_spent_on_it_are_counted():
    model = shop(LaggedAction(), Markov("p", EVEN), type_covariates=["w"])
    frame = {
        "i": [1, 2, 2, 2, 2, 2, 3, 3],
        "t": [5, 1, 2, 4, 5, 6, 7, 8],
        "a": [1, 1, 0, 0, 1, 1, 0, 1],
        "p": [0, None, 1, 0, 2, 0, 0, 1],
        "w": [10, 20, 20, 20, 20, 20, 30, 30],
    }
    with pytest.warns(DataWarning) as caught:
        panel = read(model, frame)
    assert "3 at a unit's start and 1 after a gap" in str(caught[0].message)
    assert "1 unit(s) with no row" in str(caught[0].message)
    assert panel.state.tolist() == [3 + 1, 0 + 2, 3 + 0, 0 + 1]
    assert (list(panel.unit_ids), panel.unit.tolist()) == ([2, 3], [0, 0, 0, 1])
    assert panel.covariates["w"].tolist() == [20, 30]
    first = panel.check(model).findings[0]
    assert (first.kind, first.count, first.first) == ("lag only", 4, "row 0 (i 1)")
    with pytest.warns(DataWarning):
        forced = read(model, frame | {"lag": 0}, state={"lag": None})
    assert torch.equal(forced.state, panel.state)


def test_values_between_grid_points_are_kept_refused_or_snapped():
    frame = {"a": [0, 1, 1], "p": [0.9, 2.0, 3.2]}
    smooth, coarse = (shop(Markov("p", EVEN, [1, 2, 4], interpolate=i)) for i in (True, False))
    panel = read(smooth, frame)
    assert panel.state.tolist() == [0, 1, 2] and panel.exact["p"].tolist() == frame["p"]
    with pytest.raises(PanelError, match=r"0.9 in row 0 \(i 7; 2 such.*interpolate.*snap=\['p'\]"):
        read(coarse, frame)
    for model, snap in ((smooth, ["p"]), (coarse, True)):
        with pytest.warns(DataWarning, match="2 such rows.*nearest"):
            panel = read(model, frame, snap=snap)
        assert panel.state.tolist() == [0, 1, 2] and not panel.exact


@pytest.mark.parametrize(
    "model",
    [
        ddc.models.EntryExit(n_grid=2, finite_dependence=False),
        ddc.models.EntryGame(n_firms=2),
        shop(Counter("age", 4, "buy"), AR1("p", 0.5, interpolate=True), Trait("k", ["x", "y"])),
    ],
)
def test_a_frame_goes_through_a_file_and_back(model, tmp_path):
    panel = ddc.simulate(model, 20, 5, first_states=np.arange(20))
    frame = panel.to_frame(model)
    frame.sample(frac=1, random_state=0).to_csv(tmp_path / "f.csv", sep=";", decimal=",")
    action = [name for name in frame if name.startswith("action")]
    back = ddc.Panel.from_file(
        tmp_path / "f.csv", unit="unit", time="time", action=action, model=model
    )
    assert torch.equal(back.state, panel.state) and torch.equal(back.action, panel.action)
    assert not back.exact and set(frame[action[0]]) == set(model.actions)


def test_the_club_file_by_names(data_dir):
    model, numbered = club_stores(data_dir)
    panel = ddc.Panel.from_file(
        data_dir / "club_stores" / "clubstore_county.csv",
        unit="market",
        time="year",
        state={"lag": ["lactive1", "lactive2", "lactive3"], "size": "pop"},
        action=["active1", "active2", "active3"],
        model=model,
    )
    assert torch.equal(panel.state, numbered.state) and torch.equal(panel.action, numbered.action)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({}, PanelError, r"variable 'p', but there is no column 'p'.*state=\{'p'"),
        ({"state": {"q": "x"}}, OptionError, "no state variable 'q'"),
        ({"state": {"p": ["x", "x"]}}, OptionError, "2 column"),
        ({"state": ["x"]}, OptionError, "which column"),
        ({"state": "x"}, OptionError, "values of 'p', or state numbers"),
        ({"state": {"p": "x"}, "snap": "x"}, OptionError, "no state variable 'x'"),
    ],
)
def test_unclear_columns_are_refused(options, error, message):
    with pytest.raises(error, match=message):
        read(shop(Markov("p", EVEN, [1, 2, 3])), {"a": [0, 1], "x": [1, 2]}, **options)


def test_names_need_a_model_and_a_lag_needs_consecutive_periods():
    with pytest.raises(OptionError, match="Pass model="):
        read(None, {"a": [0, 1], "x": [1, 2]}, state={"p": "x"})
    with pytest.raises(PanelError, match="cannot be derived"):
        read(shop(LaggedAction()), {"a": [0, 1], "t": [2000, 2005]})


def test_ids_that_differ_in_spaces_are_one_unit_and_in_case_two():
    model, frame = shop(Markov("p", EVEN)), {"a": [0, 1, 1], "p": 0}
    panel = read(model, frame | {"i": ["Le\u00a0Caf\u00e9", " Le Caf\u00e9", "Le  Cafe\u0301"]})
    assert panel.n_units == 1
    with pytest.warns(DataWarning, match="count as two units"):
        assert read(model, frame | {"i": ["ab", "ab", "AB"]}).n_units == 2
