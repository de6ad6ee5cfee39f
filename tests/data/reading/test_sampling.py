"""Weights and clusters: read for each unit, and kept by all that takes some of the rows."""

import dataclasses
import pickle

import numpy as np
import pandas as pd
import pytest

import ddc_torch as ddc
from ddc_torch.errors import DataWarning, OptionError, PanelError

ROLES = {"unit": "id", "time": "t", "state": "x", "action": "a"}
BOTH = {"weight": "w", "cluster": "town"}
pytestmark = pytest.mark.filterwarnings("error::ddc_torch.errors.DataWarning")


@pytest.fixture
def frame():
    """Four units out of order, of which the last has one row."""
    return pd.DataFrame(
        {
            "id": [30, 10, 20, 30, 10, 20, 40],
            "t": [2, 2, 1, 1, 1, 2, 1],
            "x": 0,
            "a": [0, 1, 1, 0, 0, 0, 1],
            "w": [3.0, 0.5, 2.0, 3.0, 0.5, 2.0, 7.0],
            "town": ["York", "York ", "Leeds", "York", "York", "Leeds", "Bath"],
        }
    )


def test_each_unit_has_its_weight_as_given_and_its_cluster(frame):
    panel = ddc.Panel.from_frame(frame, **ROLES, weight="W", cluster="town")
    assert panel.weight.tolist() == [0.5, 2, 3, 7]
    assert (panel.cluster.tolist(), panel.n_clusters) == ([2, 1, 2, 0], 3)
    assert (panel.columns["weight"], panel.columns["cluster"]) == ("w", "town")
    assert repr(panel) == "Panel(4 units, 7 rows, weighted, 3 clusters)"
    assert pickle.loads(pickle.dumps(panel)).weight.tolist() == [0.5, 2, 3, 7]


def test_columns_that_are_not_named_are_not_read(frame):
    panel = ddc.Panel.from_frame(frame.assign(weight=2.0, cluster=1), **ROLES)
    assert (panel.weight, panel.cluster, panel.outcomes, panel.n_clusters) == (None, None, {}, 4)
    assert list(panel.to_frame()) == ["unit", "time", "state", "action"]


def test_a_selection_numbers_its_clusters_anew(frame):
    chosen = ddc.Panel.from_frame(frame, **ROLES, **BOTH).select([2, 1, 2, 0])
    assert chosen.weight.tolist() == [3, 2, 3, 0.5]
    assert chosen.cluster.tolist() == [1, 0, 1, 1]
    assert chosen.select([1]).n_clusters == 1


def test_a_unit_that_serves_only_as_a_lag_takes_its_cluster_with_it(frame):
    model = ddc.Model([ddc.states.LaggedAction()], 2, {"c": lambda x, a: a["1"]}, beta=0.9)
    with pytest.warns(DataWarning, match="serves only"):
        panel = ddc.Panel.from_frame(frame, **ROLES | {"state": None}, **BOTH, model=model)
    assert (panel.weight.tolist(), panel.cluster.tolist()) == ([0.5, 2, 3], [1, 0, 1])


def test_to_frame_writes_them_beside_a_covariate_of_that_name(frame):
    panel = ddc.Panel.from_frame(frame.assign(weight=80), **ROLES, **BOTH, covariates="weight")
    written = panel.to_frame()
    assert written["weight"].eq(80).all()
    roles = {role: role for role in ROLES}
    again = ddc.Panel.from_frame(written, **roles, weight="unit_weight", cluster="cluster")
    assert again.weight.equal(panel.weight)
    assert again.cluster.equal(panel.cluster)


def test_a_file_with_decimal_commas(frame, tmp_path):
    frame.to_csv(tmp_path / "panel.csv", sep=";", decimal=",", index=False)
    panel = ddc.Panel.from_file(tmp_path / "panel.csv", **ROLES, **BOTH)
    assert (panel.weight.tolist(), panel.cluster.tolist()) == ([0.5, 2, 3, 7], [2, 1, 2, 0])


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("w", None, "missing in row 3 .id 30., but needs a weight"),
        ("w", " ", "needs a weight"),
        ("w", 0, "must be positive.*drop these units"),
        ("w", -1, "cannot be negative"),
        ("w", np.inf, "not finite"),
        ("w", "heavy", "'heavy' in row 3 .id 30., which is not a number"),
        ("w", 3.5, "3.5 in row 3 .id 30., but 3.0 in row 0, so it varies within a unit"),
        ("town", None, "needs a cluster"),
        ("town", "Bath", "'Bath' in row 3 .id 30., but 'York' in row 0"),
    ],
)
def test_a_bad_cell_is_named(frame, column, value, message):
    frame[column] = [value if row == 3 else cell for row, cell in enumerate(frame[column])]
    with pytest.raises(PanelError, match=message):
        ddc.Panel.from_frame(frame, **ROLES, **BOTH)


def test_bad_arguments(frame):
    with pytest.raises(PanelError, match="single cluster"):
        ddc.Panel.from_frame(frame, **ROLES, cluster="x")
    with pytest.raises(PanelError, match="no column 'mass'"):
        ddc.Panel.from_frame(frame, **ROLES, weight="mass")
    for options in ({"weight": frame["w"]}, {"weight": True}, {"cluster": ["town", "t"]}):
        with pytest.raises(OptionError, match="give that column's name"):
            ddc.Panel.from_frame(frame, **ROLES, **options)


def test_likely_slips_draw_a_warning(frame):
    with pytest.warns(DataWarning, match="'w' is 9999"):
        ddc.Panel.from_frame(frame.replace({"w": {7: 9999}}), **ROLES, **BOTH)
    with pytest.warns(DataWarning, match="two clusters"):
        ddc.Panel.from_frame(frame.replace({"town": {"Bath": "york"}}), **ROLES, **BOTH)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"weight": [1, 2]}, "has 4 unit"),
        ({"weight": [1, 2, 0, 1]}, "weight is 0 for id 30"),
        ({"cluster": [0, 2, 2, 0]}, "none left out"),
        ({"cluster": list("abab")}, "does not hold numbers"),
        ({"outcomes": {"y": [1.0] * 4}}, "has 7 row"),
        ({"outcomes": {"y": [np.inf] * 7}}, "infinite"),
    ],
)
def test_fields_that_are_set_directly_are_checked(frame, fields, message):
    with pytest.raises(PanelError, match=message):
        dataclasses.replace(ddc.Panel.from_frame(frame, **ROLES), **fields)
