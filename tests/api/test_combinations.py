"""Features that meet: a nonlinear utility with the search, covariates with counterfactuals."""

import warnings

import numpy as np
import pytest
import scipy.sparse
import torch
from cases import assert_close

import ddc_torch as ddc

RNG = np.random.default_rng(0)
FEATURES, TRANSITIONS = RNG.normal(size=(6, 3, 3)), RNG.dirichlet(np.full(6, 0.5), size=(3, 6))
LINEAR = ddc.LinearModel(FEATURES, TRANSITIONS, 0.9, theta=[1, -0.5, 0.5])


def bilinear():
    def utility(theta, x, a):
        f = torch.from_numpy(FEATURES)[x.position_of("s"), a.index]
        return theta.a * (f[..., 0] + theta.c * f[..., 2]) + theta.b * f[..., 1]

    return ddc.Model(
        [ddc.states.Controlled("s", TRANSITIONS)],
        3,
        utility=utility,
        parameters={"a": 1.0, "b": 0.0, "c": 0.0},
        beta=0.9,
        theta=[[1, -0.5, 0.5], [-0.7, 0.8, -0.7]],
        pi=[0.4, 0.6],
    )


@pytest.mark.parametrize("seed", [0, 2, 4])
def test_types_far_from_the_pooled_linearisation_are_found(seed):
    model = bilinear()
    panel = ddc.simulate(model, 400, 10, seed=seed)
    from_truth = ddc.estimate(model, panel, init=model, initial_state="conditional")
    result = ddc.estimate(model, panel, initial_state="conditional")
    assert_close(result.theta, from_truth.theta, 1e-4)


def test_a_mask_selects_the_units_under_it():
    panel = ddc.simulate(LINEAR, 5, 2)
    mask = np.array([False, False, True, False, True])
    for form in (mask, torch.from_numpy(mask), mask.tolist()):
        assert panel.select(form).unit_ids.tolist() == [2, 4]
    for bad in ([], [5], [-1], [0.5], mask[:3], ~np.ones(5, bool)):
        with pytest.raises(ddc.DDCError, match="positions from 0 to 4"):
            panel.select(bad)


def test_shares_that_depend_on_covariates_need_the_result():
    model = ddc.LinearModel(FEATURES, TRANSITIONS, 0.9, n_types=2, type_covariates=["size"])
    with pytest.raises(ddc.DDCError, match="Pass the result itself"):
        ddc.counterfactual(model, theta={"theta1": 1.0})


def test_actions_coded_the_wrong_way_round_draw_a_warning():
    model = ddc.models.BusEngine(0.9, 12, theta=[[3.0, 200.0]])
    frame = ddc.simulate(model, 40, 30).to_frame().eval("action = 1 - action")
    panel = ddc.Panel.from_frame(frame, unit="unit", time="time", state="state", action="action")
    with pytest.warns(ddc.DataWarning, match="mileage"):
        ddc.estimate(model, panel, initial_state="conditional")


@pytest.mark.parametrize(
    "form", [scipy.sparse.coo_array, lambda t: torch.tensor(t, requires_grad=True)]
)
def test_further_forms_of_transitions(form):
    model = ddc.LinearModel(FEATURES, form(TRANSITIONS), 0.9, theta=LINEAR.theta)
    assert_close(ddc.solve(model).ccp, ddc.solve(LINEAR).ccp, 1e-12)


def test_array_scalars_serve_as_numbers(tmp_path):
    model = ddc.models.BusEngine(torch.tensor(0.5), 12, theta=[[3.0, 200.0]])
    ddc.estimate(model, ddc.simulate(model, 40, 30), tol=np.float32(1e-5)).save(tmp_path / "r")
    assert ddc.load(tmp_path / "r").model.beta == 0.5


@pytest.mark.parametrize(
    "mistake",
    [
        lambda result: ddc.solve(result),
        lambda result: ddc.simulate(result, 2, 2),
        lambda result: ddc.equilibria(result.panel),
        lambda result: result.model(result.panel.to_frame()),
        lambda result: result.model.constrain(fixed=["theta1"]),
        lambda result: result.model.constrain(fixed={"theta1": [1, 2]}),
        lambda result: result.delta(lambda theta: theta),
        lambda result: ddc.counterfactual(result, theta=np.ones((2, 3))),
        lambda result: ddc.LinearModel(FEATURES, dict(enumerate(TRANSITIONS)), 0.9),
    ],
)
def test_ordinary_mistakes_get_the_packages_error(mistake):
    with pytest.raises(ddc.DDCError):
        mistake(ddc.estimate(LINEAR, ddc.simulate(LINEAR, 30, 5)))


def test_resampling_refuses_another_utility():
    panel, rescaled = ddc.simulate(LINEAR, 60, 5), ddc.LinearModel(10 * FEATURES, TRANSITIONS, 0.9)
    result = ddc.estimate(LINEAR, panel)
    with pytest.raises(ddc.DDCError, match="another utility"):
        ddc.bootstrap(result, 3, transitions=lambda _: rescaled)
    with warnings.catch_warnings(action="ignore"):
        more = ddc.estimate(rescaled.with_parameters(n_types=2), panel, n_starts=1, tol=1e-3)
    with pytest.raises(ddc.DDCError, match="differ in utility"):
        ddc.likelihood_ratio_test(result, more, 2)


def test_the_first_step_does_not_carry_an_exponent_away():
    """Households stockpile, so that a static logit finds storage all but free."""

    def left(x, a):
        return (x.stock + a.select([0, 2, 5]) - 1).clamp(min=0)

    def utility(theta, x, a):
        storage = theta.storage * (left(x, a) / 5) ** theta.power
        empty = a["none"] * (x.stock == 0)
        return -theta.price * x.price * a.select([0, 2, 4.5]) - storage - theta.empty * empty

    sales = ddc.states.Markov("price", [[0.8, 0.2], [0.8, 0.2]], [1.0, 0.55])
    model = ddc.Model(
        [ddc.states.Rule("stock", range(12), left), sales],
        ["none", "small", "large"],
        utility=utility,
        parameters={"price": 0.5, "empty": 1.0, "storage": 0.05, "power": 1.0},
        available=lambda x, a: left(x, a) < 12,
        theta=[[1.0, 3.0, 0.15, 1.6], [2.0, 3.0, 0.5, 1.6]],
        shared=["empty", "power"],
        beta=0.95,
    )
    panel = ddc.simulate(model, 300, 20)
    result = ddc.estimate(model, panel, initial_state="conditional", tol=1e-4)
    from_truth = ddc.estimate(model, panel, init=model, initial_state="conditional", tol=1e-4)
    assert result.loglik == pytest.approx(from_truth.loglik, abs=1e-3)
    assert result.optima.screened.min() > panel.n_rows * np.log(1 / 3)
