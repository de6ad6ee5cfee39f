"""What a column means depends on that column and on the options, and travels with it."""

import pickle

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import ddc_torch as ddc
from ddc_torch.data.reading.columns import codes, numbers
from ddc_torch.data.reading.times import periods
from ddc_torch.errors import DataWarning, FileError, PanelError

pytestmark = pytest.mark.filterwarnings("error::ddc_torch.errors.DDCWarning")

MOVES = np.array([[50, 10, 0], [20, 70, 30], [0, 40, 90]])
ROLES = {"unit": "id", "time": "t", "state": "x", "action": "a"}


@pytest.fixture
def save(tmp_path):
    def write(text):
        (tmp_path / "file").write_text(text, encoding="utf-8")
        return tmp_path / "file"

    return write


def crosstab(name):
    now, later = np.divmod(np.repeat(np.arange(9), MOVES.ravel()), 3)
    return pd.crosstab(now, later, margins=True, margins_name=name)


@pytest.mark.parametrize("name", ["Total", "All", "Sum", "Gesamt", "Σ"])
@pytest.mark.parametrize("order", [[0, 1, 2, 3], [3, 0, 1, 2]])
def test_margins_are_left_out(name, order, save):
    text = crosstab(name).iloc[order, order].to_csv()
    assert ddc.read_matrix(save(text)).tolist() == MOVES.tolist()


def test_margins_of_percentages_and_without_names(save):
    table = crosstab("Total")
    shares = (100 * table.div(table["Total"], axis=0)).round(1)
    assert ddc.read_matrix(save(shares.to_csv())).tolist() == shares.iloc[:3, :3].values.tolist()
    with pytest.warns(DataWarning, match="totals"):
        assert len(ddc.read_matrix(save(table.to_csv(header=False, index=False)))) == 4
    for part in (table.iloc[:3], table.iloc[:, :3]):
        with pytest.raises(FileError, match="Delete a total"):
            ddc.read_matrix(save(part.to_csv()))


@pytest.mark.parametrize(
    ("last", "matrix"), [("all", MOVES), ("total", np.tile([0.25, 0.25, 0.5], (3, 1)))]
)
def test_a_state_may_have_such_a_name(last, matrix, save):
    names = ["none", "some", last]
    text = pd.DataFrame(matrix, names, names).to_csv()
    assert ddc.read_matrix(save(text)).tolist() == matrix.tolist()


@pytest.fixture(params=["Stata", "SPSS"])
def labelled(request, tmp_path):
    def read(values, labels):
        frame, path = pd.DataFrame({"k": range(len(values)), "v": values}), tmp_path / "file"
        if request.param == "Stata":
            frame.to_stata(path, write_index=False, value_labels={"v": labels})
        else:
            pyreadstat.write_sav(frame, path, variable_value_labels={"v": labels})
        return ddc.read_table(path)

    return read


@pytest.mark.parametrize(
    "change",
    [
        lambda f: f.v,
        lambda f: f.rename(columns={"v": "w"}).w,
        lambda f: f.merge(pd.DataFrame({"k": [0, 1, 2], "z": 1})).v,
        lambda f: pd.concat([f[:1], f[1:]]).v,
        lambda f: f.groupby("k").v.first(),
        lambda f: f.v.astype(object),
        lambda f: pickle.loads(pickle.dumps(f)).v,
    ],
)
@pytest.mark.thorough
def test_labels_and_codes_travel_with_the_column(labelled, change):
    sizes = labelled([5, 9, 7], {5: "small", 9: "large"})
    assert numbers(change(sizes)).tolist() == [5, 9, 7]
    encoded = labelled([1, 2, 3], {1: "10", 2: "200", 3: "30"})
    assert numbers(change(encoded)).tolist() == [10, 200, 30]


def test_doubtful_labels_draw_a_warning(labelled):
    with pytest.warns(DataWarning, match="label '5' on the code 1.*labels are used"):
        assert numbers(labelled([1, 2], {1: "5", 2: "10"}).v).tolist() == [5, 10]
    with pytest.warns(DataWarning, match="codes are used"):
        assert numbers(labelled([1, 2], {1: "0", 2: "1+"}).v).tolist() == [1, 2]
    assert numbers(labelled([1, 2], {1: "1", 2: "2+"}).v).tolist() == [1, 2]


def test_codes_that_encode_made_are_not_trusted(labelled):
    with pytest.raises(PanelError, match=r"'10,5'.*not a number"):
        numbers(labelled([1, 2], {1: "10,5", 2: "2,5"}).v)
    with pytest.warns(DataWarning, match="'wave2' on the code 3"):
        periods(labelled([1, 2, 3], {1: "wave1", 2: "wave10", 3: "wave2"}).v)
    assert periods(labelled([1, 2], {1: "wave1", 2: "wave2"}).v).tolist() == [1, 2]


@pytest.mark.thorough
def test_joined_files_with_two_codings(labelled):
    joined = pd.concat([labelled([0, 1], {0: "K", 1: "R"}), labelled([0, 1], {0: "R", 1: "K"})])
    assert codes(joined.v, ["k", "r"]).tolist() == [0, 1, 1, 0]
    with pytest.raises(PanelError, match="'K' on the codes 0 and 1"):
        codes(joined.v, ["keep", "renew"])


def test_stray_quotes_that_swallow_rows(save):
    with pytest.warns(DataWarning, match="lines 3 to 5"):
        ddc.read_table(save('id,t,note\n1,1,ok\n1,2,"\n2,1,ok\n2,2,"\n3,1,ok\n'))
    assert len(ddc.read_table(save('id,t,note\n1,1,"Flat 2, 4 High St,\nBath"\n1,2,ok\n'))) == 2


