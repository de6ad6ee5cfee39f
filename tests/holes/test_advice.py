"""What a user of incomplete panels is told: the cause, a remedy that works, and nothing false."""

import numpy as np
import pandas as pd
import pytest

import ddc_torch as ddc
from ddc_torch import states as S
from ddc_torch.errors import DataWarning, ModelError, OptionError, PanelError
from ddc_torch.inference.normal_traits import may_have_zero_loadings
from ddc_torch.likelihood.observed.reported import as_reported, contradictions

pytestmark = pytest.mark.filterwarnings("error::ddc_torch.errors.DataWarning")
RATES = np.array([[0.9, 0.1], [0.2, 0.8]])
CHAIN = [[0.7, 0.3], [0.4, 0.6]]


def career(**options):
    states = [S.Period("age", 0, 5), S.Stock("years", 7, {"work": 1}), S.LaggedAction()]
    features = {"taste": lambda x, a: a["work"], "kid": lambda x, a: a["work"] * x.kids}
    options = {"beta": 0.9, "theta": [0.3, -0.5]} | options
    options["reachable_from"] = {"age": 0, "years": 0}
    return ddc.Model([*states, S.Markov("kids", CHAIN)], ["home", "work"], features, **options)


def pantry(*others, first=None, **price):
    stock = S.Stock("stock", 4, {"buy": 2}, shocks={0: 0.3, -1: 0.7}, hidden=True, first=first)
    features = {
        "cost": lambda x, a: -a["buy"] * x.price,
        "out": lambda x, a: -a["none"] * (x.stock == 0),
    }
    if others:
        features["sd"] = lambda x, a: a["buy"] * x.nu
    states = [stock, S.Markov("price", CHAIN, [1.0, 2.0], **price), *others]
    theta = None if isinstance(first, ddc.Free) else [1.0, 2.0, 1.0][: len(features)]
    return ddc.Model(states, ["none", "buy"], features, beta=0.9, theta=theta)


def read(frame, model, **options):
    roles = {"unit": "unit", "time": "time", "action": "action"} | options
    return ddc.Panel.from_frame(frame, model=model, **roles)


@pytest.fixture
def frame():
    return ddc.simulate(career(), 200, 6).to_frame(career())


@pytest.mark.parametrize(("name", "other"), [("lag", "years"), ("years", "lag")])
def test_one_slip_in_a_column_built_from_reports_is_named(frame, name, other):
    model, clean = career(misreport=RATES), frame.copy()
    age = 1 if name == "lag" else 5
    row = frame.index[(frame.age == age) & (frame.lag == "home") & (frame.years < 3)][0]
    frame.loc[row, name] = "work" if name == "lag" else frame.years[row] + 1
    with pytest.warns(DataWarning, match=rf"'{name}' contradicts .* row {row} .*, not 1\."):
        panel = read(frame, model)
    told = repr(panel.check(model))
    assert f"'{other}' follows from the true choices" in told and "is missing" not in told
    again = as_reported(panel, model)
    assert again.unseen.equal(panel.unseen) and again.columns == panel.columns
    earlier = frame.action[frame.age < 5]
    expected = 0.1 * (earlier == "home").sum() + 0.2 * (earlier == "work").sum()
    assert contradictions(panel, model, RATES, name)[1] == pytest.approx(expected)
    emptied = frame.assign(**{name: frame[name].mask(frame.age > 0)})
    assert read(emptied, model).unseen.equal(read(clean, model).unseen)


def test_true_columns_beside_misreports_bring_no_warning(frame):
    flips = np.random.default_rng(0).random(len(frame)) < 0.1
    frame["action"] = np.where((frame.action == "work") ^ flips, "work", "home")
    assert read(frame, career(misreport=RATES)).unseen is None


