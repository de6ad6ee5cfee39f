"""A saved result comes back whole, or with one clear error."""

import dataclasses
import datetime as dt
import os
import uuid
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from cases import assert_close, random_arrays

import ddc_torch as ddc
from ddc_torch.errors import DataWarning, DDCWarning, FileError, ModelError
from ddc_torch.operators import Dense, Kronecker, Product
from ddc_torch.parts.states import (
    AR1,
    Controlled,
    Counter,
    Joint,
    LaggedAction,
    Markov,
    Stock,
    Trait,
)
from ddc_torch.results.storage import container, write_atomically

FIXTURES = Path(__file__).parents[2] / "fixtures"
FEATURES, TRANSITIONS = random_arrays(n_states=6)
CHAIN = [[0.7, 0.3], [0.4, 0.6]]


def linear(transitions=TRANSITIONS, features=FEATURES, **options):
    return ddc.LinearModel(features, transitions, 0.9, **{"theta": [[1.0, -0.5]]} | options)


def from_parts(rho=0.5, slope=1.0, interpolate=False):
    states = [
        LaggedAction(),
        Stock("stock", 3, {"buy": 2}, {0: 0.5, -1: 0.5}),
        Counter("age", 2, reset="buy"),
        Controlled("mood", [CHAIN, CHAIN[::-1]], ["low", "high"]),
        AR1("price", rho, n=2, interpolate=interpolate),
        Joint({"u": [0.0, 2.0], "v": [1.0]}, CHAIN),
        Trait("region", ["north"]),
    ]
    features = {
        "price": lambda x, a: slope * a["buy"] * (x.price + x.u),
        "held": lambda x, a: x.stock + x.mood * x.age + x.lag * a["buy"],
    }
    options = {"beta": 0.9, "theta": [[-0.5, 0.3]], "available": lambda x, a: a.index + x.stock < 3}
    return ddc.Model(states, ["wait", "buy"], features, **options)


def game_from_parts():
    features = {
        "first": lambda x, a: a["in"] * float(a.player == 0),
        "size": lambda x, a: a["in"] * x.size,
        "rivals": lambda x, a: a["in"] * a.rivals("in") * (1 + x.lag),
    }
    states = [LaggedAction(), Markov("size", CHAIN, [1, 2])]
    return ddc.Model(states, ["out", "in"], features, beta=0.9, n_players=2, theta=[0.3, 0.4, -0.5])


class Concave(ddc.Model):
    def __init__(self, shift=1.0):
        states = [Counter("age", 5, reset="new")]
        super().__init__(states, ["old", "new"], parameters={"cost": 1, "power": 0.5}, beta=0.9)
        self.shift = shift

    def utility(self, theta, x, a):
        return -theta.cost * a["new"] - a["old"] * (x.age + self.shift) ** theta.power


def holding(model, fitted):
    """A result that holds this model, without the cost of estimating it."""
    covariates = {name: np.linspace(-1, 1, 5) for name in model.type_covariates}
    panel = ddc.simulate(model, 5, 3, first_states=0, covariates=covariates)
    return dataclasses.replace(fitted, model=model, panel=panel)


def again(result, tmp_path, model=None):
    result.save(tmp_path / "fit.ddc")
    return ddc.load(tmp_path / "fit.ddc", model=model)


def assert_same(one, other):
    if isinstance(one, torch.Tensor):
        assert one.dtype == other.dtype and torch.equal(one, other)
    elif isinstance(one, pd.DataFrame):
        pd.testing.assert_frame_equal(one, other, check_exact=True)
    elif isinstance(one, pd.Index):
        pd.testing.assert_index_equal(one, other, exact=True)
    elif isinstance(one, dict):
        assert list(one) == list(other)
        for key in one:
            assert_same(one[key], other[key])
    elif isinstance(one, ddc.Result | ddc.Panel):
        for field in dataclasses.fields(one):
            assert_same(getattr(one, field.name), getattr(other, field.name))
    elif isinstance(one, ddc.Model):
        assert type(one) is type(other)
        for name in ("theta", "pi_logits", "type_effects", "origin", "beta", "constraints"):
            assert_same(getattr(one, name), getattr(other, name))
        assert_close(ddc.solve(one).ccp, ddc.solve(other).ccp, 1e-12)
    else:
        assert one == other


