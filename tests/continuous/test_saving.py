"""Models with continuous variables in files, pickles, workers and state dicts."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from fine_grid import entry_model, read

import ddc_torch as ddc
from ddc_torch.errors import FileError, ModelError
from ddc_torch.parts.continuous import scatter
from ddc_torch.parts.recipe import NotPlain, build_variable, describe_variable

S = ddc.states


def frame_of(n_units=150, n_periods=6):
    """A price near 3 and an income near 50,000, with choices that lean on both."""
    rng, rows = np.random.default_rng(0), []
    x0, lag = rng.normal(3.3, 0.2, n_units), rng.integers(2, size=n_units)
    income, eager = rng.uniform(3e4, 7e4, n_units), 2.0 * rng.integers(2, size=n_units)
    for time in range(n_periods):
        action = 1 * (rng.logistic(size=n_units) < 4 * (x0 - 3.3) + 2 * lag - 2 + eager)
        columns = {"unit": range(n_units), "time": time, "lag": lag, "action": action}
        rows.append(pd.DataFrame(columns | {"age": time, "x0": x0, "income": income}))
        x0, lag = 1.2 + 0.6 * x0 + 0.05 * action + rng.normal(0, 0.15, n_units), action
    return pd.concat(rows)


def price(rho=0.6, sigma=0.15, **options):
    return S.Continuous("x0", rho, sigma, 1.2, **options)


def stepped(sigma=0.15):
    return S.Continuous("x0", step=lambda x, a, noise: 1.2 + 0.6 * x + sigma * noise, degree=6)


MODELS = {
    "shifted": lambda: entry_model(price(shift={"1": 0.05})),
    "free": lambda: entry_model(price(ddc.Free(0.2), ddc.Free(1.0), degree=4)),
    "step": lambda: entry_model(stepped()),
    "trait": lambda: entry_model(price(degree=3), S.Trait("income", continuous=True)),
    "life": lambda: entry_model(S.Period("age", 0, 5), price(degree=4)),
    "types": lambda: entry_model(price(degree=4), n_types=2, shared=["slope", "entry"]),
}


def fitted(model, **options):
    options = {"initial_state": "conditional", "n_starts": 1} | options
    return ddc.estimate(model, read(frame_of(), model), **options)


def assert_same(loaded, result):
    assert torch.equal(loaded.model.cloud.fit.points, result.model.cloud.fit.points)
    torch.testing.assert_close(loaded.covariance(), result.covariance(), rtol=1e-4, atol=1e-9)
    np.testing.assert_allclose(loaded.predict().choices, result.predict().choices, 0, 1e-6)


@pytest.mark.parametrize("name", MODELS)
def test_a_result_loads_onto_the_declared_model(name, tmp_path):
    result, given = fitted(MODELS[name]()), MODELS[name]()
    result.save(tmp_path / "r.ddc")
    declared = given.cloud
    assert_same(loaded := ddc.load(tmp_path / "r.ddc", model=given), result)
    assert given.cloud is declared
    assert loaded.summary() == result.summary()
    with pytest.raises(FileError, match="model=model"):
        ddc.load(tmp_path / "r.ddc")


@pytest.mark.parametrize("rho", [0.5, pytest.param(ddc.Free(0.3), marks=pytest.mark.thorough)])
def test_a_built_in_model_with_other_states_is_rebuilt(rho, tmp_path):
    model = ddc.models.EntryExit(0.9, False, None, degree=2, n_types=1, theta=[[0.1] * 7])
    model = model.with_states(S.Continuous("z1", rho, 0.8, degree=2))
    rng, frame = np.random.default_rng(1), frame_of()
    frame = frame.assign(**{name: rng.normal(1, 0.7, len(frame)) for name in model.cloud.names})
    (result := ddc.estimate(model, read(frame, model))).save(tmp_path / "r.ddc")
    assert_same(loaded := ddc.load(tmp_path / "r.ddc"), result)
    assert loaded.summary() == result.summary()


@pytest.mark.parametrize("played", [False, True])
def test_a_game_keeps_its_equilibrium(played, tmp_path):
    def game():
        features = {
            "c": lambda x, a: a["1"] * (x.x0 - 3),
            "rival": lambda x, a: a["1"] * a.rivals("1"),
        }
        return ddc.Model([price(degree=4)], 2, features, beta=0.9, n_players=2)

    frame = frame_of().assign(other=lambda rows: rows.lag)
    columns = {"unit": "unit", "time": "time", "action": ["action", "other"]}
    result = ddc.estimate(game(), ddc.Panel.from_frame(frame, **columns, model=game()), n_starts=1)
    result.save(tmp_path / "r.ddc")
    model = ddc.solve(game()).model if played else game()
    assert_same(ddc.load(tmp_path / "r.ddc", model=model), result)
    model.load_state_dict(result.model.state_dict())
    torch.testing.assert_close(model.equilibrium, result.model.equilibrium)


@pytest.mark.parametrize(
    "saved, other",
    [
        (price(), price(0.61)),
        (price(), price(sigma=0.151)),
        (price(), price(shift={"1": 0.001})),
        (price(), stepped()),
        (stepped(), stepped(0.151)),
    ],
)
def test_another_law_is_noticed(saved, other, tmp_path):
    fitted(entry_model(saved)).save(tmp_path / "r.ddc")
    with pytest.raises(FileError, match="law of the continuous variables"):
        ddc.load(tmp_path / "r.ddc", model=entry_model(other))


def test_a_step_that_has_changed_since_the_estimate_is_noticed(tmp_path):
    noise = [0.15]
    step = S.Continuous("x0", step=lambda x, a, e: 1.2 + 0.6 * x + noise[0] * e, degree=4)
    result, noise[0] = fitted(entry_model(step)), 0.2
    with pytest.raises(ModelError, match="other values"):
        result.save(tmp_path / "r.ddc")


@pytest.mark.parametrize("name", ["shifted", "step"])
def test_a_file_keeps_its_points_where_torch_draws_others(name, tmp_path, monkeypatch):
    (result := fitted(MODELS[name]())).save(tmp_path / "r.ddc")
    sobol_points = scatter.sobol_points
    monkeypatch.setattr(scatter, "sobol_points", lambda n, d, seed: sobol_points(n, d, seed + 99))
    loaded = ddc.load(tmp_path / "r.ddc", model=MODELS[name]())
    assert torch.equal(loaded.model.cloud.fit.points, result.model.cloud.fit.points)
    gap = (loaded.predict().choices - result.predict().choices).abs().max(axis=None)
    assert gap < (1e-4 if name == "step" else 1e-6)


def test_the_points_ignore_the_global_settings():
    before, state = MODELS["step"]().state_dict(), torch.manual_seed(5).get_state()
    torch.set_default_dtype(torch.float64)
    try:
        after = MODELS["step"]().state_dict()
    finally:
        torch.set_default_dtype(torch.float32)
    with torch.device("meta"):
        points = scatter.sobol_points(4, 2, 0)
    assert all(torch.equal(before[name], after[name]) for name in before)
    assert (points == scatter.sobol_points(4, 2, 0)).all()
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize(
    "variable",
    [
        S.Continuous(["x0", "x1"], [[0.5, 0.2], [0, 0.4]], [0.3, 0.2], [1, 2], {"1": [0.1, 0]}, 3),
        S.Continuous("x0", 0.5, shift=[0.2, -0.1], degree=3),
        S.Continuous(["x0", "x1"], [ddc.Free(0.5), 0.2], shift={"1": ddc.Free(0.1)}, degree=2),
        S.Trait("x0", [1.0, 4.0], continuous=True),
        S.Trait("x0", continuous=True),
    ],
)
def test_a_variable_is_rebuilt_from_its_description(variable):
    rebuilt = build_variable(describe_variable(variable, ["0", "1"]))
    model, other = entry_model(variable), entry_model(rebuilt)
    assert (model.names, model.cloud.is_automatic) == (other.names, other.cloud.is_automatic)
    torch.testing.assert_close(model.state_dict(), other.state_dict(), rtol=0, atol=0)


def test_a_step_has_no_description():
    with pytest.raises(NotPlain):
        describe_variable(stepped(), ["0", "1"])


@pytest.mark.parametrize("name", ["free", "step", "trait"])
def test_pickles_and_copies_keep_the_resolution(name):
    result = fitted(MODELS[name]())
    for other in (pickle.loads(pickle.dumps(result.model)), copy.deepcopy(result.model)):
        loglik = other(result.panel, initial_state="conditional")
        assert loglik.item() == pytest.approx(result.loglik, abs=1e-7)
    assert_same(pickle.loads(pickle.dumps(result)), result)


@pytest.mark.thorough
def test_workers_give_the_same_estimate():
    alone, shared = (fitted(MODELS["types"](), n_starts=3, n_jobs=n) for n in (1, 2))
    torch.testing.assert_close(alone.theta, shared.theta, rtol=0, atol=1e-8)


@pytest.mark.parametrize("name", MODELS)
def test_a_state_dict_brings_its_resolution(name, tmp_path):
    result, model = fitted(MODELS[name]()), MODELS[name]()
    theta = model.theta
    torch.save(result.model.state_dict(), tmp_path / "state.pt")
    model.load_state_dict(torch.load(tmp_path / "state.pt", weights_only=True))
    assert model.theta is theta and not model.redeclared
    torch.testing.assert_close(model.state_dict(), result.model.state_dict(), rtol=0, atol=0)
    loglik = model(result.panel, initial_state="conditional")
    assert loglik.item() == pytest.approx(result.loglik, abs=1e-7)


def test_a_state_dict_never_mixes_the_tables_of_two_models():
    state = fitted(entry_model(price(degree=4))).model.state_dict()
    tables = {name: tensor for name, tensor in state.items() if "resolution" not in name}
    for law, loaded in ((price(0.7), state), (stepped(), state), (price(degree=4), tables)):
        model = entry_model(law)
        before = copy.deepcopy(model.state_dict())
        with pytest.raises(ModelError, match="that of another model"):
            model.load_state_dict(loaded, strict=False)
        torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)
    model.load_state_dict({"theta": state["theta"]}, strict=False)
    assert torch.equal(model.theta, state["theta"])
