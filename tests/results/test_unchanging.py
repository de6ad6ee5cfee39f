"""Nothing that is done to a model changes a result, and a result takes only its own bootstrap."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from cases import assert_close

import ddc_torch as ddc
from ddc_torch.errors import ModelError, OptionError

STATES = [ddc.states.LaggedAction("lag"), ddc.states.AR1("z", 0.6, n=3, method="rouwenhorst")]
ACTIONS = ["out", "in"]
FEATURES = {"gain": lambda x, a: a["in"] * x.z, "entry": lambda x, a: -a["in"] * (1 - x.lag)}


def firms(theta=((1.5, 0.5), (-0.5, 2.0)), features=FEATURES):
    return ddc.Model(STATES, ACTIONS, features, beta=0.9, theta=theta)


def fitted(model, panel):
    return ddc.estimate(model, panel, init=firms(), n_starts=1)


@torch.no_grad()
def spoil(model):
    for tensor in (*model.parameters(), *model.buffers()):
        if tensor.is_floating_point():
            tensor.data.mul_(0.5)
    model.beta, model.names = 0.1, ("a", "b")
    model.float()


def figures(result, folder):
    policy = ddc.counterfactual(result, theta={"entry": 1.0}, start=result.panel, n_periods=2)
    result.save(folder / "fit.ddc")
    return [
        result.standard_errors(),
        [result.max_loglik, result.design_effect, result.diagnose().spectral_radius],
        result.predict().choices,
        result.fit_paths(),
        result.choice_fit().fitted,
        result.profile("gain[1]", [1.4]).frame,
        ddc.bootstrap(result, 2).theta,
        policy.path,
        ddc.load(folder / "fit.ddc").model.theta.detach(),
        result.to("cpu").model.theta.detach(),
        ddc.estimate(firms(), result.panel, init=result).theta,
    ]


@pytest.mark.thorough
def test_no_change_of_a_model_reaches_the_result(tmp_path):
    model = firms()
    panel = replace(ddc.simulate(model, 200, 8), weight=np.linspace(1, 2, 200))
    result, untouched = fitted(model, panel), fitted(firms(), panel)
    before = ddc.counterfactual(result, theta={"entry": 1.0}, kind=None).before
    for reached in (model, result.model, result.solution.model, before.model):
        spoil(reached)
    for found, right in zip(*(figures(fit, tmp_path) for fit in (result, untouched)), strict=True):
        np.testing.assert_array_equal(found, right)
    assert ddc.latex_table(result) == ddc.latex_table(untouched)


def test_the_users_copy_is_one_model_that_can_be_trained():
    model = firms([1.0, 0.5])
    result, other = ddc.estimate(model, ddc.simulate(model, 100, 5)), ddc.simulate(model, 50, 5, 1)
    optimizer, start = torch.optim.SGD(result.model.parameters(), lr=1e-3), result.model(other)
    (-start).backward()
    optimizer.step()
    assert result.model(other) > start
    assert result.predict(other).loglik == pytest.approx(float(start.detach()))


def test_large_tables_are_not_shared_with_the_users_copy():
    states = [ddc.states.LaggedAction("lag"), ddc.states.AR1("z", 0.6, n=200)]
    model = ddc.Model(states, ACTIONS, FEATURES, beta=0.9, theta=[1.0, 0.5])
    result = ddc.estimate(model, ddc.simulate(model, 100, 5))
    assert result.model._large_tables()
    spoil(result.model)
    assert result.predict().loglik == pytest.approx(result.loglik, abs=1e-6)


def test_a_function_that_has_changed_is_refused_until_it_is_restored(tmp_path):
    scale = [1.0]

    def utility(theta, x, a):
        return a["in"] * (scale[0] * theta.gain * x.z - theta.entry * (1 - x.lag))

    model = ddc.Model(STATES, ACTIONS, utility=utility, parameters=["gain", "entry"], beta=0.9)
    panel = ddc.simulate(firms([1.0, 0.5]), 100, 5)
    result, scale[0] = ddc.estimate(model, panel), 2.0
    for use in (result.standard_errors, result.predict, lambda: result.save(tmp_path / "fit")):
        with pytest.raises(ModelError, match="other values than when"):
            use()
    scale[0] = 1.0
    right = ddc.estimate(firms([1.0, 0.5]), panel).standard_errors()
    assert_close(result.standard_errors(), right, 1e-5)


@pytest.mark.parametrize(
    ("change", "part"),
    [
        ({"cluster": np.arange(100) // 2}, "clusters"),
        ({"weight": np.full(100, 2.0)}, "weights"),
        ({"frequency": np.full(100, 4)}, "frequencies"),
    ],
)
def test_a_bootstrap_of_the_same_estimate_under_another_design_is_refused(change, part, tmp_path):
    model = firms([1.0, 0.5])
    result = ddc.estimate(model, ddc.simulate(model, 100, 5))
    draws, other = ddc.bootstrap(result, 3), replace(result, panel=replace(result.panel, **change))
    for use in (other.standard_errors, other.summary, lambda kind: ddc.latex_table(other, kind)):
        with pytest.raises(OptionError, match=f"differs in its {part}"):
            use(draws)
    result.save(tmp_path / "fit")
    assert torch.equal(ddc.load(tmp_path / "fit").standard_errors(draws), draws.standard_errors())


def test_a_parameter_named_pi_is_not_taken_for_a_share():
    model = firms(features={"pi": FEATURES["gain"], "entry": FEATURES["entry"]})
    panel = ddc.simulate(model, 200, 8)
    result = ddc.estimate(model, panel, init=model, n_starts=1)
    frame, last = result.to_frame(), result.history.iloc[-1]
    assert_close(frame.estimate[["pi[1]", "pi[2]"]].tolist(), result.theta[:, 0], 1e-12)
    assert_close(frame.estimate[["share[1]", "share[2]"]].tolist(), result.pi, 1e-12)
    assert_close([last["pi[1]"], last["share[1]"]], [result.theta[0, 0], result.pi[0]], 1e-6)
    rows = ddc.latex_table([result, fitted(firms(), panel)], None).splitlines()
    (shares,) = (row for row in rows if row.startswith("Share"))
    assert shares.count(f"{result.pi[0]:.3f}") == 2
    assert any(row.startswith(f"pi & ${result.theta[0, 0]:.3f}$") for row in rows)