@pytest.fixture(scope="module")
def fitted():
    model = linear(theta=[[2.0, -1.0], [-1.0, 1.0]], pi=[0.6, 0.4])
    return ddc.estimate(model, ddc.simulate(model, 150, 8), tol=1e-9, n_starts=2)


def test_a_loaded_result_is_whole_and_starts_a_new_fit(fitted, tmp_path):
    loaded = again(fitted, tmp_path)
    assert_same(fitted, loaded)
    assert loaded.summary() == fitted.summary()
    assert_same(fitted, again(fitted, tmp_path))  # now with a covariance
    refit = ddc.estimate(loaded.model, loaded.panel, init=loaded, tol=1e-9)
    assert_close(refit.theta, fitted.theta, 1e-7)
    assert refit.iterations < fitted.iterations


def test_a_game_keeps_its_equilibrium_and_method(tmp_path):
    model = game_from_parts()
    update = ddc.updates.Relaxed(0.8)
    result = ddc.estimate(model, ddc.simulate(model, 300, 4), update=update, tol=1e-9)
    loaded = again(result, tmp_path)
    assert_same(result, loaded)
    assert loaded.summary() == result.summary()


def changed_bus():
    model = ddc.models.BusEngine(n_states=12, increments=pd.Series([0.5, 0.5]), n_types=2)
    model = model.with_states(Counter("mileage", 300, "replace", [0.2, 0.8]))
    model = model.constrain(shared=["RC"], bounds={"theta11": (0, None)})
    model.beta = 0.8
    return model.with_parameters({"theta11": [30.0, 90.0]}, pi=[0.9, 0.1])


MODELS = {
    "bus": changed_bus,
    "entry and exit": lambda: ddc.models.EntryExit(0.9, False, 2, fixed={"FC1": 0.0}),
    "entry game": lambda: ddc.models.EntryGame(1.0, 2, shifters=[AR1("cost", 0.3, n=2)]),
    "clubs": lambda: ddc.models.ClubStores(torch.tensor([[3, 1], [1, 3]]), 2, theta=[0.2] * 5),
    "cola": lambda: ddc.models.Cola(2, 1),
    "brands": lambda: ddc.models.BrandChoice(
        np.array(["a", "b"]),
        {"mean": [1, 2], "persistence": np.eye(2) / 2, "shock_covariance": np.eye(2) / 9},
        n_grid=2,
        attributes={"display": [0.1, 0.2]},
        theta=[[1, -1, 1, 0.5], [0, -2, 0, 1]],
        type_covariates=["income"],
        type_effects=[[0.7], [0.0]],
    ),
    "sparse": lambda: linear([scipy.sparse.csr_array(matrix) for matrix in TRANSITIONS]),
    "operators": lambda: linear(
        [Kronecker(CHAIN, np.full((3, 3), 1 / 3)), Product(*TRANSITIONS[:2]), TRANSITIONS[2]],
        available=np.arange(18).reshape(6, 3) % 4 > 0,
    ),
    "parts": from_parts,
    "changed parts": lambda: from_parts().with_states(AR1("price", 0.1, n=3)),
}


@pytest.mark.parametrize("name", MODELS)
def test_these_models_load_with_no_help(name, fitted, tmp_path):
    result = holding(MODELS[name](), fitted)
    assert_same(result, again(again(result, tmp_path), tmp_path))


def test_arguments_are_saved_as_they_were_when_the_model_was_built(fitted, tmp_path):
    increments = np.array([0.5, 0.5])
    result = holding(ddc.models.BusEngine(0.9, 8, increments), fitted)
    increments[:] = [0.1, 0.9]
    assert_same(result, again(result, tmp_path))


def test_tables_serve_another_transition_but_not_another_grid(fitted, tmp_path):
    model, mood = from_parts(), Controlled("mood", [CHAIN, CHAIN], ["low", "high"])
    loaded = again(holding(model, fitted), tmp_path).model
    assert_same(model.with_states(mood), loaded.with_states(mood))
    with pytest.raises(ModelError, match="saved grid"):
        loaded.with_states(AR1("price", 0.9, n=2))


class Lazy(Dense):
    def forward(self, x):
        return (x + super().forward(x)) / 2

    def adjoint(self, y):
        return (y + super().adjoint(y)) / 2


