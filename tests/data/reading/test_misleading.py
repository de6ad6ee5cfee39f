"""Codes and categories that would pass for numbers."""

from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from cases import assert_close, firms

import ddc_torch as ddc
from ddc_torch.errors import DataWarning, PanelError

pytestmark = pytest.mark.filterwarnings("error::ddc_torch.errors.DDCWarning")
COLUMNS = {"unit": "unit", "time": "time", "state": "state", "action": "action"}
FRAME = ddc.simulate(firms(), 450, 10).to_frame()
REGION = np.array(["north", "south", "west"])[FRAME.unit % 3]


def trips(prices):
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({"id": np.arange(600) // 10, "choice": rng.choice(["a", "b"], 600)})
    return frame.assign(**{"price.a": prices, "price.b": rng.uniform(1, 2, 600)})


@pytest.mark.parametrize(("code", "count"), [(999, 1), (99.99, 30), (99, 400), (1e6, 5)])
def test_a_price_that_stands_for_not_on_sale(code, count):
    prices = np.random.default_rng(0).uniform(1, 2, 600)
    prices[:count] = code
    with pytest.warns(DataWarning, match=f"'a' is .* on {count} trip.*not on sale"):
        ddc.Purchases.from_wide(trips(prices))


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng: rng.lognormal(0, 1, 600),
        lambda rng: rng.choice([499, 799, 999], 600),
        lambda rng: rng.choice([0.99, 1.99, 2.49], 600),
    ],
)
def test_sound_prices_draw_no_warning_and_get_a_positive_grid(draw):
    purchases = ddc.Purchases.from_wide(trips(draw(np.random.default_rng(0))))
    for process in ("ar1", "var"):
        assert ddc.demand.build(purchases, prices=process)[0].grid_prices().min() > 0


def test_a_skewed_chain_keeps_the_moments():
    points, matrix = (x.numpy() for x in ddc.operators.discretise.skewed_chain(5, 0.4, 4, 1.5, 0.1))
    mass = np.linalg.matrix_power(matrix, 200)[0]
    assert points[0] == 0.1 and mass @ (points - 1.5) ** 2 == pytest.approx(4)
    assert_close(matrix @ points, 1.5 + 0.4 * (points - 1.5), 1e-12)


def test_a_declared_grid_with_negative_prices():
    prices = {"mean": [1.0, 1.0], "persistence": 0.5, "shock_covariance": [0.5, 0.01]}
    with pytest.warns(DataWarning, match="negative prices.*lowest_price"):
        ddc.models.BrandChoice(["a", "b"], prices, 0.9)
    model = ddc.models.BrandChoice(["a", "b"], prices, 0.9, lowest_price=0.2)
    assert float(model.grid_prices().min()) == pytest.approx(0.2)


def test_a_missing_code_in_a_covariate_or_an_attribute():
    ages = 20 + FRAME.unit % 80
    assert ddc.Panel.from_frame(FRAME.assign(age=ages), **COLUMNS, covariates="age").covariates
    with pytest.warns(DataWarning, match="'age' is 999"):
        ddc.Panel.from_frame(FRAME.assign(age=ages.replace(99, 999)), **COLUMNS, covariates="age")
    shown = {"shown.a": np.arange(600) % 2, "shown.b": np.where(np.arange(600) == 7, -99, 0)}
    with pytest.warns(DataWarning, match="'shown' is -99 in 1 "):
        ddc.Purchases.from_wide(trips(np.linspace(1, 2, 600)).assign(**shown), attributes=["shown"])


@pytest.mark.parametrize(
    ("values", "named"),
    [
        ([20, 50, 74, 998, 999], "998 or 999"),
        ([-99, -98, 20, 74], "-99 or -98"),
        ([-9, 0, 1], "-9"),
        ([-9, 20, 60, 98, 99, 9999], "9999"),
        ([-9, -3, 0, 4, 97, 98, 99, 60], None),
        ([96, 97, 98, 99], None),
    ],
)
def test_several_codes(values, named):
    frame = FRAME.assign(age=np.array(values)[FRAME.unit % len(values)])
    with pytest.warns(DataWarning, match=f"is {named} in") if named else nullcontext():
        panel = ddc.Panel.from_frame(frame, **COLUMNS, covariates="age")
    assert panel.covariates["age"].max() == max(values)


@pytest.fixture(scope="module")
def by_hand():
    dummies = {name: 1.0 * (name == REGION) for name in ("south", "west")}
    panel = ddc.Panel.from_frame(FRAME.assign(**dummies), **COLUMNS, covariates=[*dummies])
    return ddc.estimate(firms().with_type_covariates([*dummies]), panel, n_starts=1)


@pytest.mark.parametrize("form", ["text", "codes", "stata"])
def test_a_category_is_the_same_as_its_dummies(form, by_hand, tmp_path):
    frame = FRAME.assign(region=REGION if form == "text" else pd.Categorical(REGION))
    if form == "codes":
        frame["region"] = (1 + frame.unit % 3).astype("category")
    if form == "stata":
        frame.to_stata(tmp_path / "panel.dta", write_index=False)
        frame = ddc.read_table(tmp_path / "panel.dta")
    panel = ddc.Panel.from_frame(frame, **COLUMNS, covariates=["region"])
    result = ddc.estimate(firms().with_type_covariates(["region"]), panel, n_starts=1)
    labels = ("2", "3") if form == "codes" else ("south", "west")
    assert result.model.type_covariates == tuple(f"region={label}" for label in labels)
    assert_close(result.model.type_effects, by_hand.model.type_effects, 1e-5)
    assert_close(result.standard_errors(), by_hand.standard_errors(), 1e-5)
    some = ddc.Panel.from_frame(frame[frame.unit % 3 < 2], **COLUMNS, covariates=["region"])
    assert_close(
        result.predict(some).types.values.copy(), result.posterior[np.arange(450) % 3 < 2], 1e-4
    )


def test_prediction_refuses_a_category_that_the_estimate_never_saw():
    seen, new = (
        ddc.Panel.from_frame(FRAME.assign(region=region), **COLUMNS, covariates=["region"])
        for region in (REGION, np.where(REGION == "west", "east", REGION))
    )
    result = ddc.estimate(firms().with_type_covariates(["region"]), seen, n_starts=1, tol=1e-3)
    with pytest.raises(PanelError, match="region=east"):
        result.predict(new)
