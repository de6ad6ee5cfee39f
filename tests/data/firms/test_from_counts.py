"""Counts of firms become the choices that were made, or an error that names the row."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from firm_tables import ROLES, choices, quietly, rows, table
from industries import COSTS, GROWTH, S, declare, entry, ladder

import ddc_torch as ddc
from ddc_torch.errors import DataWarning, OptionError, PanelError
from ddc_torch.runs.folder.identity import panel_digest

MODEL = entry((4, 2)).model
TOWNS = """town year n out new size
a 2000 0 0 2 1
a 2001 2 1 1 2
a 2002 2 0 1 2
a 2003 3 2 0 3
b 2001 4 1 0 1
b 2002 3 0 1 1
"""
FLOWS = {"exits": "out", "entries": "new"}


def read(frame, model=MODEL, **options):
    with quietly():
        return ddc.Panel.from_counts(frame, **ROLES, firms="n", model=model, **options)


def test_each_incumbent_and_potential_entrant_gets_a_row():
    panel = read(table(TOWNS).sample(frac=1, random_state=0), **FLOWS)
    assert choices(panel, MODEL, "entrant", "rivals", "size") == {
        ("a", 2000, 1, 0, 1, "stay"): 2,
        **{("a", 2001, e, 1 + e, 2, a): 1 for e in (0, 1) for a in ("leave", "stay")},
        ("a", 2002, 0, 1, 2, "stay"): 2,
        ("a", 2002, 1, 2, 2, "leave"): 1,
        ("a", 2002, 1, 2, 2, "stay"): 1,
        ("a", 2003, 0, 2, 3, "leave"): 2,
        ("a", 2003, 0, 2, 3, "stay"): 1,
        ("a", 2003, 1, 3, 3, "leave"): 1,
        ("b", 2001, 0, 3, 1, "leave"): 1,
        ("b", 2001, 0, 3, 1, "stay"): 3,
        ("b", 2002, 0, 2, 1, "stay"): 3,
        ("b", 2002, 1, 3, 1, "stay"): 1,
    }
    assert [*panel.row_labels] == [0] * 2 + [k for k in range(1, 6) for _ in range(4)]
    assert panel.net_only is None and (panel.firm == -1).all() and not panel.findings
    assert repr(panel) == "Panel(2 markets, 6 market-periods, 22 choices)"


@pytest.mark.parametrize("given", FLOWS)
def test_one_flow_follows_from_the_other(given):
    frame = table(TOWNS)
    panel = read(frame, **{given: FLOWS[given]})
    assert rows(panel) == rows(read(frame.drop([3, 5]), **FLOWS))
    (note,) = panel.findings
    assert (note.code, note.category, note.count) == ("next_count_only", None, 2)


def test_net_changes_hold_the_fewest_moves_and_are_marked_where_there_are_others():
    pairs = [(n, m) for n, m in itertools.product(range(5), repeat=2) if m - n <= 2]
    cells = [(k, year, pair[year], 1) for k, pair in enumerate(pairs) for year in (0, 1)]
    panel = read(pd.DataFrame(cells, columns=["town", "year", "n", "size"]))
    found = choices(panel, MODEL, "entrant")
    for k, (n, m) in enumerate(pairs):
        possible = itertools.product(range(n + 1), range(min(2, 4 - n) + 1))
        ways = [(out, new) for out, new in possible if n - out + new == m]
        assert (found[k, 0, 0, "leave"], found[k, 0, 1, "stay"]) == min(ways)
        assert panel.net_only[panel.unit == k].unique().tolist() == [len(ways) > 1]


def test_empty_cells_fall_back_on_the_net_change_and_counts_come_back():
    frame = table(TOWNS).assign(w=lambda f: 1 + (f.town == "b"))
    frame.loc[[1, 4, 5], ["out", "new"]] = np.nan
    frame.loc[5, "size"] = np.nan
    panel = read(frame, **FLOWS, weight="w")
    assert set(panel.row_labels[panel.net_only.numpy()]) == {1}
    assert panel_digest(panel) != panel_digest(replace(panel, net_only=None))
    for original in (panel, read(table(TOWNS)), read(table(TOWNS), **FLOWS)):
        written = original.to_counts(MODEL)
        roles = {name: name for name in written.columns.drop("size")}
        with quietly():
            again = ddc.Panel.from_counts(written, **roles, model=MODEL)
            listed = ddc.Panel.from_firms(
                original.to_frame(MODEL),
                **{n: n for n in ("unit", "time", "firm", "action")},
                model=MODEL,
            )
        assert panel_digest(again) == panel_digest(original) and rows(listed) == rows(original)
    written = read(table(TOWNS)).to_counts(MODEL)
    assert written.firms.tolist() == [0, 2, 2, 3, 4, 3]
    assert written.exits.isna().tolist() == [False, True, True, True, False, True]


def test_a_gap_is_told_even_if_no_choice_borders_on_it():
    frame = table(TOWNS).drop(1)
    with pytest.warns(DataWarning, match=r"'year' jumps by 2 in row 2 \(town a\)") as caught:
        panel = read(frame)
    assert len(caught) == 1 and set(panel.row_labels) == {2, 4}
    with pytest.warns(DataWarning, match="jumps by 2"):
        full = read(frame, **FLOWS)
    (gap,) = [f for f in full.select([0]).check(MODEL).findings if f.code == "gap"]
    assert gap.count == 1
    with pytest.raises(PanelError, match="number the periods"):
        read(frame.assign(year=5 * frame.year))


@pytest.mark.parametrize(
    ("cells", "options", "message"),
    [
        ({(2, "n"): 1}, FLOWS, r"is 2 and 'out' is 1 and 'new' is 1 in row 1 \(town a, year 2001"),
        ({(3, "out"): 4}, FLOWS, "row 3.*more firms leave than there are"),
        ({(4, "out"): 0}, {"exits": "out"}, "row 4.*next period begins with 3"),
        ({(0, "new"): 1}, {"entries": "new"}, "row 0.*next period begins with 2"),
        ({(4, "n"): 6}, {}, r"'n' is 6 in row 4.*at most 4.*Firms\(most=6, entrants=2\)"),
        ({(1, "n"): 3}, {}, r"rises by 3 in row 0.*2 potential.*Firms\(most=4, entrants=3\)"),
        ({(3, "new"): 2}, FLOWS, r"entries are 2 in row 3.*room for 1.*most=5, entrants=2"),
        ({(3, "new"): 3}, FLOWS, r"entries are 3 in row 3.*most=6, entrants=3"),
        ({(1, "n"): -1}, {}, r"row 1 \(town a\).*negative"),
        ({(1, "n"): 1.5}, {}, "row 1.*whole number"),
        ({(1, "n"): np.nan}, {}, "row 1.*needs a count.*Write 0"),
        ({(1, "n"): 999}, {}, "row 1.*code for missing.*drop the row"),
        ({(1, "out"): -99}, FLOWS, "row 1.*code for missing.*leave the cell empty"),
        ({(1, "n"): 1e30}, {}, "row 1.*too large"),
        ({(1, "year"): 2000}, {}, "row 0.*repeated in row 1.*from_firms"),
        ({(1, "size"): 2.2}, {}, r"'size' is 2.2 in row 1 \(town a\).*snap"),
        ({(1, "size"): np.nan}, {}, "'size' is missing in row 1"),
    ],
)
def test_bad_counts_are_named(cells, options, message):
    frame = table(TOWNS).astype(dict.fromkeys(["n", "out", "size"], float))
    for cell, value in cells.items():
        frame.loc[cell] = value
    with pytest.raises(PanelError, match=message) as raised:
        read(frame, **options)
    assert "previous period" not in str(raised.value)


def test_flows_since_the_previous_period_are_recognised():
    frame = table(TOWNS)
    frame[["out", "new"]] = frame.groupby("town")[["out", "new"]].shift(1).fillna(0)
    with pytest.raises(PanelError, match=r"since the previous period.*shift\(-1\)"):
        read(frame, **FLOWS)


def test_entrants_may_have_actions_of_their_own():
    def available(x, a):
        return (a["out"] + a["enter"]) == x.entrant

    actions, features = ["stay", "enter", "leave", "out"], {"entry": lambda x, a: a["enter"]}
    options = {"terminal": ["leave", "out"], "theta": [1.0]}
    model = declare((4, 2), actions, features, **options, available=available).model
    found = choices(read(table(TOWNS), model, **FLOWS), model)
    assert {a: found["a", 2001, a] for a in actions} == dict.fromkeys(actions, 1)
    with pytest.raises(PanelError, match=r"chooses among.*`available`.*from_firms"):
        read(table(TOWNS), declare((4, 2), actions, features, **options).model)


def test_an_unavailable_exit_leaves_one_way():
    model = entry(available=lambda x, a: a["stay"] + x.entrant > 0).model
    frame = table(TOWNS)
    assert read(frame[frame.town == "a"], model).net_only is None
    with pytest.raises(PanelError, match=r"an incumbent leaves in row 4.*no action"):
        read(frame, model)


def test_without_entrants_exits_are_enough():
    model = entry((4, 0)).model
    frame = table("town year n out size\na 1 3 1 1\na 2 2 2 1\na 3 0 0 1\nb 1 2 1 2\nc 1 0 0 1")
    panel = read(frame, model, exits="out")
    assert [*panel.unit_ids] == ["a", "b"] and panel.n_rows == 7
    assert read(frame, model).net_only is None


def test_the_markets_traits_and_variables_are_read_as_in_any_panel():
    frame = table(TOWNS).rename(columns={"size": "pop"})
    frame = frame.assign(pop=frame["pop"] + 0.1, east=frame.town == "b", copies=3, g=frame.town)
    options = {"covariates": ["east"], "frequency": "copies", "cluster": "g"}
    with pytest.warns(DataWarning, match=r"row 0 \(town a; 6 such rows\), and was moved"):
        panel = read(frame, **FLOWS, state="pop", snap=True, **options)
    assert rows(panel) == rows(read(table(TOWNS), **FLOWS))
    assert panel.covariates["east"].tolist() == [0, 1] and panel.sample_size == 6
    assert rows(panel.select([1])) == rows(read(table(TOWNS)[4:], **FLOWS))


def test_the_markets_impossible_moves_count_once_a_period():
    size = S.Trait("size", [1, 2, 3])
    model = entry(size=size).model
    with pytest.raises(PanelError, match=r"from 1 to 2 in row 1 \(town a; 2 such rows.*jumps="):
        read(table(TOWNS), model, **FLOWS)
    assert read(table(TOWNS), model, **FLOWS, jumps=["size"]).allows_jumps("size")


def test_models_and_panels_of_other_kinds_are_refused(tmp_path):
    frame, buses = table(TOWNS), ddc.models.BusEngine()
    with pytest.raises(OptionError, match="from_frame"):
        read(frame, buses)
    with pytest.raises(OptionError, match=r"own 'q'.*from_firms"):
        read(frame, ladder().model)
    with pytest.raises(OptionError, match="same column"):
        read(frame, exits="n")
    frame.to_csv(path := tmp_path / "towns.csv")
    for reader, source in ((ddc.Panel.from_frame, frame), (ddc.Panel.from_file, path)):
        with pytest.raises(OptionError, match=r"from_counts.*from_firms"):
            reader(source, **ROLES, action="out", model=MODEL)
    plain = ddc.Panel.from_frame(frame, **ROLES, state="n", action="new")
    for work in (plain.check, plain.to_counts, lambda model: ddc.estimate(model, plain)):
        with pytest.raises(PanelError, match="the model is one of anonymous firms"):
            work(MODEL)
    with pytest.raises(PanelError, match="the panel is one of anonymous firms"):
        ddc.estimate(buses, read(frame))
    with pytest.raises(PanelError, match="another grid"):
        read(frame).check(entry((4, 3)).model)


def test_rows_that_were_put_together_by_hand_are_checked():
    panel = read(table(TOWNS), **FLOWS)
    for changes, message in [
        ({"firm": [-2] * 22}, "firm is -2"),
        ({"firm": [0]}, "firm has shape"),
        ({"firm": None, "net_only": [True] * 22}, "net_only is for counts"),
        ({"action": torch.zeros(22)}, "not as many as the next period's"),
        ({"state": panel.state.roll(1)}, "different markets"),
        ({"net_only": torch.arange(22) == 3}, "net_only does not mark"),
    ]:
        with pytest.raises(PanelError, match=message):
            replace(panel, **changes).check(MODEL).enforce()


def counted(model, n_units=300):
    frame = ddc.simulate(model, n_units, 8).to_counts(model)
    return frame.rename(columns={"unit": "town", "time": "year", "firms": "n"})


@pytest.mark.parametrize(
    ("firms", "theta", "code"),
    [((4, 2), (1.5, 0.3, 2), "most_binds"), ((30, 2), (1, 1, -1), "entrants_bind")],
)
def test_limits_that_bind_are_told_once_and_reach_the_result(firms, theta, code):
    model = entry(firms, theta=theta).model
    roles = ROLES | {"firms": "n", "exits": "exits", "entries": "entries"}
    with pytest.warns(DataWarning, match="raise (most|entrants)"):
        panel = ddc.Panel.from_counts(counted(model), **roles, model=model)
    assert code in [finding.code for finding in panel.findings]
    result = ddc.estimate(model, panel)
    assert code in [finding.code for finding in result.findings]


def test_a_roomy_industry_draws_no_warning():
    features = {"profit": lambda x, a: a["stay"] * x.size / (1 + x.rivals()), **COSTS}
    model = entry((12, 4), features, (1, 1, 2), size=S.Markov("size", GROWTH, [1, 2, 3])).model
    ddc.Panel.from_counts(counted(model), **ROLES, firms="n", model=model)


def test_last_flows_that_were_filled_in_are_told():
    frame = counted(MODEL)
    frame.loc[frame.year == frame.year.max(), ["exits", "entries"]] = 0
    with pytest.warns(DataWarning, match="leaves in the last period.*exits and entries empty"):
        read(frame, exits="exits", entries="entries")


def test_a_saved_result_keeps_the_firms_and_the_net_changes(tmp_path):
    result = ddc.estimate(MODEL, panel := read(counted(MODEL, 60), exits=None, entries=None))
    result.save(tmp_path / "result.ddc")
    loaded = ddc.load(tmp_path / "result.ddc", model=MODEL).panel
    assert rows(loaded) == rows(panel) and torch.equal(loaded.firm, panel.firm)
    assert loaded.findings == panel.findings


def test_a_market_without_entries_is_told():
    frame = table("town year n size\na 1 3 1\na 2 2 1\na 3 2 1")
    with pytest.warns(DataWarning, match="no potential entrant is ever seen to enter"):
        ddc.Panel.from_counts(frame, **ROLES, firms="n", model=MODEL)


@pytest.mark.parametrize(("most", "entrants"), [(12, 4), (11, 5)])
def test_the_cinemas_draw_no_warning(most, entrants, data_dir):
    frame, roles = ddc.datasets.cinemas(), {"unit": "market", "time": "year"}
    moves = ddc.transitions.transition_frequencies(
        frame, **roles, state="size", values=np.linspace(0, 3, 13)
    )
    model = ddc.models.Cinemas(moves, most, entrants)
    panel = ddc.Panel.from_counts(frame, **roles, firms="firms", model=model)
    firms = frame.firms[frame.year < 2009]
    assert panel.n_rows == (firms + np.minimum(entrants, most - firms)).sum()
