"""The values' curvature in closed form, against autograd through the model's solution."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from cases import assert_close
from free_matrix import free_matrix

import ddc_torch as ddc
from ddc_torch import Free
from ddc_torch.estimation.method.options import choose_method
from ddc_torch.inference.sensitivity import Sensitivity
from ddc_torch.likelihood import Sample, choice_values
from ddc_torch.process.discounting import discounted
from ddc_torch.shocks import Shocks

S = ddc.states


class Nested(Shocks):
    """The first action stands alone, and the others share a nest."""

    def surplus(self, values, dim):
        first, rest = values.tensor_split([1], dim)
        return torch.logaddexp(first, (2 * rest).logsumexp(dim, True) / 2).squeeze(dim)

    def log_ccp(self, values, dim):
        first, rest = values.tensor_split([1], dim)
        within = 2 * rest - (2 * rest).logsumexp(dim, True) / 2
        return torch.cat([first, within], dim) - self.surplus(values, dim).unsqueeze(dim)


class Sine(torch.autograd.Function):
    """A function whose derivative autograd cannot follow any further."""

    @staticmethod
    def forward(x):
        return x.sin()

    @staticmethod
    def setup_context(ctx, inputs, output):
        ctx.slope = inputs[0].detach().cos()

    @staticmethod
    def backward(ctx, change):
        return change * ctx.slope

    jvp = backward


def curved(theta, x, a):
    return a["in"] * ((theta.gain * x.z).tanh() - theta.gain * theta.cost.exp() * (1 - x.lag))


def firm(utility=curved, z=None, **options):
    states = [S.LaggedAction(), z or S.AR1("z", 0.6, n=4)]
    options = {"beta": 0.9, "parameters": {"gain": 0.7, "cost": 0.4}} | options
    return ddc.Model(states, ["out", "in"], utility=utility, **options)


def types():
    model = firm(z=S.AR1("z", Free(0.6), Free(0.8), n=4), beta=Free(0.9))
    return model.with_parameters(model.origin * model.origin.new_tensor([[1.0], [0.8]]), n_types=2)


def saver(**options):
    """The utility is NaN where an action is unavailable, and the final value reads β."""

    def utility(theta, x, a):
        left = x.wealth + a.select([1.0, 0.5, -1.5])
        return (theta.scale * left).sqrt() + theta.cost * a["work"]

    wealth = S.Stock("wealth", 6, {"work": 1, "spend": -2}, Free({-1: 0.2, 0: 0.7, 1: 0.1}))
    return ddc.Model(
        [S.Period("age", 1, 5), wealth],
        ["rest", "work", "spend"],
        utility=utility,
        parameters={"scale": 1.2, "cost": -0.3, "bequest": 0.6},
        beta=Free(0.9),
        available=lambda x, a: (a["spend"] == 0) | (x.wealth >= 2),
        final_value=lambda theta, x: theta.bequest**2 * x.wealth,
        reachable_from={"age": 1, "wealth": 2},
        **options,
    )


def machine():
    """Its transition is sparse, and it ends when it is scrapped."""
    wear = S.Stock("wear", 300, {"mend": -20}, Free({0: 0.3, 5: 0.5, 9: 0.2}))
    features = {"wear": lambda x, a: -(1 - a["scrap"]) * x.wear / 50, "run": lambda x, a: a["run"]}
    options = {"beta": 0.9, "terminal": ["scrap"], "theta": [0.2, 0.5]}
    return ddc.Model([wear], ["run", "mend", "scrap"], features, **options)


def curvatures(model, equation="policy_valuation", off_grid=False):
    """Return the package's curvature against random residuals, and the true one."""
    panel = ddc.simulate(model, 100, 4, start=0 if model.dynamics.ends else None)
    if off_grid:
        noise = torch.from_numpy(np.random.default_rng(0).uniform(-0.5, 0.5, panel.n_rows))
        panel = replace(panel, exact={"z": model.space.value("z", panel.state) + noise})
    sample, theta = Sample(model, panel), model.theta.detach()
    sites = sample.sites
    noise = torch.from_numpy(np.random.default_rng(1).normal(size=(len(theta), *sites.cell_shape)))
    offered = torch.ones_like(noise[0]) if sites.allowed is None else sites.allowed.double()
    residual = (noise - (noise * offered).sum(1, True) / offered.sum(0)) * offered
    values, method = ddc.solve(model).grid_values, choose_method(model, equation=equation)
    with torch.no_grad():
        found = Sensitivity(model, sample, method, theta, values, 1e-12).value_curvature(residual)

    def weighted(theta):
        problem = model.decision_problem(theta)
        expected = sites.pick(problem.solve(tol=1e-13).expected_values)
        later = discounted(problem.discounting.choosing, expected)
        return (choice_values(sites, theta, lambda _: problem.flow, later) * residual).sum()

    hessian = torch.autograd.functional.hessian(weighted, theta)
    return found, hessian.diagonal(dim1=0, dim2=2).permute(2, 0, 1)