@pytest.mark.parametrize(
    "build",
    [Concave, lambda: from_parts(interpolate=True), lambda: linear(list(map(Lazy, TRANSITIONS)))],
)
def test_a_model_with_its_own_code_is_passed_in(build, fitted, tmp_path):
    model = build().with_parameters([[0.5, 0.4], [1.0, 0.4]]).constrain(shared=[build().names[1]])
    model.beta = 0.7
    result, fresh = holding(model, fitted), build()
    with pytest.raises(FileError, match=r"holds no code.*model=model"):
        again(result, tmp_path)
    assert_same(result, again(result, tmp_path, fresh))
    assert (fresh.n_types, fresh.beta) == (1, 0.9)


def nudged(array, place, by):
    array = array.copy()
    array[place] += by
    return array


@pytest.mark.parametrize(
    ("saved", "other", "part"),
    [
        (Concave, lambda: Concave(1.001), "utility"),
        (Concave, linear, "parameters"),
        (from_parts, lambda: from_parts(slope=1.0001), "term in 'price'"),
        (from_parts, lambda: from_parts(rho=0.51), "grid of 'price'"),
        (linear, lambda: linear(features=nudged(FEATURES, (4, 1, 1), 1e-5)), "term in 'theta2'"),
        (linear, lambda: linear(TRANSITIONS[[1, 0, 2]]), "transition"),
        (linear, lambda: linear(available=np.arange(18).reshape(6, 3) > 0), "available"),
    ],
)
def test_another_model_is_refused(saved, other, part, fitted, tmp_path):
    with pytest.raises(FileError, match=part):
        again(holding(saved(), fitted), tmp_path, other())


def test_formulas_that_differ_only_between_grid_points_are_told_apart(fitted, tmp_path):
    def build(power):
        states = [Markov("p", CHAIN, [0.0, 1.0], interpolate=True)]
        return ddc.Model(states, 2, {"p": lambda x, a: a["1"] * x.p**power}, beta=0.5)

    frame = pd.DataFrame({"i": 0, "t": [0, 1], "p": [0.2, 0.7], "a": [0, 1]})
    panel = ddc.Panel.from_frame(frame, unit="i", time="t", action="a", model=build(1))
    result = dataclasses.replace(fitted, model=build(1), panel=panel)
    assert_same(result, again(result, tmp_path, build(1)))
    with pytest.raises(FileError, match="off the grid"):
        again(result, tmp_path, build(2))


@pytest.mark.parametrize(
    "ids",
    [
        pd.Index(["007", "é\0\n", "nan"]),
        pd.Index([2**63 + 1, 3], dtype="uint64"),
        pd.Index([1.5, np.nan], name=7),
        pd.Index([1, None], dtype="Int64"),
        pd.Index(["a", None], dtype="string"),
        pd.Index([("a", 1), ("b", (2, 3))], tupleize_cols=False),
        pd.Index([10**30, "x", Decimal("1.10"), dt.date(2020, 1, 2), uuid.UUID(int=5), b"\xff"]),
        pd.DatetimeIndex(["2020-03-28", "2020-03-30"], tz="Europe/Paris", name="day"),
        pd.DatetimeIndex(["2020-01-01 00:00:00.000000001", None]),
        pd.period_range("2020Q1", periods=2, freq="Q"),
        pd.to_timedelta([1, 2], unit="D"),
        pd.interval_range(0, 2),
        pd.CategoricalIndex(["b", "a"], categories=["c", "b", "a"], ordered=True),
        pd.MultiIndex.from_product([["a", "b"], [1, 2]], names=["file", "line"]),
    ],
    ids=lambda ids: str(ids.dtype),
)
def test_every_kind_of_id_comes_back(ids, fitted, tmp_path):
    panel = dataclasses.replace(fitted.panel, unit_ids=ids, row_labels=ids)
    assert_same(panel, again(dataclasses.replace(fitted, panel=panel), tmp_path).panel)


def test_what_a_file_cannot_hold_is_named(fitted, tmp_path):
    class Careful(ddc.solvers.SuccessiveApproximation):
        name = "careful"

    panel = dataclasses.replace(fitted.panel, unit_ids=pd.Index([Path("a"), Path("b")]))
    method = dataclasses.replace(fitted.method, solver=Careful())
    with pytest.warns(DataWarning, match="saved as text"):
        dataclasses.replace(fitted, panel=panel, method=method).save(tmp_path / "fit")
    with pytest.warns(DDCWarning, match="own solver, 'careful'.*'sa'"):
        loaded = ddc.load(tmp_path / "fit")
    assert list(loaded.panel.unit_ids) == ["a", "b"] and "careful" in loaded.notes[-1]


