"""Reports keep incumbents and potential entrants apart, and say where the cap holds them back."""

from functools import cache

import dense_firms as dense
import numpy as np
import pandas as pd
import pytest
import torch
from cases import assert_close
from industries import entry, ladder

import ddc_torch as ddc
from ddc_torch.errors import DDCWarning, OptionError

pytestmark = pytest.mark.filterwarnings("error::ddc_torch.errors.DDCWarning")
ROLES = {"unit": "unit", "time": "time"}
FIT = {"equation": "epl", "initial_state": "conditional", "progress": False}
ROOMY = entry((8, 2), theta=(1.0, 1.1, 2.5))


def sales(theta, x, a):
    return torch.distributions.Normal(theta.profit * x.q, 1.0)


@cache
def registered():
    """All choosers' rows, the register of the incumbents among them, and its estimate."""
    options = {"available": lambda x, a: a["invest"] * x.entrant == 0, "outcomes": {"sales": sales}}
    model = ladder((6, 2, {"q": 2}), theta=(2.0, 1.6, 3.0, 0.6), **options).model
    frame = ddc.simulate(model, 200, 6).to_frame(model)
    frame = frame.assign(time=frame.time + 2000, sales=frame.sales.mask(frame.entrant))
    empty = frame[frame.groupby(["unit", "time"]).entrant.transform("all")]
    empty = empty.drop_duplicates(["unit", "time"]).assign(firm=pd.NA, action=None, q=np.nan)
    listed = pd.concat([frame[~frame.entrant], empty]).drop(columns="entrant")
    panel = ddc.Panel.from_firms(listed, **ROLES, firm="firm", model=model)
    return frame, listed, ddc.estimate(model, panel, **FIT)


def test_predictions_join_to_the_firms_rows():
    frame, listed, result = registered()
    prediction = result.predict()
    joined = listed.join(prediction.choices.set_axis(prediction.rows))
    assert len(joined) == len(listed) and joined.leave.isna().equals(listed.firm.isna())
    is_entrant = prediction.choices.index.get_level_values("entrant") == 1
    assert (prediction.rows.isna() == is_entrant).all()
    assert (prediction.outcomes.sales.isna() == is_entrant).all()
    means = joined.join(prediction.outcomes.sales.set_axis(prediction.rows).rename("mean"))
    means = means.dropna(subset="firm")
    assert_close([*means["mean"]], [*(float(result.theta[0, 0]) * means.q)], 1e-12)

    # Entrants with rows of their own keep their labels, and those who are added have none.
    some = frame[frame.firm.notna() | frame.groupby(["unit", "time"]).cumcount().eq(0)]
    panel = ddc.Panel.from_firms(some, **ROLES, firm="firm", model=result.model)
    labels = result.predict(panel).rows
    own = some.loc[labels.dropna()]
    assert sorted(own.index) == sorted(some.index) and labels.hasnans
    actions = np.array(result.model.actions)[panel.action[:, 0]][labels.notna()]
    assert (own.action == actions).all()


def test_the_fit_of_choices_is_that_of_each_group():
    frame, _, result = registered()
    seen = frame[~frame.entrant | (frame.time < 2005)]
    who = seen.entrant.map({False: "incumbent", True: "entrant"})
    shares, table = seen.groupby(who).action.value_counts(normalize=True), result.choice_fit()
    assert len(table) == len(shares) == 5
    assert_close([*table.observed], [*shares[table.index]], 1e-12)
    means = result.predict().choices.groupby("entrant").mean()
    assert_close([*table.fitted], [*means.loc[0], *means.loc[1][:2]], 1e-5)
    assert f"incumbents, leave: observed {shares['incumbent', 'leave']:.3f}" in result.summary()
    panels = result.plot_fit(by="time").axes
    titles = ["incumbents: leave", "incumbents: wait", "incumbents: invest", "entrants: wait"]
    assert [axes.get_title() for axes in panels] == titles
    rates = (frame.action == "leave")[~frame.entrant].groupby(frame.time).mean()
    assert_close([*panels[0].lines[1].get_ydata()], [*rates], 1e-12)
    assert (panels[0].get_xticks() % 1 == 0).all()
    assert [axes.get_title() for axes in result.plot_fit(by="q").axes] == titles[:3]
    assert "entrant" not in {*table.by}


def test_a_register_has_paths_of_all_measures_but_in_its_last_year():
    frame, _, result = registered()
    table = result.fit_paths({"quality": lambda x, a: x.q * (1 - x.entrant)}, by="time")
    incumbent, leaves = ~frame.entrant, frame.action == "leave"
    sums = pd.DataFrame(
        {
            "firms": incumbent,
            "entries": frame.entrant & ~leaves,
            "exits": incumbent & leaves,
            "wait by incumbents": incumbent & (frame.action == "wait"),
            "invest by incumbents": frame.action == "invest",
            "quality": frame.q * incumbent,
        }
    )
    means = sums.groupby(frame.time).sum().loc[:2004] / 200
    assert [*table.index.unique(0)] == [*means]
    assert_close([*table.observed], [*means.T.stack()], 1e-12)
    paths = ddc.paths(result, start=result.panel, n_periods=5).path["mean"]
    assert_close([*table.predicted[[*means][:-1]]], [*paths[[*means][:-1]]], 1e-7)


