"""First rows that lack part of the state, and outcomes that tell of a missing action."""

import warnings

import pytest
from cases import assert_close

import ddc_torch as ddc
from ddc_torch.errors import PanelError

S = ddc.states
ROLES = {"unit": "unit", "time": "time", "action": "action", "missing": "integrate"}
KIDS = S.Markov("kids", [[0.8, 0.2], [0.3, 0.7]])


def women(**options):
    states = [S.Period("age", 0, 5), S.LaggedAction(), S.Stock("years", 7, {"work": 1}), KIDS]
    features = {"taste": lambda x, a: a["work"] * 1.0, "kids": lambda x, a: a["work"] * x.kids}
    features["returns"] = lambda x, a: a["work"] * (x.years / 4 + x.lag)
    theta, shared = [[-1.6, -0.5, 0.4], [0.8, -0.5, 0.4]], ["kids", "returns"]
    return ddc.Model(
        states, ["home", "work"], features, beta=0.8, theta=theta, shared=shared, **options
    )


@pytest.fixture(scope="module")
def lives():
    start = {"age": 0, "lag": "home", "years": 0, "kids": 0}
    return ddc.simulate(women(), 1500, 6, start=start).to_frame(women())


def test_a_hidden_stock_begins_in_the_first_row_even_if_that_lacks_a_cell():
    stock = S.Stock("inv", 4, {"1": 2}, {-1: 0.7, 0: 0.3}, hidden=True, first=[1, 0, 0, 0])
    features = {"c": lambda x, a: a["1"] * (x.kids - 1.0), "full": lambda x, a: a["1"] * x.inv}
    model = ddc.Model([stock, KIDS], 2, features, beta=0.8, theta=[0.5, -1.0])
    frame = ddc.simulate(model, 200, 4, start={"kids": 0}).to_frame(model)
    holed = frame.assign(kids=frame.kids.mask((frame.time == 0) & (frame.unit % 4 == 0)))
    panels = [ddc.Panel.from_frame(each, **ROLES, model=model) for each in (frame, holed)]
    assert_close(*(ddc.estimate(model, panel).theta for panel in panels), 1e-4)


def test_a_mixture_is_not_conditioned_on_a_later_state(lives):
    panel = ddc.Panel.from_frame(lives.drop(columns="lag"), **ROLES, model=women())
    with pytest.raises(PanelError, match=r"no unit's first row shows 'lag'.*correlated"):
        ddc.estimate(women(), panel)
    known = women(reachable_from={"age": 0, "lag": "home", "years": 0})
    panels = [
        ddc.Panel.from_frame(f, **ROLES, model=known) for f in (lives, lives.drop(columns="lag"))
    ]
    assert_close(*(ddc.estimate(known, panel, init=known).theta for panel in panels), 1e-5)


@pytest.mark.parametrize("option", ["conditional", "stationary"])
def test_the_first_states_are_tested_though_some_lack_a_cell(option):
    features = {"pay": lambda x, a: a["1"] * 1.0, "habit": lambda x, a: 1.0 * (a == x.lag)}
    truth = {"theta": [[-1.0, 0.5], [0.8, 0.5]], "shared": ["habit"], "beta": 0.9}
    model = ddc.Model([S.LaggedAction(), KIDS], 2, features, **truth)
    frame = ddc.simulate(model, 1500, 8).to_frame(model)
    frame["lag"] = frame.lag.mask((frame.time == 0) & (frame.unit % 3 == 0))
    panel = ddc.Panel.from_frame(frame, **ROLES, model=model)
    with warnings.catch_warnings(action="ignore"):
        test = ddc.estimate(model, panel, init=model, initial_state=option).first_state_test
    assert test.rejects == (option == "conditional")


def test_a_counterfactual_begins_no_unit_late(lives):
    holed = lives.assign(kids=lives.kids.mask((lives.age == 0) & (lives.unit % 2 == 0)))
    starts = [
        ddc.Panel.from_frame(f, **ROLES, model=women()) for f in (lives[lives.unit % 2 == 1], holed)
    ]
    change = {"utility": lambda x, a: a["work"] * 0.5, "during": [0], "n_periods": 4}
    paths = (ddc.counterfactual(women(), start=start, **change).path for start in starts)
    assert_close(*(path[["before", "after"]].to_numpy() for path in paths), 1e-10)


def test_a_wage_is_not_used_where_the_action_is_missing():
    offer = ddc.shocks.Wage("log_wage", lambda theta, x: 0.2 * x.kids, error=0.15)
    options = {"shocks": ddc.shocks.Normal([1.0, 0.4], wages={"work": offer}), "beta": 0.5}
    parts = ([KIDS], ["home", "work"], {"c": lambda x, a: a["work"] * 1.0})
    model = ddc.Model(*parts, theta=[-1.0], **options)
    frame = ddc.simulate(model, 200, 3).to_frame(model)
    lost = frame.time == 1
    holed = ddc.Panel.from_frame(frame.assign(action=frame.action.mask(lost)), **ROLES, model=model)
    rest = ddc.Panel.from_frame(frame[~lost], **ROLES, model=model)
    assert_close(ddc.estimate(model, holed).theta, ddc.estimate(model, rest).theta, 1e-5)
    with pytest.raises(PanelError, match="An empty wage would tell"):
        ddc.estimate(ddc.Model(*parts, misreport=[[0.9, 0.1], [0.1, 0.9]], **options), rest)


def test_complete_first_rows_stand_for_those_that_agree_with_them():
    model = women().with_parameters(n_types=1).with_parameters([[0.0, 0.0, 0.6]])
    start = {"age": 0, "lag": ["home", "work"] * 100, "years": 0, "kids": 0}
    frame = ddc.simulate(model, 200, 3, start=start).to_frame(model)
    holed = frame.assign(kids=frame.kids.mask((frame.age == 0) & (frame.unit % 4 == 1)))
    starts = [ddc.Panel.from_frame(each, **ROLES, model=model) for each in (frame, holed)]
    paths = (ddc.counterfactual(model, theta={"taste": 1.0}, start=s, n_periods=3) for s in starts)
    assert_close(*(each.path[["before", "after"]].to_numpy() for each in paths), 1e-10)
