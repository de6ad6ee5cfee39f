"""Households' weights count as repeated households, and reach the panel with their clusters."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ddc_torch as ddc
from ddc_torch.data.purchases.raw import medians
from ddc_torch.demand.price_fit import fit_prices
from ddc_torch.errors import PanelError

BOTH = {"weight": "w", "cluster": "town"}
pytestmark = pytest.mark.filterwarnings("error::ddc_torch.errors.DataWarning")


@pytest.fixture
def frame(wide_frame):
    """With a display, and a brand that is at times off the shelf."""
    frame, rng = wide_frame(), np.random.default_rng(1)
    frame = frame.assign(w=1 + frame.id % 3, town=frame.id % 5, trip=frame.index % 12)
    frame = frame.assign(**{f"disp.{brand}": rng.integers(0, 2, 720) for brand in "abc"})
    frame.loc[(frame.choice != "c") & (rng.random(720) < 0.1), "price.c"] = np.nan
    return frame


def read(layout, frame, **options):
    if layout == "wide":
        return ddc.Purchases.from_wide(frame, attributes=["disp"], **options)
    rows = pd.wide_to_long(frame, ["price", "disp"], ["id", "trip"], "brand", ".", r"\w")
    rows = rows.reset_index()
    if layout == "long":
        return ddc.Purchases.from_long(rows, chosen="choice", attributes=["disp"], **options)
    rows["date"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(7 * rows.trip, "D")
    return ddc.Purchases.from_raw(rows[rows.brand == rows.choice], price="price", **options)


@pytest.mark.parametrize("layout", ["wide", "long", "raw"])
def test_whole_weights_are_repeated_households(frame, layout):
    copies = pd.concat(frame[frame.w > k].assign(id=lambda f, k=k: 3 * f.id + k) for k in range(3))
    weighted, repeated = read(layout, frame, **BOTH), read(layout, copies.reset_index(drop=True))
    assert_allclose(weighted.shares(), repeated.shares())
    assert weighted.repeat_rate == pytest.approx(repeated.repeat_rate)
    assert_allclose(weighted.prices, repeated.prices[repeated.household % 3 == 0])
    for kind in ("ar1", "var"):
        for name, expected in fit_prices(repeated, kind).items():
            assert_allclose(fit_prices(weighted, kind)[name], expected, atol=1e-12)
    (model, panel), (twin, _) = (ddc.demand.build(each, n_grid=2) for each in (weighted, repeated))
    assert model.names == twin.names
    for name in model.space.names:
        assert_allclose(model.space.axis(name).values, twin.space.axis(name).values)
    assert panel.weight.tolist() == [1, 2, 3] * 20
    assert panel.cluster.tolist() == [0, 1, 2, 3, 4] * 12
    assert (panel.column("weight"), panel.column("cluster")) == ("w", "town")


@pytest.mark.parametrize("layout", ["wide", "long", "raw"])
def test_frequencies_weigh_alike_and_reach_the_panel(frame, layout):
    counted, weighted = read(layout, frame, frequency="w"), read(layout, frame, weight="w")
    assert_allclose(counted.shares(), weighted.shares())
    assert_allclose(counted.prices, weighted.prices)
    assert fit_prices(counted, "ar1") == fit_prices(weighted, "ar1")
    panel = ddc.demand.build(counted.subset(range(30)), n_grid=2)[1]
    assert (panel.weight, panel.frequency.tolist()) == (None, [1, 2, 3] * 10)


def test_the_median_does_not_depend_on_the_weights_scale():
    values, groups = pd.Series([1.0, 2.0, 6.0]), pd.DataFrame({"group": [0, 0, 0]})
    for weight in ([1.0, 2.0, 3.0], [0.1, 0.2, 0.3]):
        assert medians(values, groups, np.array(weight)).tolist() == [4]


def test_they_follow_households_that_are_dropped_or_chosen(frame):
    purchases = read("wide", frame[(frame.town > 0) | (frame.trip == 0)], **BOTH)
    kept = purchases.households.index.to_numpy()
    assert purchases.sampling.weight.tolist() == (1 + kept % 3).tolist()
    assert purchases.sampling.cluster.tolist() == (kept % 5 - 1).tolist()
    some = purchases.subset([9, 2, 4]).sampling
    assert (some.weight.tolist(), some.cluster.tolist()) == ([3, 2, 1], [0, 1, 1])
    with pytest.raises(PanelError, match="single cluster"):
        ddc.demand.build(purchases.split("town")["town = 1"])


def test_they_may_come_from_the_table_of_households(frame):
    table = frame[["id", "w"]].drop_duplicates().astype({"id": str})[::-1]
    frame = frame.drop(columns="w")
    purchases = read("wide", frame, households=table, **BOTH)
    assert purchases.sampling.weight.tolist() == [1, 2, 3] * 20
    assert "weighted, 5 clusters" in repr(purchases)
    with pytest.raises(PanelError, match=r"lacks 1 household.*first 59"):
        read("wide", frame, households=table[1:], **BOTH)
    with pytest.raises(PanelError, match="table of households, column 'w' is 0"):
        read("wide", frame, households=table.assign(w=table.w - 1), **BOTH)


@pytest.mark.thorough
def test_the_command_reads_them_and_the_report_says_so(frame, command, tmp_path):
    frame.assign(town=frame.id % 30).to_csv("trips.csv", index=False)
    command.result(
        "experiment=brand_choice data.path=trips.csv data.weight=w data.cluster=town",
        "model.n_grid=2 model.n_types=1 demand.errors=null",
    )
    report = (tmp_path / "run" / "report" / "report.md").read_text(encoding="utf-8")
    assert "weighted by w. The households form 30 clusters by town." in report
    shares = pd.read_csv(tmp_path / "run" / "report" / "shares.csv")
    assert_allclose(shares["share"], frame.groupby("choice").w.sum() / frame.w.sum())
