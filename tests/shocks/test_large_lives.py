"""The short cuts of a large life cycle with wage offers give what the plain paths do."""

import pytest
import torch

import ddc_torch as ddc
from ddc_torch.models import forward, wage_means
from ddc_torch.shocks.normal import family

S, Free = ddc.states, ddc.Free
TRUTH = {"home": 1.2, "level": 0.1, "returns": 0.05, "sd.home": 0.6, "corr.work.army": 0.3}


def careers(years=lambda x: x.work):
    wages = {
        "work": ddc.shocks.Wage("log_wage", lambda t, x: t.level + t.returns * years(x), Free(0.2)),
        "army": ddc.shocks.Wage("log_wage", lambda t, x: 0.03 * x.army, 0.1),
    }
    model = ddc.Model(
        [S.Period("age", 1, 8), S.Stock("work", 8, {"work": 1}), S.Stock("army", 8, {"army": 1})],
        ["home", "work", "army"],
        {"home": lambda x, a: a["home"]},
        parameters=["level", "returns"],
        shocks=ddc.shocks.Normal(Free([1.0, 0.4, 0.3]), {("work", "army"): Free(0.0)}, wages),
        reachable_from={"age": 1, "work": 0, "army": 0},
        beta=Free(0.9),
    )
    return model.with_parameters(TRUTH)


def test_a_wage_that_repeats_is_evaluated_in_examples_alone(monkeypatch):
    plain = careers().shock_inputs()
    monkeypatch.setattr(wage_means, "_LARGE", 0)
    model = careers()
    assert [len(wage.examples) for wage in model._wages] == [8, 8]
    inputs, theta = model.shock_inputs(), model.theta.detach()
    weights = torch.arange(len(inputs.entries) * model.n_states).double().sin()
    weights = weights.view(1, 1, -1, model.n_states, 1)
    torch.testing.assert_close(inputs.means(theta), plain.means(theta))
    torch.testing.assert_close(inputs.means(theta, checked=False), plain.means(theta))
    torch.testing.assert_close(inputs.gradient(theta, weights), plain.gradient(theta, weights))
    torch.testing.assert_close(inputs.slopes(theta), plain.slopes(theta))


@pytest.mark.thorough
def test_a_result_whose_wages_repeat_is_saved_and_loaded(monkeypatch, tmp_path):
    monkeypatch.setattr(wage_means, "_LARGE", 0)
    model = careers().constrain(fixed={"beta": 0.9, "corr.work.army": 0.3})
    result = ddc.estimate(model, ddc.simulate(model, 150, 8, seed=0), init=model, tol=1e-2)
    result.save(tmp_path / "result")
    assert ddc.load(tmp_path / "result", model=model).loglik == result.loglik


def test_a_wage_that_reads_a_position_is_evaluated_everywhere(monkeypatch):
    monkeypatch.setattr(wage_means, "_LARGE", 0)
    model = careers(lambda x: x.position_of("work").double())
    means = model.shock_inputs().means(model.theta.detach())[0, 0, 0, :, 0]
    years = model.space.value("work", torch.arange(model.n_states))
    torch.testing.assert_close(means, 0.1 + 0.05 * years)


@pytest.mark.thorough
def test_the_score_by_a_forward_pass_is_the_likelihoods_derivative(monkeypatch):
    monkeypatch.setattr(family, "_SMALL_GRID", 0)
    model = careers()
    panel, theta = ddc.simulate(model, 40, 8, seed=0), model.theta.detach()
    assert forward._is_scored(model, theta)

    def loglik(point):
        return torch.func.functional_call(model, {"theta": point}, (panel,))

    def slope(point, create_graph=False):
        point = point if point.requires_grad else point.clone().requires_grad_()
        (gradient,) = torch.autograd.grad(loglik(point), point, create_graph=create_graph)
        return (gradient * move).sum()

    move, step = 0.1 * torch.arange(theta.numel()).double().cos(), 1e-5
    ahead, behind = theta + step * move, theta - step * move
    difference = (loglik(ahead) - loglik(behind)).item() / 2 / step
    assert slope(theta).item() == pytest.approx(difference, 1e-6)
    point = theta.clone().requires_grad_()
    (row,) = torch.autograd.grad(slope(point, create_graph=True), point)
    bend = (slope(ahead) - slope(behind)).item() / 2 / step
    assert (row * move).sum().item() == pytest.approx(bend, 1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("which", ["one", "two", "three"])
def test_the_parameters_of_1994_are_recovered(which, data_dir):
    import keane_wolpin

    result, frame = keane_wolpin.recovered(which)
    assert result.converged
    assert frame.z.abs().max() < 3.5
