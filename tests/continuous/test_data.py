"""What reading a panel says of the values of continuous variables, and when it says nothing."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
import torch
from fine_grid import entry_model, read

import ddc_torch as ddc
from ddc_torch.errors import ModelError, OptionError, PanelError

S = ddc.states


def prices(rho=0.5, mean=3.0, sd=0.2, first=None, n_units=200, n_periods=10, noise=None, seed=0):
    rng = np.random.default_rng(seed)
    noise = noise or (lambda rng, size: rng.standard_normal(size))
    path = [mean + sd * noise(rng, n_units) if first is None else np.full(n_units, first)]
    for _ in range(n_periods - 1):
        shock = sd * (1 - rho**2) ** 0.5 * noise(rng, n_units)
        path.append(mean + rho * (path[-1] - mean) + shock)
    unit, time = np.indices((n_units, n_periods)).reshape(2, -1)
    chosen = rng.integers(2, size=len(unit) + 1)
    columns = {"unit": unit, "time": time, "lag": chosen[:-1], "action": chosen[1:]}
    return pd.DataFrame(columns | {"x0": np.stack(path, 1).ravel()})


def priced(rho=0.5, mean=3.0, sd=0.2, as_step=False):
    sigma, intercept = sd * (1 - rho**2) ** 0.5, mean * (1 - rho)
    if as_step:
        return entry_model(S.Continuous("x0", step=lambda x, a, e: intercept + rho * x + sigma * e))
    return entry_model(S.Continuous("x0", rho, sigma, intercept))


FREE = entry_model(S.Continuous("x0", ddc.Free(0.5), ddc.Free(1.0), ddc.Free(0.0)))


@pytest.mark.parametrize("model", [priced(), FREE])
@pytest.mark.parametrize("code, count", [(999, 1), (-99, 600), (0, 3), (300, 10)])
def test_wild_values_are_named_with_their_row(model, code, count):
    frame = prices()
    frame.loc[np.arange(count) * 3 + 41, "x0"] = code
    with pytest.warns(ddc.DataWarning) as caught:
        read(frame.rename(columns={"x0": "price"}), model, state={"x0": "price"})
    such = f"; {count} such rows" * (count > 1)
    assert str(caught[0].message).startswith(f"column 'price' is {code} in row 41 (unit 4{such})")


@pytest.mark.parametrize("as_step", [False, True])
@pytest.mark.parametrize("rho", [0.5, 0.95])
@pytest.mark.parametrize("scale, mean", [(100, 3), (0.01, 3), (1, 0)])
def test_other_units_and_a_forgotten_intercept_contradict_the_law(scale, mean, rho, as_step):
    frame, model = prices(rho).assign(x0=lambda f: scale * f.x0), priced(rho, mean, 0.2, as_step)
    with pytest.warns(ddc.DataWarning, match=r"column 'x0' moves from .* in row \d+ .* its law"):
        read(frame, model)
    (finding,) = read(frame, model, jumps=["x0"]).findings
    assert finding.code == "accepted_jump"
    read(frame, FREE)


SOUND = {
    "a start far away": {"first": 6.0, "rho": 0.95},
    "skewed": {"noise": lambda rng, size: (rng.lognormal(0, 0.5, size) - 1.133) / 0.604},
    "sales": {"noise": lambda rng, size: 0.33 - 3.3 * (rng.random(size) < 0.1)},
    "heavy tails": {"noise": lambda rng, size: rng.standard_t(6, size) / 1.22},
    "few rows": {"n_units": 2, "n_periods": 8},
}


@pytest.mark.parametrize("case", SOUND)
def test_sound_data_pass_in_silence(case):
    model = priced(SOUND[case].get("rho", 0.5))
    for seed in range(10):
        frame = prices(**SOUND[case], seed=seed)
        assert not read(frame, model).check(model).findings
        assert not read(frame.round(1), model).check(model).findings


def test_a_million_normal_rows_pass_in_silence():
    assert not read(prices(n_units=100_000), priced()).findings


def test_a_certain_move_is_checked_up_to_rounding():
    model = entry_model(S.Continuous("x0", 0.8, 0.0, shift={"1": 1.0}), theta=[[0, 0.1, 0]])
    frame = ddc.simulate(model, 100, 10).to_frame(model)
    read(frame.round(3), model)
    frame["x0"] = frame.groupby("unit").x0.shift(-1)
    with pytest.warns(ddc.DataWarning, match="its timing"):
        read(frame.dropna(), model)


def test_a_result_keeps_what_its_own_model_finds():
    panel = read(prices(), FREE)
    with pytest.warns(ddc.DataWarning, match="The data contradict a law of motion: column 'x0'"):
        result = ddc.estimate(priced(mean=0), panel)
    assert [finding.code for finding in result.findings] == ["contradicted_law"]
    assert panel.check(result.model).findings[0].code == "contradicted_law"
    pd.testing.assert_frame_equal(result.panel.to_frame(FREE), panel.to_frame(result.model))


def scores(code=None, low=200, high=800):
    frame = prices(n_units=1000, n_periods=3)
    middle, sd = (low + high) / 2, (high - low) / 5
    score = np.random.default_rng(1).normal(middle, sd, 1000).clip(low, high).round()
    if code is not None:
        score[::40] = code
    return frame.assign(x0=score[frame.unit])


TRAIT = entry_model(S.Trait("x0", continuous=True))


@pytest.mark.parametrize(
    "code, ends", [(999, (200, 800)), (-9, (200, 800)), (0, (200, 800)), (-9, (0, 99))]
)
def test_a_heap_at_a_code_beyond_a_gap(code, ends):
    assert not read(scores(None, *ends), TRAIT).findings
    with pytest.warns(ddc.DataWarning, match=rf"'x0' is {code} in row 0 \(unit 0; 75 such rows"):
        read(scores(code, *ends), TRAIT)


@pytest.mark.parametrize("model", [priced(mean=0), priced(mean=0, as_step=True), FREE])
@pytest.mark.parametrize("filler, digits", [(0, 12), (0, 2), ("mean", 12)])
def test_a_law_with_shocks_does_not_repeat_a_filler(model, filler, digits):
    frame = prices(mean=0, first=0.0, n_periods=9).round(digits)
    assert not read(frame, model).findings
    missing = frame.index % 3 == 2
    frame.loc[missing, "x0"] = frame.x0[~missing].mean() if filler == "mean" else filler
    with pytest.warns(ddc.DataWarning, match=r"exactly \S+ after 3\d% of the moves"):
        (finding,) = read(frame, model).findings
    assert finding.code == "contradicted_law"
    read(frame, model, jumps=["x0"])


@pytest.mark.parametrize("regular", [2.99, 3.0, 99.0])
@pytest.mark.parametrize("share", [0.1, 0.3, 0.7])
def test_a_regular_price_with_sales_passes_in_silence(regular, share):
    rng, frame = np.random.default_rng(2), prices()
    cut = (rng.random(len(frame)) < share) * rng.uniform(0.02, 0.4, len(frame))
    frame["x0"] = (regular * (1 - cut)).round(2)
    law = (0.0, frame.x0.mean(), frame.x0.std())
    for model in (FREE, priced(*law), priced(*law, as_step=True)):
        assert not read(frame, model).findings


def fleet(resets_to_zero=False):
    """Return a model of mileage, and rounded data from its law that begin with new engines."""

    def step(x, a, e):
        driven = 12_000 * (0.5 * e).exp()
        return a["0"] * (x + driven) if resets_to_zero else a["0"] * x + driven

    rng, frame = np.random.default_rng(3), prices(n_periods=20)
    frame["action"] = (rng.random(len(frame)) < 0.15).astype(int)
    frame["lag"], miles = frame.action.shift(fill_value=0), np.zeros((200, 20))
    for t, keeps in enumerate(1 - frame.action.to_numpy().reshape(200, 20).T[:-1]):
        driven = rng.lognormal(np.log(12_000), 0.5, 200)
        miles[:, t + 1] = keeps * miles[:, t] + driven * (keeps if resets_to_zero else 1)
    return entry_model(S.Continuous("x0", step=step)), frame.assign(x0=miles.ravel().round())


@pytest.mark.parametrize("resets_to_zero", [False, True])
def test_a_mileage_in_other_units_at_another_time_or_below_zero(resets_to_zero):
    model, frame = fleet(resets_to_zero)
    for digits in (0, -3):
        assert not read(frame.round({"x0": digits}), model).findings
    with pytest.warns(ddc.DataWarning, match="standard deviations too high.*the step function"):
        (finding,) = read(frame.assign(x0=1.609 * frame.x0), model).findings
    assert "Free" not in finding.message
    with pytest.warns(ddc.DataWarning, match="its law gives at (least|most) .* its timing"):
        read(frame.assign(x0=frame.groupby("unit").x0.shift(-1)).dropna(), model)
    with pytest.warns(ddc.DataWarning, match=r"is -99 in row 0 \(unit 0; 8 such rows"):
        (finding,) = read(
            frame.assign(x0=frame.x0.mask(frame.index % 501 == 0, -99)), model
        ).findings
    row = frame.index[(frame.lag == 0) & (frame.x0 > 1e5) & (frame.time == 19)][0]
    frame.loc[row, "x0"] = 5000
    with pytest.warns(ddc.DataWarning, match=f"to 5000 in row {row} .* its law gives at least"):
        assert read(frame, model).findings[0].count == 1


def test_what_reading_warned_of_is_kept_and_not_repeated():
    with pytest.warns(ddc.DataWarning, match="its law"):
        panel = read(prices(), model := priced(mean=0))
    result = ddc.estimate(model, panel)
    assert [finding.code for finding in result.findings] == ["contradicted_law"]
    assert len(panel.check(model).findings) == 1 and not panel.check(FREE).findings


def test_a_trait_may_not_change():
    frame, model = prices(rho=1.0), entry_model(S.Trait("x0", continuous=True))
    frame.loc[12:19, "x0"] = 3.5
    with pytest.raises(PanelError, match=r"column 'x0' moves from [\d.]+ to 3.5 in row 12"):
        read(frame, model)
    assert read(frame, model, jumps=True).allows_jumps("x0")


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_values_must_be_finite(value):
    frame = prices()
    panel = read(frame, FREE)
    frame.loc[7, "x0"] = value
    with pytest.raises(PanelError, match=r"'x0'.* row 7"):
        read(frame, FREE)
    with pytest.raises(PanelError, match=r"'x0' is (nan|inf) in row 7"):
        replace(panel, exact={"x0": frame.x0})


def test_there_is_no_grid_to_snap_to_or_to_number_states_on():
    frame = prices()
    panel = read(frame, FREE, snap=True)
    assert torch.equal(panel.exact["x0"], torch.tensor(frame.x0))
    with pytest.raises(OptionError, match="'x0' is continuous, and has no grid"):
        read(frame, FREE, snap=["x0"])
    with pytest.raises(PanelError, match="plain numbers"):
        ddc.estimate(FREE, replace(panel, grid=None))


def test_gaps_bias_a_mixture_whose_actions_shift_the_variable():
    features = {"constant": lambda x, a: a["1"]}
    for shift, words in [(None, "which is sound"), ({"1": 0.1}, "'x0' tells of the unit's type")]:
        law = S.Continuous("x0", 0.5, 0.17, 1.5, shift)
        with pytest.warns(ddc.DataWarning, match=words):
            read(prices().drop(5), ddc.Model([law], 2, features, beta=0.9, n_types=2))


@pytest.mark.parametrize("linear", [False, True])
def test_a_formula_that_fails_at_a_point_or_a_row_names_the_variable(linear):
    def model(function):
        states = [S.Continuous("other", 0.5), S.Continuous("x0", 0.5, 0.5, 0.5, degree=3)]
        if linear:
            return ddc.Model(states, 2, {"b": lambda x, a: a["1"] * function(x.x0)}, beta=0.9)
        formula = {"utility": lambda theta, x, a: a["1"] * theta.b * function(x.x0)}
        return ddc.Model(states, 2, **formula, parameters={"b": 1.0}, beta=0.9)

    with pytest.raises(ModelError, match=r"x0=-.* those of 'x0' reach from -.* be negative"):
        ddc.solve(model(torch.log))
    frame = prices(mean=1.0, sd=0.58).assign(other=prices(mean=0, sd=1.15, seed=1).x0)
    frame.loc[41, "x0"] = 999
    with pytest.warns(ddc.DataWarning, match="is 999 in row 41"):
        panel = read(frame, growing := model(torch.exp))
    with pytest.raises(ModelError, match=r"x0=999\).* of 'x0' reach from \S+ to 999. If some"):
        ddc.estimate(growing, panel)


def test_large_numbers_and_the_legend_are_legible():
    model, frame = fleet()
    result = ddc.estimate(model, read(frame, model), initial_state="conditional")
    (figure := result.plot_fit(by="x0")).canvas.draw()
    boxes = [label.get_window_extent() for label in figure.axes[0].get_xticklabels()]
    assert len(boxes) > 3 and all(a.x1 + 5 < b.x0 for a, b in pairwise(boxes))
    (figure := result.plot_convergence()).canvas.draw()
    legend = figure.legends[0].get_window_extent()
    assert not any(legend.overlaps(axes.get_tightbbox()) for axes in figure.axes)