def test_damaged_foreign_and_newer_files(fitted, tmp_path, monkeypatch):
    path = tmp_path / "fit.ddc"
    with pytest.raises(FileError, match="Check the path"):
        ddc.load(path)
    fitted.save(path)
    whole = path.read_bytes()
    flipped = whole[:-9000] + bytes([whole[-9000] ^ 1]) + whole[-8999:]
    for content in (whole[:300], whole[: len(whole) // 2], whole[:-1], flipped):
        path.write_bytes(content)
        with pytest.raises(FileError, match=r"fit\.ddc: it is cut short or damaged"):
            ddc.load(path)
    torch.save({"theta": fitted.theta}, path)
    for content in (path.read_bytes(), b"", b"id,t\n1,2\n"):
        path.write_bytes(content)
        with pytest.raises(FileError, match="not a saved result"):
            ddc.load(path)
    with monkeypatch.context() as patch:
        patch.setattr(container, "FORMAT_VERSION", container.FORMAT_VERSION + 1)
        fitted.save(path)
    with pytest.raises(FileError, match="upgrade"):
        ddc.load(path)


def test_only_built_in_classes_are_constructed(fitted, tmp_path):
    path = tmp_path / "fit.ddc"
    fitted.save(path)
    manifest, arrays = container.read(path)
    assert manifest["model"]["dict"][0] == ["class", "LinearModel"]
    manifest["model"]["dict"][0][1] = "collections.OrderedDict"
    container.write(path, manifest, arrays)
    with pytest.raises(FileError, match="not built into"):
        ddc.load(path)


def test_an_interrupted_write_leaves_the_old_file(tmp_path, monkeypatch):
    def interrupt(descriptor):
        raise KeyboardInterrupt

    write_atomically(tmp_path / "file", "old")
    with pytest.raises(FileError, match="folder"):
        write_atomically(tmp_path / "absent" / "file", "new")
    with pytest.raises(FileError, match="folder"):
        write_atomically(tmp_path, "new")
    monkeypatch.setattr(os, "fsync", interrupt)
    with pytest.raises(KeyboardInterrupt):
        write_atomically(tmp_path / "file", "new")
    assert {file.name: file.read_text() for file in tmp_path.iterdir()} == {"file": "old"}


@pytest.mark.parametrize("version", range(1, container.FORMAT_VERSION + 1))
@pytest.mark.parametrize("name", ["built_in", "parts", "game"])
def test_files_of_every_format_still_open(version, name):
    """The fixtures are fits to simulated data. Never write one again: add the next format's."""
    result = ddc.load(FIXTURES / f"result_{version}_{name}.ddc")
    assert result.predict().loglik == pytest.approx(result.loglik, abs=1e-6)
    saved = result.covariances.pop("sandwich")
    assert_close(result.covariance(), saved, 1e-6 * float(saved.abs().max()))
    assert f"{result.loglik:.2f}"[:-1] in result.summary().replace(",", "")


def test_a_stored_hidden_state_still_opens():
    result = ddc.load(FIXTURES / "result_4_hidden.ddc")
    assert result.predict().loglik == pytest.approx(result.loglik, abs=1e-6)
    assert len(result.panel.true_hidden["high"]) == len(result.predict().hidden["high"])


def test_stored_frequencies_still_open():
    result = ddc.load(FIXTURES / "result_5_counted.ddc")
    assert (result.panel.n_units, result.panel.sample_size) == (40, 100)
    assert result.predict().loglik == pytest.approx(result.loglik, abs=1e-6)
    assert ddc.load(FIXTURES / "result_4_built_in.ddc").panel.frequency is None


def test_stored_firms_still_open():
    result = ddc.load(FIXTURES / "result_6_firms.ddc")
    assert result.model.firms == ddc.Firms(8, 3)
    assert result.panel.net_only.any()
    assert result.predict().loglik == pytest.approx(result.loglik, abs=1e-6)


def test_the_stored_fields_are_those_of_the_format(fitted, tmp_path):
    """A new field of a result, its panel or its method needs a new format and a migration."""

    def names(path):
        manifest = container.read(path)[0]
        return [
            *manifest,
            *(k for p in ("panel", "method", "model") for k, _ in manifest[p]["dict"]),
        ]

    fitted.save(tmp_path / "fit")
    assert names(tmp_path / "fit") == names(FIXTURES / "result_6_built_in.ddc")
