"""What tables of firms often leave out is filled in or told, and sound ones draw no warning."""

import warnings
from functools import cache, partial

import numpy as np
import pandas as pd
import pytest
from firm_tables import quietly, rows
from industries import COSTS, entry, ladder

import ddc_torch as ddc
from ddc_torch.errors import DataWarning, OptionError, PanelError

MODEL = entry((8, 2), theta=(1.0, 1.1, 2.5)).model
ROLES = {"unit": "unit", "time": "time", "model": MODEL}
NET = {"exits": None, "entries": None}


@cache
def tables(seed=0):
    """Counts, and all choosers' rows, of markets of which many leave the sample early."""
    panel = ddc.simulate(MODEL, 400, 8, seed=seed)
    ends = np.random.default_rng(seed).integers(4, 8, 400)
    frames = panel.to_counts(MODEL), panel.to_frame(MODEL)
    return [frame[frame.time <= ends[frame.unit]] for frame in frames]


def counts(frame, **options):
    return ddc.Panel.from_counts(frame, **ROLES, firms="firms", **options)


def firms(frame, **options):
    return ddc.Panel.from_firms(frame, **ROLES, firm="firm", **options)


def register(frame):
    empty = frame[frame.groupby(["unit", "time"]).entrant.transform("all")]
    empty = empty.drop_duplicates(["unit", "time"]).assign(firm=pd.NA, action=None)
    return pd.concat([frame[~frame.entrant], empty]).drop(columns="entrant")


def is_last(frame):
    return frame.time == frame.groupby("unit").time.transform("max")


