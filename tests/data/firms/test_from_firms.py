"""Firms' rows become all firms' choices, or an error that names the row."""

import numpy as np
import pandas as pd
import pytest
import torch
from firm_tables import ROLES, choices, quietly, rows, table
from industries import S, declare, entry, ladder, quality

import ddc_torch as ddc
from ddc_torch.errors import DataWarning, OptionError, PanelError
from ddc_torch.runs.folder.identity import panel_digest

ENTRY, LADDER = entry((4, 2)).model, ladder().model
WAITING = ladder(available=lambda x, a: a["invest"] * x.entrant == 0).model
WRITTEN = {name: name for name in ("unit", "time", "firm", "action")}
FIRMS = """town year id q size act sales
a 1 x 1 1 invest 5.0
a 1 y 3 1 leave 6.0
a 2 x 2 2 wait 7.0
a 2 z 2 2 invest 8.0
a 3 x 2 2 leave -
a 3 z 3 2 wait 9.0
b 1 x 2 3 leave 1.0
b 2 - - 3 - -
b 3 w 1 3 wait 2.0
"""


def read(frame, model=WAITING, **options):
    with quietly():
        roles = ROLES | {"firm": "id", "action": "act"} | options
        return ddc.Panel.from_firms(frame, **roles, model=model)


def read_back(frame, model, **options):
    with quietly():
        return ddc.Panel.from_firms(frame, **WRITTEN | options, model=model)


def test_entrants_follow_from_who_appears():
    panel = read(table(FIRMS).sample(frac=1, random_state=0), outcomes=["sales"])
    expected = [
        ("a", 1, 0, 1, 0, 0, 1, "invest"),
        ("a", 1, 0, 3, 1, 0, 0, "leave"),
        ("a", 1, 1, 2, 1, 0, 1, "wait"),
        ("a", 2, 0, 2, 0, 1, 0, "wait"),
        ("a", 2, 0, 2, 0, 1, 0, "invest"),
        ("a", 2, 1, 2, 0, 2, 0, "leave"),
        ("a", 3, 0, 2, 0, 0, 1, "leave"),
        ("a", 3, 0, 3, 0, 1, 0, "wait"),
        ("b", 1, 0, 2, 0, 0, 0, "leave"),
        *[("b", 1, 1, 2, 0, 1, 0, "leave")] * 2,
        ("b", 2, 1, 2, 0, 0, 0, "leave"),
        ("b", 2, 1, 2, 0, 0, 0, "wait"),
        ("b", 3, 0, 1, 0, 0, 0, "wait"),
    ]
    found = choices(panel, WAITING, "entrant", "q", "rivals_1", "rivals_2", "rivals_3")
    assert [*found.elements()] == expected
    assert panel.firm.tolist() == [0, 1, 2, 0, 2, -1, 0, 2, 4, -1, -1, -1, 3, 3]
    sales = panel.outcomes["sales"].nan_to_num(-1).tolist()
    assert sales == [5, 6, -1, 7, 8, -1, -1, 9, 1, -1, -1, -1, -1, 2]
    assert panel.select([1, 1]).firm.tolist() == [1, -1, -1, -1, 0, 0, 3, -1, -1, -1, 2, 2]
    again = read_back(panel.to_frame(WAITING), WAITING, outcomes=["sales"])
    assert panel_digest(again) == panel_digest(panel)
    counts = panel.to_counts(WAITING)
    assert counts.firms.tolist() == [2, 2, 2, 1, 0, 1] and counts.exits.tolist() == [
        1,
        0,
        1,
        1,
        0,
        0,
    ]
    assert counts.entries.fillna(-1).tolist() == [1, 0, -1, 0, 1, -1]


@pytest.mark.parametrize("model", [ENTRY, LADDER], ids=["entry", "ladder"])
def test_simulated_firms_come_back(model):
    panel = ddc.simulate(model, 60, 6)
    frame = panel.to_frame(model)
    own = ["q"] * (model is LADDER)
    assert [*frame] == ["unit", "time", "firm", "entrant", *own, "size", "action"]
    assert rows(read_back(frame.sample(frac=1, random_state=0), model)) == rows(panel)
    # Those who stay out need no rows, unless they are all that shows a period.
    alone = frame.groupby(["unit", "time"]).firm.transform("count") == 0
    assert rows(read_back(frame[frame.firm.notna() | alone], model)) == rows(panel)
    assert [*panel.to_frame()] == ["unit", "time", "firm", "state", "action"]


def register(panel, model):
    """List only incumbents, with an empty row where there is none."""
    frame = panel.to_frame(model)
    empty = frame[frame.groupby(["unit", "time"]).entrant.transform("all")]
    empty = empty.drop_duplicates(["unit", "time"]).assign(firm=pd.NA, action=None)
    return pd.concat([frame[~frame.entrant], empty]).drop(columns="entrant")