CASES = {
    "a nonlinear utility": lambda: curvatures(firm()),
    "off the grid": lambda: curvatures(
        firm(z=S.AR1("z", 0.6, n=4, interpolate=True), beta=Free(0.9)), off_grid=True
    ),
    "a free matrix": lambda: curvatures(free_matrix(3)),
    "laws by type": lambda: curvatures(types()),
    "the Bellman equation": lambda: curvatures(types(), "bellman"),
    "a life cycle": lambda: curvatures(saver()),
    "other shocks": lambda: curvatures(saver(shocks=Nested())),
    "a sparse law": lambda: curvatures(machine()),
}


@pytest.mark.parametrize("case", CASES)
def test_the_closed_form_is_exact_and_takes_no_difference(case, monkeypatch):
    monkeypatch.delattr(Sensitivity, "_lagrangian")
    monkeypatch.setattr("ddc_torch.inference.value_curvature._ENTRIES", 100)
    found, expected = CASES[case]()
    assert_close(found, expected, 1e-9 * float(expected.abs().max()))


@pytest.mark.parametrize("n", [4, 160])
def test_the_first_states_hessian_by_autograd_is_that_by_differences(n, monkeypatch):
    model = firm(z=S.AR1("z", Free(0.6), n=n), beta=Free(0.9), fixed={"gain": 0.7})
    theta = model.origin * model.origin.new_tensor([[1, 1, 1, 1], [1, 0.5, 0.9, 0.8]])
    model = model.with_parameters(theta, n_types=2)
    sample, values = Sample(model, ddc.simulate(model, 50, 2)), ddc.solve(model).grid_values
    weights = torch.from_numpy(np.random.default_rng(0).random((2, 50)))
    with torch.no_grad():
        sensitivity = Sensitivity(model, sample, choose_method(model), theta, values, 1e-10)
        expected = sensitivity.first_state_hessian(weights)[:, 1:, 1:]
        monkeypatch.setattr("ddc_torch.inference.sensitivity._MANY", 1)
        monkeypatch.delattr(Sensitivity, "_second_order")
        found = sensitivity.first_state_hessian(weights)[:, 1:, 1:]
    assert_close(found, expected, 1e-5 * float(expected.abs().max()))


def test_differences_serve_where_autograd_has_no_second_derivative():
    def plain(theta, x, a):
        return a["in"] * (theta.gain.sin() * x.z + (theta.cost**2 * x.lag))

    def own(theta, x, a):
        return a["in"] * (Sine.apply(theta.gain) * x.z + (theta.cost**2 * x.lag))

    def branching(theta, x, a):
        gain = torch.where(x.lag > 0, theta.cost**2 / x.lag, 0.0)
        return a["in"] * (theta.gain.sin() * x.z + gain)

    expected = curvatures(firm(plain))[1]
    for utility in (own, branching):
        assert_close(curvatures(firm(utility))[0], expected, 1e-4 * float(expected.abs().max()))
