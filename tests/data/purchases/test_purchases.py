import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special

from ddc_torch.data.files import read_table
from ddc_torch.data.purchases import Purchases
from ddc_torch.errors import DataWarning, PanelError

pytestmark = pytest.mark.filterwarnings("error::ddc_torch.errors.DataWarning")


@pytest.fixture
def wide():
    return pd.DataFrame(
        {
            "id": [7, 3, 7, 3, 3, 9],
            "trip": [1, 1, 2, 2, 3, 1],
            "choice": ["a", "B ", "b", "b", "a", "a"],
            "price.a": [1.0, 2, 3, 4, 5, 6],
            "price.b": [6.0, 5, 4, 3, 2, 1],
            "disp.b": [1, 0, 0, 0, 0, 0],
            "disp.a": [0, 1, 0, 0, 0, 0],
            "income": [50, 30, 50, 30, 30, 10],
        }
    )


@pytest.fixture
def long(wide):
    frame = pd.wide_to_long(wide, ["price", "disp"], ["id", "trip"], "brand", ".", r"\w")
    frame = frame.reset_index().sample(frac=1, random_state=0)
    return frame.assign(chosen=frame.choice.str.strip().str.lower() == frame.brand)


def test_all_layouts_give_the_same_trips(wide, long):
    for found, rows in (
        (Purchases.from_wide(wide, attributes=["disp"]), 1),
        (Purchases.from_wide(wide[::-1], attributes=["disp"], trip="trip"), 1),
        (Purchases.from_long(long, attributes=["disp"]), 2),
        (Purchases.from_long(long, attributes=["disp"], chosen="choice"), 2),
    ):
        assert found.brands == ("a", "b")
        assert found.household.tolist() == [3, 3, 3, 7, 7]
        assert (found.trip.tolist(), found.choice.tolist()) == ([0, 1, 2, 0, 1], [1, 1, 0, 0, 1])
        assert found.prices.tolist() == [[2, 5], [4, 3], [5, 2], [1, 6], [3, 4]]
        assert np.argwhere(found.attributes["disp"]).tolist() == [[0, 0], [3, 1]]
        assert found.households["income"].to_dict() == {3: 30, 7: 50}
        assert list(found.dropped) == [("only one trip", rows, 1)]


def test_shares_and_groups(wide):
    purchases = Purchases.from_wide(wide)
    assert purchases.shares().loc["b"].tolist() == [3, 0.6, 0.5, 4]
    assert purchases.repeat_rate == pytest.approx(1 / 3)
    groups = {k: v.rows.tolist() for k, v in purchases.split("Income", [50]).items()}
    assert groups == {"income < 50": [1, 3, 4], "income >= 50": [0, 2]}
    assert list(purchases.split("income")) == ["income = 30", "income = 50"]
    assert purchases.subset([7]).unit.tolist() == [0, 0]
    with pytest.raises(PanelError, match="given \\[9\\]"):
        purchases.subset([3, 9])
    with pytest.raises(PanelError, match="no household has income >= 99"):
        purchases.split("income", [99])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"price.a": [None, 2, 3, 4, 5, 6]}, "chosen brand 'a' is missing in row 0"),
        ({"price.a": [1, -2, 3, 4, 5, 6]}, "row 1, a negative price"),
        ({"price.a": 2.0}, "'a' never varies"),
        ({"choice": list("abcaba")}, "'c' in row 2, a chosen brand with no price column"),
        ({"choice": [1, 2, 1, 2, 1, 2]}, "numbered_from"),
        ({"id": range(6)}, "no household is left"),
    ],
)
def test_bad_wide_input(wide, change, message):
    with pytest.raises(PanelError, match=message):
        Purchases.from_wide(wide.assign(**change))


def test_numbered_choices_and_fixed_prices(wide):
    frame = wide.assign(choice=[1, 2, 2, 2, 1, 1], **{"price.a": 0.0})
    for options in ({"numbered_from": 1}, {"prices": ["price.a", "price.b"]}):
        found = Purchases.from_wide(frame, fixed_prices=["a"], **options)
        assert found.choice.tolist() == [1, 1, 0, 0, 1]