def codes(reader, frame, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        return {f.code for f in reader(frame, **options).findings if f.category} - {"gap"}


@pytest.mark.parametrize("seed", range(4))
def test_markets_that_only_leave_the_sample_draw_no_warning(seed):
    counted, listed = tables(seed)
    panels = [counts(counted), counts(counted, **NET), firms(listed)]
    panels += [firms(listed := register(listed)), firms(listed, action=None)]
    panels.append(firms(listed.assign(action=listed.action.mask(is_last(listed)))))
    assert {f.code for panel in panels for f in panel.findings} == {"next_count_only"}


@pytest.mark.parametrize("seed", range(4))
def test_monopolies_that_never_end_draw_no_warning(seed):
    profit = {"profit": lambda x, a: a["stay"] * (1 - x.entrant) * (x.rivals() == 0), **COSTS}
    model = entry((8, 2), profit, (12.0, 3.0, 2.0)).model
    frame = ddc.simulate(model, 300, 8, seed=seed).to_counts(model)
    frame = frame[frame.time <= np.random.default_rng(seed).integers(4, 8, 300)[frame.unit]]
    frame = frame[frame.groupby("unit").firms.transform("min") > 0]
    assert (frame.firms == 1).sum() > 500 and (frame.firms > 1).sum() > 50
    assert not codes(counts, frame, **NET)


@pytest.mark.parametrize("gross", [True, False])
def test_missing_rows_of_empty_markets_are_told_in_either_layout(gross):
    counted, listed = tables()
    options = ({}, {}) if gross else (NET, {"action": None})
    assert codes(counts, counted[counted.firms > 0], **options[0]) == {"emptied_market"}
    assert codes(firms, register(listed).dropna(subset="firm"), **options[1]) == {"emptied_market"}


def test_entrants_rows_from_first_appearances_leave_the_last_entries_unknown():
    listed = tables()[1]
    entered = listed[listed.entrant & (listed.action == "stay") & ~is_last(listed)]
    empty = listed.groupby(["unit", "time"]).entrant.transform("all")
    plain = register(listed)
    panel = firms(pd.concat([plain.assign(entrant=False), entered]))
    assert empty.any() and rows(panel) == rows(firms(plain))
    assert "unlisted_entries" in [f.code for f in panel.findings]


def test_filled_in_choices_are_told_in_markets_that_end_early():
    counted, listed = tables()
    listed = register(listed)
    early = is_last(listed) & (listed.time < 7) & listed.firm.notna()
    with pytest.warns(DataWarning, match="leaves in the last period of a market that ends early"):
        firms(listed.assign(action=listed.action.mask(early, "stay")))
    early = is_last(counted) & (counted.time < 7)
    with pytest.warns(DataWarning, match="enters in the last period of a market that ends early"):
        counts(counted.assign(entries=counted.entries.mask(early, 0)))


@pytest.mark.parametrize("names", [["exits"], ["exits", "entries"]])
def test_empty_cells_for_zero_are_read_as_zero(names):
    counted = tables()[0]
    sparse = counted.assign(**{name: counted[name].mask(counted[name] == 0) for name in names})
    assert rows(counts(sparse)) == rows(counts(counted))
    flows = ["exits", "entries"]
    counted, sparse = counted.copy(), sparse.copy()
    for frame in (counted, sparse):
        frame.loc[is_last(frame), flows] = pd.NA
    assert rows(counts(sparse)) == rows(counts(counted))
    sparse.loc[sparse.time == 2, flows] = pd.NA
    with pytest.raises(PanelError, match=r"'exits' is empty.*Write 0"):
        counts(sparse)


@pytest.mark.parametrize("written", ["time < 3", "unit == 0"])
def test_empty_cells_for_zero_are_read_beside_written_zeros(written):
    counted, flows = tables()[0], ["exits", "entries"]
    sparse = counted.copy()
    sparse[flows] = counted[flows].mask(counted[flows] == 0)
    sparse.update(counted.query(written))
    assert rows(counts(sparse)) == rows(counts(counted))
    sparse.loc[sparse.unit.isin([5, 6]), flows] = pd.NA
    with pytest.raises(PanelError, match=r"'exits' is empty.*Write 0"):
        counts(sparse)


@pytest.mark.parametrize("names", [["exits"], ["entries"], ["exits", "entries"]])
@pytest.mark.parametrize("unknown", ["time < 3", "unit % 3 == 0", "firms < 2", "unit > 9"])
def test_empty_cells_for_unknown_stay_unknown(names, unknown):
    counted = tables()[0].copy()
    counted.loc[counted.eval(unknown), names] = pd.NA
    assert {f.code for f in counts(counted).findings} <= {"next_count_only"}


def test_a_mark_on_first_active_periods_is_told_though_the_first_period_has_some():
    listed = tables()[1]
    plain = register(listed)
    is_new = plain.firm.notna() & (plain.time == plain.groupby("firm").time.transform("min"))
    with pytest.warns(DataWarning, match="have an id and a terminal action.*entrant=None"):
        firms(plain.assign(entrant=is_new.fillna(False))[plain.time > 0])
    names = pd.Series(10**6 + listed.index, listed.index)
    assert not codes(firms, listed.assign(firm=listed.firm.fillna(names)))


def test_exits_that_only_mark_the_end_of_the_sample_are_told():
    listed = register(tables()[1])
    early = is_last(listed) & (listed.time < 7) & listed.firm.notna()
    with pytest.warns(DataWarning) as caught:
        firms(listed.assign(action=listed.action.mask(early, "leave")))
    emptied, final = (str(each.message) for each in caught)
    assert "coded as leaving" in emptied and "stays in the last period of a market" in final
    assert not codes(firms, listed.assign(action=listed.action.mask(early)))
    counted = ddc.simulate(MODEL, 400, 8).to_counts(MODEL)
    cut = counted[counted.groupby("unit").firms.cummin() > 0]
    assert codes(counts, cut) == {"emptied_market"}


def test_dropping_the_markets_that_are_ever_empty_is_told():
    counted = ddc.simulate(MODEL, 1200, 8).to_counts(MODEL)
    kept = counted[counted.groupby("unit").firms.transform("min") > 0]
    with pytest.warns(DataWarning, match="no market is ever empty.*Keep them"):
        counts(kept, **NET)


def test_net_changes_are_read_back_without_a_warning():
    net = counts(ddc.simulate(MODEL, 1200, 4).to_counts(MODEL), **NET)
    back = counts(net.to_counts(MODEL))
    assert rows(back) == rows(net) and {f.code for f in back.findings} == {"next_count_only"}


def test_a_terminal_action_needs_no_transitions():
    model = ladder().model
    frame = ddc.simulate(model, 300, 6).to_frame(model).query("~entrant")
    roles = {"unit": "firm", "time": "time", "state": "q", "action": "action"}
    count = partial(ddc.transitions.transition_frequencies, **roles, unvisited="error")
    assert (count(frame, actions=model.actions)[0] == np.eye(3)).all()
    numbered = frame.assign(action=[*map(model.actions.index, frame.action)])
    assert (count(numbered) == count(frame, actions=model.actions)).all()
    with pytest.raises(PanelError, match="no transition from 3 of 12"):
        count(frame, actions=[*model.actions, "merge"])


def test_columns_of_the_usual_names_are_read_and_net_changes_are_printed():
    counted = tables()[0]
    gross, net = counts(counted), counts(counted, **NET)
    assert rows(gross) == rows(counts(counted, exits="exits", entries="entries"))
    n_net = len({row[:2] for row in rows(net) if row[-1]})
    assert "net" not in repr(gross) and f"only net changes in {n_net:,} market" in repr(net)
    for panel in (gross, net):
        assert rows(firms(panel.to_frame(MODEL))) == rows(panel)
    alone = gross.to_frame(MODEL).drop_duplicates(["unit", "time"])
    with pytest.raises(OptionError, match=r"no ids.*action="):
        firms(alone, action=None)


def test_faults_of_own_variables_have_remedies_that_work():
    model = ladder((3, 2, {"q": 1}), available=lambda x, a: a["invest"] * x.entrant == 0).model
    frame = ddc.simulate(model, 30, 5).to_frame(model)
    roles = ROLES | {"model": model, "firm": "firm"}
    new = frame.index[frame.groupby("firm").entrant.shift().eq(True).fillna(False)][0]
    with quietly():
        with pytest.warns(DataWarning, match=r"has just entered.*given=\['entrant'\]"):
            ddc.Panel.from_firms(frame.assign(q=frame.q.mask(frame.index == new, 3)), **roles)
        with pytest.raises(PanelError, match="drop all of that market's rows in the period"):
            ddc.Panel.from_firms(frame.assign(q=frame.q.mask(frame.index == new)), **roles)
        period = (frame.unit == frame.unit[new]) & (frame.time == frame.time[new])
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*jumps by")
            assert ddc.Panel.from_firms(frame[~period], **roles).n_rows == (~period).sum()


@pytest.mark.parametrize(("code", "least"), [(999, 16_000), (-99, 16_000), (-99, 0), (9999, 500)])
def test_a_code_among_amounts_is_told_in_any_panel(code, least):
    sales = np.append(least, least + np.random.default_rng(0).lognormal(11, 1, 499))
    frame = pd.DataFrame({"unit": range(500), "time": 0, "state": 0, "action": 0, "sales": sales})
    roles = {name: name for name in frame.columns[:4]} | {"outcomes": ["sales"]}
    ddc.Panel.from_frame(frame, **roles)
    ddc.Panel.from_frame(frame.assign(sales=sales.clip(max=99_999)), **roles)
    frame.loc[100:129, "sales"] = code
    with pytest.warns(DataWarning, match=f"'sales' is {code} in 30 row"):
        ddc.Panel.from_frame(frame, **roles)


def test_counting_transitions_gives_the_remedy_that_fits():
    frame = tables()[0].assign(did="wait")
    roles = {"unit": "unit", "time": "time", "state": "size"}
    count = ddc.transitions.transition_frequencies
    with pytest.raises(PanelError, match="Bin the column"):
        count(frame.assign(size=frame["size"] + frame.unit / 1e3), **roles, values=[1, 2, 3])
    with pytest.raises(PanelError, match="Add it to values="):
        count(frame, **roles, values=[1, 2])
    with pytest.raises(PanelError, match=r"rows\)\. If the actions are labels"):
        count(frame, **roles, action="did")