def test_a_register_of_incumbents_gives_all_but_the_last_periods_choices():
    panel = ddc.simulate(ENTRY, 80, 6)
    frame, last = register(panel, ENTRY), int(panel.time.max())
    assert frame.firm.isna().any()
    earlier = [row for row in rows(panel) if row[1] < last]
    assert rows(read_back(frame, ENTRY, action=None)) == earlier
    unknown = frame.assign(action=frame.action.mask(frame.time == last))
    assert rows(read_back(unknown, ENTRY)) == earlier
    n_incumbents = ENTRY.space.shape[0] // 2 * 3
    known = [row for row in rows(panel) if row[1] < last or row[2] < n_incumbents]
    assert rows(read_back(frame, ENTRY)) == known
    assert rows(read_back(read_back(frame, ENTRY).to_frame(ENTRY), ENTRY)) == known

    marked = panel.to_frame(ENTRY)
    assert rows(read_back(marked, ENTRY, action=None)) == earlier
    marked = marked.assign(action=marked.action.mask(marked.time == last))
    assert rows(read_back(marked, ENTRY)) == earlier
    # No potential entrant is made to stay out of a period that lists only who was there.
    assert rows(read_back(marked[(marked.time < last) | ~marked.entrant], ENTRY)) == earlier


def test_a_firm_with_an_empty_last_action_counts_in_the_state_and_comes_back():
    frame = table(FIRMS)
    frame.loc[4, "act"] = None
    panel = read(frame)
    assert [k for k in choices(panel, WAITING, "rivals_2") if k[:2] == ("a", 3)] == [
        ("a", 3, 1, "wait")
    ]
    written = panel.to_frame(WAITING)
    unseen = written[written.action.isna() & ~written.entrant]
    assert unseen[["firm", "q"]].to_numpy().tolist() == [[0, 2]]
    assert rows(read_back(written, WAITING)) == rows(panel)


def test_firms_come_and_go_within_a_gap():
    frame = table(FIRMS)[:6]
    frame = frame.assign(year=frame.year + 2 * (frame.year > 1), id=frame.id.replace("z", "v"))
    with pytest.warns(DataWarning, match="jumps by 3"):
        found = choices(read(frame), WAITING, "entrant")
    assert [key[1] for key in found if key[2]] == [4]


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ({(1, "act"): "wait"}, r"id y goes on with 'wait' in row 1 \(town a, year 1\).*terminal"),
        ({(0, "act"): "leave"}, "id x appears again in row 2.*'leave' in row 0.*new id"),
        ({(5, "id"): "y"}, "id y appears again in row 5.*missing from.*row 1.*new id"),
        ({(1, "id"): "x"}, "id x is repeated in row 1.*row 0"),
        ({(2, "act"): None}, "'act' is empty in row 2.*last period"),
        ({(3, "id"): None}, "'id' is empty in row 3.*no incumbents"),
        ({(7, "q"): 2}, "'id' is empty in row 7.*own value"),
        ({(3, "size"): 3}, "row 2.*another in row 3.*each_player"),
        ({(3, "q"): 7}, "'q' is 7 in row 3"),
        ({(3, "q"): None}, "'q' is missing in row 3"),
        ({(3, "act"): "sell"}, "'sell' in row 3"),
    ],
)
def test_bad_rows_are_named(cells, message):
    frame = table(FIRMS)
    for cell, value in cells.items():
        frame.loc[cell] = value
    with pytest.raises(PanelError, match=message):
        read(frame)


def with_entrants(*added):
    more = table("town year id q size act entrant\n" + "\n".join(f"{row} 1" for row in added))
    return pd.concat([table(FIRMS), more], ignore_index=True)


def test_listed_entrants_have_their_own_actions():
    panel = read(with_entrants("a 1 z - 1 invest", "b 2 w 2 3 wait", "b 1 w - 3 leave"), LADDER)
    found = choices(panel, LADDER, "entrant")
    assert found["a", 1, 1, "invest"] == found["b", 2, 1, "wait"] == found["a", 3, 1, "leave"] == 1
    assert found["b", 1, 1, "leave"] == found["b", 3, 1, "leave"] == 2


@pytest.mark.parametrize(
    ("added", "message"),
    [
        (["a 1 z - 1 wait"], "id w first appears in row 8.*any of 'wait', 'invest'.*'entrant'"),
        (["a 1 z 3 1 wait"], "entrant's 'q' is 3.0 in row 9.*q=2.*entrant=None"),
        (["a 1 - - 1 wait"], "'id' is empty in row 9.*enters"),
        (["a 1 z - 1 wait", "a 1 - - 1 leave"], "2 potential entrants in row 9.*has 1"),
        (["a 3 u - 2 wait", "a 3 v - 2 wait"], r"entries are 2.*Firms\(most=4, entrants=2\)"),
        (["b 1 u - 3 wait"], "id u goes on with 'wait' in row 9"),
    ],
)
def test_bad_entrants_are_named(added, message):
    with pytest.raises(PanelError, match=message):
        read(with_entrants(*added), LADDER)


