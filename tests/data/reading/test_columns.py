import datetime as dt

import numpy as np
import pandas as pd
import pytest

from ddc_torch.data.reading import columns
from ddc_torch.data.reading.ids import unit_codes
from ddc_torch.data.reading.times import periods
from ddc_torch.errors import DataWarning, PanelError


def column(values, **options):
    return pd.Series(values, name="x", index=range(10, 10 + len(values)), **options)


def test_find_column_prefers_the_exact_name():
    frame = pd.DataFrame([[1, 2, 3, 4]], columns=["a", "A", " State ", "Bus Id"])
    assert [columns.find_column(frame, n).item() for n in ("A", "state", "bus_id")] == [2, 3, 4]
    with pytest.raises(PanelError, match="fits 2 columns: 'a', 'A'"):
        columns.find_column(frame, "a ")
    with pytest.raises(PanelError, match=r"no column 'b'.*' State '"):
        columns.find_column(frame, "b")


@pytest.mark.parametrize(
    ("bad", "shown"),
    [(None, "missing"), (" ", "' '"), (np.inf, "inf"), ("1,5", "'1,5'"), ([1], r"\[1\]")],
)
def test_errors_name_column_value_row_and_count(bad, shown):
    with pytest.raises(PanelError, match=rf"column 'x' is {shown} in row 11, .*\(2 such rows\)"):
        columns.numbers(column([1, bad, 2, bad]))


def test_numbers_and_integers():
    assert columns.numbers(column([" 1.5", 2, True, "-1e2"])).tolist() == [1.5, 2, 1, -100]
    assert columns.integers(column([1.0, 0.0], dtype="Float64")).tolist() == [1, 0]
    assert columns.integers(column([2**60 + 1])).tolist() == [2**60 + 1]
    for bad in (1.5, 1e300, pd.Timestamp("2020"), "4²"):
        with pytest.raises(PanelError):
            columns.integers(column([bad]))


@pytest.mark.parametrize(
    "values",
    [
        [1, 0],
        [1.0, 0.0],
        [True, False],
        ["Yes", "no"],
        [" REPLACE", "Keep "],
        pd.Categorical(["replace", "keep"], categories=["replace", "other", "keep"]),
    ],
)
def test_codes(values):
    assert columns.codes(column(values), ["keep", "replace"]).tolist() == [1, 0]


def test_labels_that_look_like_numbers():
    labels = ["1", "2", "3"]
    assert columns.codes(column([1, 3]), labels).tolist() == [0, 2]
    assert columns.codes(column([0, 2]), labels).tolist() == [0, 2]
    assert columns.codes(column(["1", "2"]), labels).tolist() == [0, 1]
    for values in ([1, 2], [0, 3]):
        with pytest.raises(PanelError, match="position"):
            columns.codes(column(values), labels)
    with pytest.raises(PanelError, match="subtract 1"):
        columns.codes(column([1, 2]), ["keep", "replace"])


@pytest.mark.parametrize(
    "ids",
    [
        [30, 4, 100],
        ["b", "007", "7"],
        ["a", 2, 1.5],
        [(1, "a"), (1, 2), (0, "z")],
        [dt.date(2020, 1, d) for d in (3, 1, 2)],
    ],
)
@pytest.mark.parametrize("dtype", [None, "category"])
def test_unit_codes_ignore_row_order(ids, dtype):
    forward, index = unit_codes(column(ids * 2, dtype=dtype))
    backward, _ = unit_codes(column(ids[::-1] * 2, dtype=dtype))
    assert list(index[forward]) == ids * 2
    assert forward.tolist() == backward[::-1].tolist()


@pytest.mark.parametrize("ids", [[1, None], ["a", ""], [1, "1"], [1e17, 1.0], [(1, None)]])
def test_bad_ids(ids):
    with pytest.raises(PanelError, match="column 'x'"):
        unit_codes(column(ids))


@pytest.mark.parametrize("freq", ["YS", "YE-JUN", "QS", "QE", "MS", "ME", "BME", "BMS", "W", "D"])
@pytest.mark.parametrize("form", [None, "%Y-%m-%d", "%d%b%Y", "%Y-%m-%dT%H:%M:%S+01:00"])
def test_dates_count_periods_and_keep_gaps(freq, form):
    kept = [5, 0, 1, 2, 4, 13, 14]
    stamps = pd.date_range("2019-12-25", periods=15, freq=freq)[kept]
    found = periods(column(stamps.strftime(form) if form else stamps))
    assert (found - found.min()).tolist() == kept


@pytest.mark.parametrize(
    "values",
    [
        [2010, 2011, 2013],
        ["2023q4", "2024 Q1", "Q3 2024"],
        ["2023m12", "2024m1", "2024m3"],
        ["2023w52", "2024w1", "2024w3"],
        ["2020-W53", "2021-W01", "2021-W03"],
        ["2023-12-24", "2024-01-01", "2024-01-15"],
        ["31/12/2023", "01/01/2024", "03/01/2024"],
        ["2024-01-30", "2024-02-29", "2024-04-30"],
        pd.PeriodIndex(["2023-12", "2024-01", "2024-03"], freq="M"),
        pd.DatetimeIndex(["2024-03-30", "2024-03-31", "2024-04-02"], tz="Europe/London"),
    ],
)
def test_period_spellings(values):
    assert np.diff(periods(column(values))).tolist() == [1, 2]


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (["01/02/2024", "01/03/2024"], "day or the month first.*date_format"),
        (["2024-01-01", "soon"], "'soon' in row 11"),
        (["2024-01-01 10:00", "2024-01-01 11:00"], "shorter than a day"),
        (["2024-01-05", "2024-02-17", "2024-03-11"], "to_period"),
    ],
)
def test_unclear_periods_are_refused(values, message):
    with pytest.raises(PanelError, match=message):
        periods(column(values))


def test_dates_packed_into_integers_draw_a_warning():
    with pytest.warns(DataWarning, match="202312"):
        assert periods(column([202312, 202401])).tolist() == [202312, 202401]