def test_columns_named_from_and_to(save):
    text = ",to_hi,to_lo\nfrom_lo,0.1,0.9\nfrom_hi,0.7,0.3\n"
    assert ddc.read_matrix(save(text)).tolist() == [[0.9, 0.1], [0.3, 0.7]]


@pytest.mark.thorough
def test_actions_go_by_label_and_else_by_code(labelled):
    actions = ["out", "in"]
    assert codes(labelled([0, 1], {0: "In", 1: "Out"}).v, actions).tolist() == [1, 0]
    assert codes(labelled([0, 1], {0: "Shut", 1: "Open"}).v, actions).tolist() == [0, 1]
    with pytest.raises(PanelError, match="its code stands for another"):
        codes(labelled([0, 1], {0: "In", 1: "Shut"}).v, actions)
    with pytest.raises(PanelError, match="subtract 1"):
        codes(labelled([1, 2], {1: "Shut", 2: "Open"}).v, actions)


def test_encoded_dates_keep_their_order_and_gaps(labelled):
    months = labelled([2, 1, 3], {1: "Feb 2020", 2: "Jan 2020", 3: "May 2020"}).v
    assert np.diff(periods(months)).tolist() == [1, 3]
    assert periods(labelled([1, 3], {1: "first wave", 3: "last wave"}).v).tolist() == [1, 3]


@pytest.mark.parametrize("others", [0, 600])
def test_ids_that_are_one_number_stay_apart(others, save):
    ids = [f"{9 + k}.1" for k in range(others)] + ["7.1", "7.10", "7.2"]
    rows = [f"{name},{2 * k + t},0,1" for k, name in enumerate(ids) for t in (0, 1)]
    path = save("\n".join(["id,t,x,a", *rows]))
    assert ddc.Panel.from_file(path, **ROLES).n_units == len(ids)
    path = save("\n".join(["id,t,x,a", *rows[::2], *rows[1::2]]))
    with pytest.raises(PanelError, match="text='plant'"):
        frame = ddc.read_table(path).rename(columns={"id": "plant"})
        ddc.Panel.from_frame(frame, **ROLES | {"unit": "plant"})
    assert ddc.Panel.from_file(path, **ROLES, text="id").n_units == len(ids)


def test_other_spellings_of_one_number(save):
    path = save("id,t,x,a,price\n7,1,0,0,2.5\n7.0,2,0,1,2.50\n8.5,1,0,0,3\n")
    assert ddc.read_table(path).price.tolist() == [2.5, 2.5, 3]
    assert ddc.Panel.from_file(path, **ROLES).n_units == 2
    with pytest.raises(PanelError, match="two ways"):
        ddc.Panel.from_file(save("id,t,x,a\n1e3,1,0,0\n1000,2,0,1\n"), **ROLES)


@pytest.mark.parametrize(
    ("text", "value", "doubtful"),
    [
        ("shelves;x\n1,5;2.599\n", 2599, True),
        ("shelves;x\n1.5;2,599\n", 2599, True),
        ('shelves,x\n"1,5","2,599"\n', 2.599, True),
        ('shelves,x\n"1,5",2.599\n', 2.599, False),
        ("shelves;x\n1,5;2,599\n", 2.599, False),
        ("shelves\tx\n1.5\t2.599\n", 2.599, False),
    ],
)
def test_another_column_never_makes_thousands_in_silence(text, value, doubtful, save):
    if doubtful:
        with pytest.warns(DataWarning, match="'x'.*decimal="):
            assert ddc.read_table(save(text)).x.tolist() == [value]
    else:
        assert ddc.read_table(save(text)).x.tolist() == [value]


def trips(name, order, first=1):
    """Brand k costs between k and k + 1, and is on display by k."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"id": np.arange(400) // 20, "choice": rng.integers(11, size=400) + 1})
    frame = frame.assign(**{name.format(k): k + rng.random(400) for k in order})
    frame = frame.assign(**{f"show{k}": k for k in range(1, 12)})
    return frame.assign(choice=frame.choice + first - 1), [name.format(k) for k in order]


@pytest.mark.parametrize(("name", "first"), [("price{}", 1), ("b{:02}_2020", 1), ("p{}", 0)])
def test_numbered_choices_follow_the_names(name, first):
    frame, prices = trips(name, sorted(range(1, 12), key=str), first)
    shown = {"show": [f"show{k}" for k in range(1, 12)]}
    found = ddc.Purchases.from_wide(frame, prices=prices, attributes=shown)
    paid = found.prices[np.arange(400), found.choice]
    assert (paid // 1 == frame.choice - first + 1).all()
    assert (found.attributes["show"] == found.prices // 1).all()
    with pytest.warns(DataWarning, match="follow that order"):
        ddc.Purchases.from_wide(frame, prices=prices, numbered_from=first)


def test_numbers_among_other_differences_draw_a_warning():
    frame, prices = trips("p{}", sorted(range(1, 12), key=str))
    named = {name: f"{name}_{chr(97 + k)}" for k, name in enumerate(prices)}
    with pytest.warns(DataWarning, match="not the numbers"):
        ddc.Purchases.from_wide(frame.rename(columns=named), prices=list(named.values()))


def test_labelled_choices_fall_back_on_their_codes(tmp_path):
    frame, _ = trips("price{}", range(1, 12))
    labels = {"choice": {k: f"brand {chr(90 - k)}" for k in range(1, 12)}}
    frame.to_stata(tmp_path / "file", value_labels=labels)
    found = ddc.Purchases.from_wide(ddc.read_table(tmp_path / "file"))
    assert (found.choice + 1 == frame.choice).all()