def test_the_industry_must_hold_the_firms():
    with pytest.raises(PanelError, match=r"incumbents is 2 in row 0.*most=3, entrants=1"):
        read(table(FIRMS), ladder((1, 1)).model)
    with pytest.raises(OptionError, match="one terminal action and one other"):
        read(table(FIRMS), action=None)
    with pytest.raises(PanelError, match=r"'id' is empty in row 0.*another row"):
        read(table(FIRMS).assign(id=None), ENTRY, action=None)
    with pytest.raises(PanelError, match="no column 'new'"):
        read(table(FIRMS), entrant="new")
    with pytest.raises(OptionError, match="from_frame"):
        read(table(FIRMS), ddc.models.BusEngine())


def test_own_moves_of_probability_zero_are_told():
    frame = table(FIRMS)
    frame.loc[2, "q"] = 3
    with pytest.warns(DataWarning, match=r"'q' moves from 1 to 3 after 'invest' in row 2 \("):
        read(frame)
    assert read(frame, jumps=["q"]).allows_jumps("q")
    age = (S.Stock("q", 4, {"wait": 1, "invest": 1}), {})
    model = ladder(
        (3, 2, {"q": 1}), own=[age], available=lambda x, a: a["invest"] * x.entrant == 0
    ).model
    with pytest.raises(PanelError, match=r"moves from 2 to 2 after 'wait' in row 4.*jumps=\['q'\]"):
        read(table(FIRMS), model)


def lagging(**options):
    features = {"switch": lambda x, a: a["invest"] * x.lag, "stay": lambda x, a: 1 - a["leave"]}
    own = [(S.LaggedAction("lag"), {}), quality()]
    actions = ["leave", "wait", "invest"]
    return declare((3, 1, {"q": 2}), actions, features, [-0.3, 0.1], own, **options).model


def test_a_lag_is_read_checked_or_derived():
    panel = ddc.simulate(model := lagging(), 40, 5)
    frame, first = panel.to_frame(model), int(panel.time.min())
    assert rows(read_back(frame, model)) == rows(panel)
    with pytest.warns(DataWarning, match="40 period.*lags"):
        derived = read_back(frame.drop(columns="lag"), model)
    assert rows(derived) == [row for row in rows(panel) if row[1] > first]

    # A new firm's lag tells the action by which it entered.
    listed = register(panel, model)
    listed.loc[listed.firm.isna(), ["lag", "q"]] = None
    earlier = [row for row in rows(panel) if row[1] < panel.time.max()]
    assert [row for row in rows(read_back(listed, model)) if row[1] < panel.time.max()] == earlier
    with pytest.raises(PanelError, match="no known last action"):
        read_back(listed, model, state={"lag": None})

    row = frame.index[(frame.time > first) & (frame.lag == "wait")][0]
    for lag, message in (("invest", "but the firm chose 'wait'"), ("leave", "is the terminal")):
        with pytest.raises(PanelError, match=f"{message}"):
            read_back(frame.assign(lag=frame.lag.mask(frame.index == row, lag)), model, jumps=True)


@pytest.mark.parametrize("action", ["action", None])
def test_missing_rows_of_empty_markets_are_told_and_reach_the_result(action):
    frame = register(ddc.simulate(ENTRY, 150, 8), ENTRY).dropna(subset="firm")
    with pytest.warns(DataWarning) as caught:
        panel = read_back(frame, ENTRY, action=action)
    assert any("add a row with the market's variables" in str(each.message) for each in caught)
    assert "emptied_market" in [f.code for f in ddc.estimate(ENTRY, panel).findings]


@pytest.mark.parametrize("filled", ["stay", "leave"])
def test_last_actions_that_were_filled_in_are_told(filled):
    frame = register(ddc.simulate(ENTRY, 100, 4), ENTRY)
    frame.loc[(frame.time == frame.time.max()) & frame.firm.notna(), "action"] = filled
    with pytest.warns(DataWarning, match="incumbents (leaves|stays) in the last period.*all empty"):
        read_back(frame, ENTRY)


def test_entrants_that_were_marked_by_who_appears_are_told():
    panel = ddc.simulate(ENTRY, 200, 4)
    frame = panel.to_frame(ENTRY)
    with pytest.warns(DataWarning, match="potential entrants enters in the last period"):
        read_back(frame[~frame.entrant | (frame.time < 3) | frame.firm.isna()], ENTRY)
    listed = register(panel, ENTRY)
    began = listed.groupby("firm").time.transform("min")
    late = listed.assign(entrant=(listed.time == began) & (began > 0))
    with pytest.warns(DataWarning, match="none in a market's first period.*entrant=None"):
        read_back(late, entry((6, 2)).model)
    assert rows(read_back(late, ENTRY, entrant=None)) == rows(read_back(listed, ENTRY))


def test_an_outcome_is_read_for_each_firm():
    def sales(theta, x, a):
        return torch.distributions.Normal(theta.profit * x.size, 1.0)

    model = entry(outcomes={"sales": sales}).model
    frame = table(FIRMS).assign(act=lambda f: f.act.replace(["wait", "invest"], "stay"))
    assert np.nansum(read(frame, model).outcomes["sales"]) == frame.sales.sum()
    with pytest.raises(OptionError, match="outcome 'sales'"):
        ddc.Panel.from_counts(frame, **ROLES, firms="q", model=model)