@pytest.mark.parametrize("options", [{}, {"missing": "integrate", "jumps": True}])
def test_numbers_of_waves_are_the_only_fault_named(frame, options):
    waves = frame[frame.age % 2 == 0].assign(time=lambda f: f.age // 2)
    with pytest.raises(PanelError, match=r"'age' rises by 2 .* calendar year as time=") as error:
        read(waves, career(), **options)
    assert "\n" not in str(error.value) and "jumps" not in str(error.value)
    assert read(waves, career(), time="age", missing="integrate").n_rows == 600


def test_a_period_that_slips_once_is_not_taken_for_waves(frame):
    frame.loc[2, "age"] = 3
    with pytest.raises(PanelError, match="'age' moves from 1 to 3"):
        read(frame, career())


@pytest.mark.parametrize(
    ("name", "code"), [("years", -9), ("years", 99), ("kids", 9), ("kids", 5), ("action", "DK")]
)
def test_a_code_for_missing_is_one_error_with_its_remedy(frame, name, code):
    waves = frame[frame.age % 2 == 0].astype({"action": object})
    waves.loc[waves.index[::7], name] = code
    with pytest.raises(PanelError, match=f"column '{name}' .* leave the cell empty") as error:
        read(waves, career(), missing="integrate")
    assert "\n" not in str(error.value)


@pytest.mark.parametrize(
    ("missing", "off", "cause"),
    [(None, 0.01, "off the grid"), ("integrate", 0.01, "off the grid"), ("skip", 0, "leave out")],
)
def test_reading_says_which_gaps_the_estimate_will_refuse(missing, off, cause):
    model, rows = pantry(interpolate=True), {"unit": 0, "time": [0, 1, 3], "action": [0, 1, 0]}
    frame = pd.DataFrame(rows | {"price": [1 + off, 2, 1]})
    with pytest.warns(DataWarning, match=f"cannot be estimated with such gaps.*{cause}"):
        panel = read(frame, model, missing=missing)
    with pytest.raises(PanelError):
        model(panel)


def test_a_hidden_stock_beside_a_normal_trait_begins_in_the_long_run():
    model = pantry(S.NormalTrait("nu", 3))
    panel = ddc.simulate(model, 20, 5)
    assert model(panel) == model(panel, initial_state="stationary")
    with pytest.raises(ModelError, match='initial_state="stationary"'):
        model(panel, initial_state="conditional")
    begun = pantry(S.NormalTrait("nu", 3), first=[1.0, 0.0, 0.0, 0.0])
    assert begun(panel) == begun(panel, initial_state="conditional")


@pytest.mark.filterwarnings("ignore::ddc_torch.errors.DDCWarning")
def test_a_first_probability_of_zero_is_no_standard_deviation():
    truth = pantry(S.NormalTrait("nu", 3), first=[1.0, 0.0, 0.0, 0.0])
    model = pantry(S.NormalTrait("nu", 3), first=ddc.Free([0.25] * 4))
    result = ddc.estimate(model, ddc.simulate(truth, 200, 8), n_starts=1)
    assert (result.to_frame().estimate.filter(like="first") < 1e-6).any()
    assert "standard deviation" not in " ".join(result.summary().split())
    theta = result.model.theta.detach().clone()
    assert not may_have_zero_loadings(model, theta)
    theta[0, model.names.index("sd")] = 0
    assert may_have_zero_loadings(model, theta)


def test_select_types_advises_a_model_that_keeps_the_other_restrictions():
    options = {"fixed": {"beta[1]": 0.9, "beta[2]": 0}, "bounds": {"taste": (-5, None)}}
    model = career(beta=ddc.Free(0.9), theta=None, n_types=2, shared=["kid"], **options)
    with pytest.raises(OptionError) as error:
        ddc.select_types(model, ddc.simulate(model, 5, 3), 2)
    kept = "fixed={'beta': 0.9}, shared=['kid'], bounds={'taste': (-5.0, None)}"
    assert str(error.value).endswith(f"model.unconstrained().constrain({kept}).")


def test_intervals_of_shares_stay_between_zero_and_one():
    model = career(theta=[2.0, -0.5])
    result = ddc.estimate(model, ddc.simulate(model, 25, 6))
    table = result.fit_transitions()
    assert (table["observed"] + 1.96 * table["std_error"] > 1).any()
    for axes in (*result.plot_transitions().axes, result.plot_paths().axes[0]):
        bars = [bar for bar in axes.collections[0].get_segments() if len(bar)]
        ends = np.concatenate(bars)[:, 1]
        assert ends.min() >= 0 and ends.max() <= 1 + 1e-12


def test_a_fixed_parameter_has_no_bootstrap_error():
    model = career(theta=None, fixed={"kid": -0.9})
    draws = ddc.bootstrap(ddc.estimate(model, ddc.simulate(model, 50, 6)), 16)
    assert draws.to_frame().loc["kid", ["std_error", "bias"]].tolist() == [0, 0]
