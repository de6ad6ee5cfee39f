"""Each fault of a panel is found, with its count and its first row."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from cases import buses

import ddc_torch as ddc
from ddc_torch.errors import DataWarning, PanelError
from ddc_torch.operators import Identity, Kronecker, Product, Stack, as_operator
from ddc_torch.parts.states import Controlled, Counter, Markov, Stock, Trait
from ddc_torch.parts.states.entries import entries_of

NEIGHBOURS = [[0.5, 0.5, 0], [0.3, 0.4, 0.3], [0, 0.5, 0.5]]
GAME = ddc.models.ClubStores(NEIGHBOURS, 2)


def model_of(variable, **options):
    return ddc.Model([variable], ["rest", "act"], {"c": lambda x, a: a["act"]}, beta=0.9, **options)


def read(x, a, t=None, **options):
    frame = pd.DataFrame({"i": "u", "t": t or range(len(x)), "x": x, "a": a})
    frame.index += 10
    return ddc.Panel.from_frame(frame, unit="i", time="t", state="x", action="a", **options)


@pytest.mark.parametrize(
    ("variable", "x", "a", "expected"),
    [
        (Markov("x", NEIGHBOURS), [0, 1, 2, 0, 2], [0, 1, 0, 0, 0], ("impossible", 2, 13, False)),
        (Markov("x", NEIGHBOURS), [0, 3, 1, -1], [0, 1, 0, 0], ("out of range", 2, 11, True)),
        (Markov("x", NEIGHBOURS), [0, 1], [0, 2], ("out of range", 1, 11, True)),
        (Markov("x", NEIGHBOURS), [0, 1], [0, 0], ("never chosen", 2, 10, False)),
        (Trait("x", [0, 1]), [0, 0, 1], [0, 1, 0], ("impossible", 1, 12, True)),
        (Stock("x", 3, {"act": 1}), [0, 1, 2, 2], [1, 0, 1, 0], ("impossible", 1, 12, True)),
        (Counter("x", 4, "act"), [2, 3, 1, 3], [0, 1, 0, 0], ("impossible", 1, 13, False)),
        (
            Controlled("x", [np.eye(3), NEIGHBOURS]),
            [0, 1, 2],
            [1, 0, 0],
            ("impossible", 1, 12, False),
        ),
    ],
)
def test_one_finding(variable, x, a, expected):
    (kind, count, row, fatal), model = expected, model_of(variable)
    report = read(x, a).check(model)
    (found,) = report.findings
    assert found.kind.startswith(kind) and report.ok != fatal
    assert (found.count, found.first) == (count, f"row {row} (i u)")
    assert found.message in str(report)
    with pytest.raises(PanelError, match=f"row {row}") if fatal else pytest.warns(DataWarning):
        read(x, a, model=model)


def test_a_gap_is_reported_and_is_no_transition():
    (found,) = (
        read([0, 2, 1], [0, 1, 0], [1, 4, 5]).check(model_of(Markov("x", NEIGHBOURS))).findings
    )
    assert (found.kind, found.count, found.first) == ("gap", 1, "row 11 (i u)")


def test_unavailable_actions():
    model = model_of(Markov("x", NEIGHBOURS), available=lambda x, a: a["rest"] + (x.x > 1) > 0)
    assert not read([0, 1], [0, 0]).check(model).findings
    with pytest.raises(PanelError, match=r"'act' in row 11.*unavailable in state 1"):
        read([0, 1], [0, 1], model=model)


def test_values_far_beyond_an_interpolated_grid():
    with pytest.warns(DataWarning, match=r"is 250 in row 12 \(i u\).*Check the units"):
        read([2.9, 0.5, 250], [0, 1, 0], model=model_of(Markov("x", NEIGHBOURS, interpolate=True)))


def test_a_game_names_the_row_of_a_missing_action_or_a_contradicting_lag():
    frame = pd.DataFrame(
        {"m": 4, "t": [1, 2, 3, 9], "a1": [1, 0, 1, 0], "a2": [0, 1, 1, 1], "size": 1}
    ).assign(lag_1=[0, 1, 0, 0], lag_2=[1, 0, 0, 0])
    names = {"unit": "m", "time": "t", "action": ["a1", "a2"]}
    with pytest.raises(
        PanelError, match=r"'lag_2' is 'inactive' in row 2 \(m 4\).*'a2' is 'active'"
    ):
        ddc.Panel.from_frame(frame, model=GAME, **names)
    with pytest.raises(PanelError, match="'a2' is missing in row 1"):
        ddc.Panel.from_frame(frame.assign(a2=[0, None, 1, 1]), model=GAME, **names)
    with pytest.raises(PanelError, match="one action column for each player"):
        ddc.Panel.from_frame(frame, unit="m", time="t", action="a1", model=GAME)
    with pytest.raises(PanelError, match="no column 'lag_2'"):
        ddc.Panel.from_frame(frame.drop(columns="lag_2"), model=GAME, **names)
    frame["x"] = 6 * frame.lag_1 + 3 * frame.lag_2
    with pytest.raises(PanelError, match=r"'lag_2' is 'inactive' in row 2 \(m 4\)"):
        ddc.estimate(GAME, ddc.Panel.from_frame(frame, state="x", **names))


def test_the_bus_file_is_clean(data_dir):
    model, panel = buses(data_dir, (1, 2, 3, 4))
    assert str(panel.check(model)).endswith("Nothing to report.")


def test_chances_are_an_operators_entries():
    sparse = as_operator(scipy.sparse.csr_array(NEIGHBOURS))
    operator = Kronecker(sparse, Identity(2), Product(NEIGHBOURS, np.eye(3)[[0, 2, 1]]), NEIGHBOURS)
    for each in (operator, Stack(operator, operator)):
        rows, columns = np.indices(each.shape).reshape(2, -1)
        assert np.allclose(entries_of(each, rows, columns), each.to_dense().flatten(), 1e-12, 0)


def from_columns(model, **columns):
    frame = pd.DataFrame({"i": 0, "t": [0, 1, 2], "a": ["rest", "act", "rest"], **columns})
    return ddc.Panel.from_frame(frame, unit="i", time="t", action="a", model=model)


@pytest.mark.parametrize(
    ("terminal", "remedy"), [((), "Begin a new unit"), (["quit"], "rows up to its first gap")]
)
def test_the_remedy_for_gaps_is_one_that_the_model_allows(terminal, remedy):
    # Values between the grid's points keep the gaps from being summed over.
    variables = [ddc.states.LaggedAction(), ddc.states.Markov("z", NEIGHBOURS, interpolate=True)]
    features = {"c": lambda x, a: a["act"]}
    model = ddc.Model(
        variables, ["rest", "act", *terminal], features, beta=0.9, n_types=2, terminal=terminal
    )
    with pytest.warns(DataWarning, match=remedy):
        from_columns(model, t=[0, 1, 5], z=0.5, lag="rest", a=["rest", "act", model.actions[-1]])


@pytest.mark.parametrize(
    ("variable", "remedy"),
    [
        (Markov("x", NEIGHBOURS), "grid, declare the variable with interpolate=True, or move"),
        (Markov("x", ddc.Free(NEIGHBOURS)), "change the grid, or move"),
        (Stock("x", 3, {"act": 1}), "change the grid, or move"),
        (ddc.states.Period("x", 0, 2), "first and last cover 3 to 3"),
    ],
)
def test_the_remedy_for_a_value_off_the_grid_is_one_that_the_variable_has(variable, remedy):
    with pytest.raises(PanelError, match=remedy):
        from_columns(model_of(variable), x=[1, 2, 3])


def test_only_a_chain_without_a_column_is_offered_as_hidden():
    with pytest.raises(PanelError, match="hidden=True"):
        from_columns(model_of(Markov("x", NEIGHBOURS)))
    with pytest.raises(PanelError, match=r"column}\.$"):
        from_columns(model_of(Stock("x", 3, {"act": 1})))