def test_years_of_net_changes_have_only_the_measures_of_states():
    model = ROOMY.model
    counts = ddc.simulate(model, 200, 6).to_counts(model)
    partly = counts.copy()
    partly.loc[partly.time.isin([1, 2]), ["exits", "entries"]] = pd.NA
    full, mixed = (
        ddc.Panel.from_counts(each, **ROLES, firms="firms", model=model)
        for each in (counts, partly)
    )
    result, size = ddc.estimate(model, mixed, **FIT), {"sales": lambda x, a: x.size * x.firms}
    table, expected = result.fit_paths(size), result.fit_paths(size, full)
    lacking = [(name, period) for name in ("entries", "exits") for period in (1, 2)]
    pd.testing.assert_frame_equal(pd.DataFrame(table), pd.DataFrame(expected.drop(lacking)))
    assert_close([*table.observed["exits"]], [*partly.groupby("time").exits.mean().dropna()], 1e-12)
    net = ddc.Panel.from_counts(
        counts, **ROLES, firms="firms", exits=None, entries=None, model=model
    )
    assert [*result.fit_paths(size, net).index.unique(0)] == ["firms", "sales"]
    with pytest.raises(OptionError, match="no sum of 'crowd'"):
        result.fit_paths({"crowd": lambda x, a: a.rivals("stay")}, net)


def test_a_counterfactual_reports_each_groups_actions():
    case = ladder()
    outcome = ddc.counterfactual(case.model, utility=lambda x, a: 0.1 * a["invest"], n_periods=2)
    twin = dense.Slots(case.rules)
    play = twin.solve(*case.thetas())
    apart = {
        "invest by incumbents": lambda t, x, a: a["invest"] * (1 - x.entrant),
        "wait by entrants": lambda t, x, a: a["wait"] * x.entrant,
    }
    sums = twin.measures(play.theta, play.ccp, apart)
    for name in apart:
        assert_close(outcome.long_run.before[name], twin.ergodic(play) @ sums[name], 1e-8)
    assert "invest by entrants" in str(outcome) and "\nleave" not in str(outcome)
    assert {"leave", "wait", "invest"}.isdisjoint(outcome.long_run.index)
    assert outcome.table.index.names == ["type", "rate"]


def test_a_change_that_runs_into_the_cap_is_told():
    def subsidy(size):
        return {"utility": lambda x, a: size * a["stay"] * (1 - x.entrant)}

    with pytest.warns(DDCWarning, match="most=8 turns away.*in the long run.*raise most"):
        capped = ddc.counterfactual(ROOMY.model, **subsidy(1.0), n_periods=2)
    assert "turns away" in capped.warnings[0]
    with pytest.warns(DDCWarning, match="most=8 turns away.*in period"):
        ddc.counterfactual(ROOMY.model, **subsidy(2.0), during=range(15))
    wide = entry((40, 2), theta=(1.0, 1.1, 2.5)).model
    free = ddc.counterfactual(wide, **subsidy(1.0), n_periods=2)
    assert free.long_run.change["firms"] > 1.1 * capped.long_run.change["firms"]
    small = [ddc.counterfactual(m, **subsidy(0.1)).long_run.change for m in (ROOMY.model, wide)]
    assert small[0]["firms"] == pytest.approx(small[1]["firms"], rel=0.05)


def test_a_change_that_leaves_the_cap_or_exhausts_the_entrants_is_told():
    capped = entry((4, 2), theta=(1.0, 0.1, 2.5)).model
    with pytest.warns(DDCWarning, match="Without the change, most=4 turns away.*with it"):
        ddc.counterfactual(capped, utility=lambda x, a: -a["stay"] * (1 - x.entrant))
    wide = entry((30, 2), theta=(1.0, 1.1, 2.5)).model
    with pytest.warns(DDCWarning, match="With the change, all potential entrants enter") as caught:
        outcome = ddc.counterfactual(wide, utility=lambda x, a: 5 * a["stay"] * x.entrant)
    share = float(str(caught[0].message).split("enter in ")[1].split("%")[0]) / 100
    assert share == pytest.approx((outcome.long_run.after["entries"] / 2) ** 2, abs=0.01)


def test_firms_start_with_a_lagged_action_that_goes_on():
    model = ddc.Model(
        [ddc.states.LaggedAction("lag")],
        ["leave", "wait", "invest"],
        {"habit": lambda x, a: a["invest"] * x.lag},
        firms=ddc.Firms(3, entrants=1),
        terminal=["leave"],
        beta=0.9,
        theta=[0.5],
    )
    default, stated = (
        ddc.paths(model, start={"firms": 2} | lag, n_periods=2).path
        for lag in ({}, {"lag": "wait"})
    )
    pd.testing.assert_frame_equal(default, stated)
    with pytest.raises(OptionError, match="terminal action as its last one"):
        ddc.simulate(model, 2, 2, start={"firms": 2, "lag": "leave"})


def test_a_state_needs_no_counts_and_an_entrant_no_own_state():
    solution = ddc.solve(ladder().model)
    alone = {"rivals_1": 0, "rivals_2": 0, "rivals_3": 0, "size": 2}
    for short, full in (
        ({"q": 3}, {"entrant": 0, "q": 3}),
        ({"entrant": 1}, {"entrant": 1, "q": 2}),
    ):
        assert solution.at(short | {"size": 2}).equals(solution.at(full | alone))