def test_bad_long_input(long):
    for frame, message in (
        (pd.concat([long, long[:1]]), "already has"),
        (long.assign(chosen=1), "more than one"),
        (long.assign(chosen=0), "no chosen"),
        (long.assign(chosen="c"), "chosen brand with no price"),
    ):
        with pytest.raises(PanelError, match=message):
            Purchases.from_long(frame)


def test_joined_households(wide):
    extra = pd.DataFrame({"ID": ["7", "5", "3"], "size": [4, 1, 2]})
    assert Purchases.from_wide(wide, households=extra).households["size"].tolist() == [2, 4]
    with pytest.warns(DataWarning, match="lacks 1"):
        purchases = Purchases.from_wide(wide, households=extra[:2])
    with pytest.raises(PanelError, match="missing for 1"):
        purchases.split("size")


RAW = pd.DataFrame(
    [
        (1, "2024-01-01 09:00", "a", 2.0, 1),
        (1, "2024-01-01 17:00", "A", 4.0, 3),
        (1, "2024-01-01", "b", 5.0, 1),
        (1, "2024-01-09", "b", 8.0, 2),
        (1, "2024-01-16", "a", 3.0, 1),
        (2, "2024-01-02", "a", 1.0, 1),
        *((3, f"2024-02-0{day}", "b", 9.0, 1) for day in range(1, 5)),
        *((4, f"2024-02-0{day}", "b", 9.0, 1) for day in range(1, 3)),
    ],
    columns=["id", "date", "brand", "spent", "units"],
)
RULES = {"spending": "spent", "quantity": "units", "min_trips": 3, "max_trips": 3}


@pytest.mark.parametrize("seed", range(3))
def test_raw_rules(seed):
    found = Purchases.from_raw(RAW.sample(frac=1, random_state=seed), **RULES)
    assert found.choice.tolist() == [0, 1, 0]
    # The first week's unit prices of a are 2, 4/3 and 1; its median carries into the second.
    np.testing.assert_allclose(found.prices, [[1.5, 5], [4 / 3, 4], [3, 4]])
    assert found.filled.tolist() == [[False, True], [True, False], [False, True]]
    assert [drop[1:] for drop in found.dropped] == [(1, 0), (1, 0), (1, 1), (2, 1), (4, 1)]
    assert "more than 3 trips" in str(found.dropped)


def test_raw_options():
    found = Purchases.from_raw(RAW, **RULES, brands=["b"], paid_price=False)
    assert found.brands == ("b", "Other")
    np.testing.assert_allclose(found.prices[0], [5, 4 / 3])
    with pytest.raises(PanelError, match="never bought in market"):
        Purchases.from_raw(RAW, **RULES, market="id")


@pytest.mark.parametrize(
    ("name", "rows", "loglik"), [("catsup", 2498, -2143.4851), ("yogurt", 2312, -1159.3319)]
)
def test_static_logit_reaches_the_reference_value(data_dir, name, rows, loglik):
    found = Purchases.from_wide(read_table(data_dir / f"scanner/{name}.csv"), attributes=["feat"])
    later = np.flatnonzero(found.trip > 0)
    lag, prices = np.eye(4)[found.choice[later - 1]], found.prices[later]

    def loss(theta):
        utility = np.append(theta[:3], 0) + theta[3] * prices + theta[4] * lag
        return -special.log_softmax(utility, axis=1)[range(rows), found.choice[later]].sum()

    assert -optimize.minimize(loss, np.zeros(5)).fun == pytest.approx(loglik, abs=1e-4)


def test_margarine_by_income(data_dir):
    frame = read_table(data_dir / "scanner/margarine.csv")
    extra = read_table(data_dir / "scanner/margarine_households.csv")
    found = Purchases.from_wide(frame, household="hhid", prices=frame.columns[2:], households=extra)
    assert found.dropped[0] == ("only one trip", 20, 20)
    assert (found.choice + 1 == frame.loc[found.rows, "choice"]).all()
    low, high = found.split("income", [25]).values()
    assert len(low) + len(high) == 4450
    assert set(low.household) <= set(extra.hhid[extra.Income < 25])


def test_ketchup_looks_sorted_by_brand(data_dir):
    frame = read_table(data_dir / "scanner/ketchup_sorted_by_brand.csv")
    with pytest.warns(DataWarning, match="sorted by brand"):
        Purchases.from_wide(frame, household="Ketchup.hid", choice="Ketchup.choice")
