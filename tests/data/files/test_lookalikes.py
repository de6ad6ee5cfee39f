"""Labels that are numbers, and ids that look like numbers."""

import pandas as pd
import pytest

import ddc_torch as ddc

pytestmark = pytest.mark.filterwarnings("error")
ROLES = {"unit": "shop", "time": "week", "state": "stock", "action": "order"}


def shops(**columns):
    return pd.DataFrame({"shop": [1, 2, 3], "week": 1, "stock": 0, "order": [0, 1, 0]} | columns)


@pytest.mark.parametrize(
    ("labels", "covariates"),
    [
        (["12", "140.5", "9"], {"area": [9, 12, 140.5]}),
        (["a", "b", "c"], {"area=a": [0, 1, 0], "area=b": [0, 0, 1], "area=c": [1, 0, 0]}),
    ],
)
def test_an_encoded_covariate(tmp_path, labels, covariates):
    value_labels = {"area": dict(enumerate(labels, 1))}
    shops(area=[3, 1, 2]).to_stata(tmp_path / "a.dta", write_index=False, value_labels=value_labels)
    panel = ddc.Panel.from_file(tmp_path / "a.dta", **ROLES, covariates=["area"])
    assert {name: values.tolist() for name, values in panel.covariates.items()} == covariates


def test_numbers_that_the_user_made_categories_stay_categories():
    frame = shops(area=pd.Categorical([30, 10, 20]))
    assert len(ddc.Panel.from_frame(frame, **ROLES, covariates=["area"]).covariates) == 3


@pytest.mark.parametrize("weeks", [1, 150])
@pytest.mark.parametrize(
    "ids", [("3E3", "30E2", "8"), ("3E3", "3000", "8"), ("41E7", "5", "8"), ("1E400", "2E400", "8")]
)
def test_ids_with_an_e_stay_as_they_are_written(tmp_path, ids, weeks):
    lines = [f"{shop},{week},0,1\n" for shop in ids for week in range(weeks)]
    (tmp_path / "a.csv").write_text("shop,week,stock,order\n" + "".join(lines))
    assert set(ddc.Panel.from_file(tmp_path / "a.csv", **ROLES).unit_ids) == set(ids)


@pytest.mark.parametrize(
    "cells", [("2e3", "150", "7"), ("2e+03", "2000", "7"), ("2.0E3", "1", "7")]
)
def test_numbers_with_an_exponent_are_numbers(tmp_path, cells):
    shops(sales=cells).to_csv(tmp_path / "a.csv", index=False)
    assert ddc.read_table(tmp_path / "a.csv").sales.tolist() == [*map(float, cells)]


def test_ids_with_a_small_e_that_merge_are_refused(tmp_path):
    (tmp_path / "a.csv").write_text("shop,week,stock,order\n3e3,1,0,1\n30e2,2,0,1\n8,1,0,0\n")
    with pytest.raises(ddc.errors.PanelError, match="text='shop'"):
        ddc.Panel.from_file(tmp_path / "a.csv", **ROLES)
    assert ddc.Panel.from_file(tmp_path / "a.csv", **ROLES, text="shop").n_units == 3
