"""Columns of outcomes follow their rows, and are NaN where they are missing."""

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_array_equal

import ddc_torch as ddc
from ddc_torch.errors import DataWarning, OptionError, PanelError

ROLES = {"unit": "id", "time": "t", "state": "x", "action": "a"}
SORTED = [np.nan, -1.5, 0, 12]
pytestmark = pytest.mark.filterwarnings("error::ddc_torch.errors.DataWarning")


def rows(wage=(12, -1.5, 0, None)):
    columns = {"id": [2, 1, 2, 1], "t": [2, 2, 1, 1], "x": 0, "a": [1, 0, 0, 1]}
    return pd.DataFrame(columns | {"Wage": list(wage)})


@pytest.fixture
def model():
    outcomes = {"wage": lambda theta, x, a: torch.distributions.Normal(theta.c, 1.0)}
    features = {"c": lambda x, a: a["1"]}
    return ddc.Model([ddc.states.LaggedAction()], 2, features, beta=0.9, outcomes=outcomes)


@pytest.mark.parametrize(
    "frame",
    [
        rows(),
        rows().convert_dtypes(),
        rows().convert_dtypes(dtype_backend="pyarrow"),
        rows().astype({"Wage": "category"}),
        rows(["12", " -1.5", "0", " "]),
    ],
)
def test_any_type_of_column(frame):
    panel = ddc.Panel.from_frame(frame, **ROLES, outcomes="wage")
    assert_array_equal(panel.outcomes["wage"].numpy(), np.array(SORTED), strict=True)
    assert_array_equal(panel.select([1, 0]).outcomes["wage"], [0, 12, np.nan, -1.5])
    assert_array_equal(panel.to_frame()["wage"], SORTED)


@pytest.mark.parametrize("mark", ["", "NA", "."])
@pytest.mark.parametrize("dialect", [{}, {"sep": ";", "decimal": ","}])
def test_missing_in_a_file(mark, dialect, tmp_path):
    rows().to_csv(tmp_path / "panel.csv", index=False, na_rep=mark, **dialect)
    panel = ddc.Panel.from_file(tmp_path / "panel.csv", **ROLES, outcomes=["wage"])
    assert_array_equal(panel.outcomes["wage"], SORTED)


def test_a_models_outcomes_are_always_read(model):
    with pytest.warns(DataWarning, match="serves only"):
        panel = ddc.Panel.from_frame(
            rows(), **ROLES | {"state": None}, model=model, outcomes=["WAGE", "t"]
        )
    found = {name: values.tolist() for name, values in panel.outcomes.items()}
    assert found == {"wage": [-1.5, 12], "t": [2, 2]}
    with pytest.raises(PanelError, match="has the outcome 'wage', but there is no column"):
        ddc.Panel.from_frame(rows().drop(columns="Wage"), **ROLES, model=model)


@pytest.mark.parametrize("empty", [None, np.nan, ""])
def test_units_that_never_have_the_outcome_can_be_read(empty):
    panel = ddc.Panel.from_frame(rows([empty] * 4), **ROLES, outcomes=["wage"])
    assert panel.outcomes["wage"].isnan().all()


def test_bad_outcomes():
    for cell, message in (("high", "'high' in row 2 .id 2., which is not a"), (np.inf, "finite")):
        with pytest.raises(PanelError, match=message):
            ddc.Panel.from_frame(rows([1, None, cell, 2]), **ROLES, outcomes=["wage"])
    with pytest.raises(OptionError, match="List the columns"):
        ddc.Panel.from_frame(rows(), **ROLES, outcomes={"pay": "wage"})
    with pytest.warns(DataWarning, match="is -99 in 1 row.*leave it empty"):
        ddc.Panel.from_frame(rows([10, None, -99, 12]), **ROLES, outcomes=["wage"])
