"""Each idea has one name in the manual, and its other spelling gives the same without a warning."""

import inspect
import pickle
import re

import pandas as pd
import pytest
import torch
from cases import ROOT

import ddc_torch as ddc
from ddc_torch.errors import OptionError
from ddc_torch.runs.config.sources import simulated

pytestmark = pytest.mark.filterwarnings("error::DeprecationWarning", "error::FutureWarning")
BUS = ddc.models.BusEngine(0.9, n_states=12, theta=(2.0, 200.0))


@pytest.fixture(scope="module")
def result():
    return ddc.estimate(BUS, ddc.simulate(BUS, 200, 10))


@pytest.fixture(scope="module")
def brands():
    model = ddc.models.Cola(n_types=1, n_grid=2, beta=0.5)
    return ddc.estimate(model, ddc.simulate(model, 300, 10))


def by_both_names(call, name, other, value):
    """Return what the two spellings give, once it is seen that both together are refused."""
    with pytest.raises(OptionError, match=f"{name} and {other} .* Give only {name}"):
        call(**{name: value, other: value})
    return call(**{name: value}), call(**{other: value})


def test_simulate_begins_at_start():
    def states(**start):
        return ddc.simulate(BUS, 20, 3, **start).state

    first, second = by_both_names(states, "start", "first_states", 7)
    assert torch.equal(first, second) and bool((first[::3] == 7).all())


def test_a_configs_unset_first_states_do_not_clash_with_start():
    for keys in ({"first_states": None, "start": 7}, {"first_states": 7}):
        assert simulated(lambda: BUS, 5, 1, **keys)[1].state.tolist() == [7] * 5


def test_init_selects_an_equilibrium():
    features = {"together": lambda x, a: a["in"] * (a.rivals("in") - 0.5)}
    states = [ddc.states.Trait("town", [0])]
    game = ddc.Model(states, ["out", "in"], features, beta=0.0, n_players=2, theta=[8.0])
    for entry in (0.03, 0.97):
        ccp = torch.tensor([1 - entry, entry]).expand(1, 2, 1, 2)
        for solution in by_both_names(lambda **init: ddc.solve(game, **init), "init", "start", ccp):
            assert torch.allclose(solution.ccp, ccp.double(), atol=0.02)


@pytest.mark.parametrize(
    ("start", "name", "other", "value"),
    [
        (ddc.starts.NPL, "init", "start", ddc.starts.Random()),
        (ddc.starts.Sieve, "init", "start", ddc.starts.Random()),
        (ddc.starts.NeuralSieve, "init", "start", ddc.starts.Random()),
        (ddc.starts.NeuralSieve, "lr", "learning_rate", 0.5),
    ],
)
def test_starts_keep_their_attributes(start, name, other, value):
    first, second = by_both_names(start, name, other, value)
    assert first == second == pickle.loads(pickle.dumps(first)) and getattr(first, other) is value
    assert {name, other} <= inspect.signature(start).parameters.keys()


def test_a_position_counts_as_given():
    with pytest.raises(OptionError, match="Give only init"):
        ddc.starts.NPL(ddc.starts.Random(), init=ddc.starts.Random())


def test_draws(result):
    first, second = by_both_names(result.draws, "n_draws", "n", 4)
    assert torch.equal(first.theta, second.theta) and len(first.theta) == 4


def test_demand_takes_the_kind_of_standard_error(brands, tmp_path):
    def elasticities(**kind):
        return ddc.demand.elasticities(brands, **kind).table

    def price_change(**kind):
        tax = {brands.model.actions[0]: 0.1}
        return ddc.demand.price_change(brands, add=tax, **kind).compensating_variation

    for table in (elasticities, price_change):
        first, second = by_both_names(table, "kind", "errors", None)
        assert first.equals(second) and first["std_error"].isna().all()
    for name in ("kind", "errors"):
        with pytest.raises(OptionError, match="kind of standard errors is 'exact'"):
            ddc.demand.study(brands.panel, tmp_path, design=brands.model, **{name: "exact"})


def test_intervals_take_either_order(result):
    wanted = result.to_frame("hessian", level=0.9)[["lower", "upper"]]
    assert result.intervals("hessian", level=0.9).equals(wanted)
    assert result.intervals("hessian", 0.9).equals(wanted)
    assert result.intervals(0.9, "hessian").equals(wanted)
    draws = ddc.bootstrap(result, 3)
    assert result.intervals(draws).equals(result.intervals(kind=draws))
    with pytest.raises(OptionError, match="twice"):
        result.intervals("hessian", kind="bhhh")


def test_std_error_finds_the_column_se(result):
    outcome = ddc.counterfactual(result, theta={"RC": 1.0}, n_periods=2)
    for table in (outcome.path, outcome.welfare, outcome.long_run, result.fit_paths()):
        plain, row = pd.DataFrame(table), table.index[0]
        assert "se" in plain and "std_error" not in plain
        assert table["std_error"].tolist() == table.std_error.tolist() == plain["se"].tolist()
        assert table.loc[row, "std_error"] == table.iloc[0]["std_error"] == plain.loc[row, "se"]
        assert pickle.loads(pickle.dumps(table))[["std_error"]].equals(plain[["se"]])
    frame = outcome.to_frame()
    assert frame["after_std_error"].equals(frame["after_se"])
    assert frame.assign(std_error=1.0)["std_error"].eq(1).all()
    with pytest.raises(KeyError):
        frame["lower_std_error"]
    assert not hasattr(frame, "lower_std_error")


def test_the_manual_has_the_other_spellings_only_in_their_table():
    other = re.compile(r"""\b(first_states|errors|learning_rate)=|solve\(.*start=|["_]se"\]""")
    pages = [ROOT / "README.md", *ROOT.glob("docs/**/*.md"), *ROOT.glob("docs/gallery/*.py")]
    using = [page for page in pages if other.search(page.read_text(encoding="utf-8"))]
    assert using == [ROOT / "docs" / "reference" / "index.md"]
