"""Each stage of the step control, against a closed form or a run that was not interrupted."""

import io
import math
from dataclasses import dataclass, replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from cases import assert_close, duopoly, firms, patents

import ddc_torch as ddc
from ddc_torch.api import prepare
from ddc_torch.estimation.estimation_problem import Problem
from ddc_torch.estimation.m_step.metric import Metric
from ddc_torch.estimation.method.options import choose_method
from ddc_torch.estimation.step_control import Apart, StepMemory
from ddc_torch.estimation.step_control.damping import first_memory
from ddc_torch.estimation.step_control.extrapolation import extrapolated
from ddc_torch.parts.utility.flow_utility import UndefinedUtility


def table(*rows):
    return torch.tensor(rows, dtype=torch.float64)


def control_of(model, **options):
    return Problem(model, ddc.simulate(model, 50, 5, **options), "conditional").control


def with_a_root():
    """Its utility is defined only for a positive cost."""

    def utility(theta, x, a):
        return a["active"] * (x.z - theta.cost.sqrt())

    return firms(None, utility=utility, parameters={"cost": 1.0}, theta=[[1.0]])


@dataclass
class OnAParabola:
    """The log-likelihood is −(θ − 1)², and the model is undefined beyond θ = 100."""

    proposal: object
    theta: torch.Tensor
    logits: torch.Tensor

    def __post_init__(self):
        if self.theta.max() > 100:
            raise UndefinedUtility("too far")

    def loglik(self):
        return -((self.theta.numpy()[:, 0] - 1) ** 2)


def step_from_zero(control, *goals):
    goal = table(*([value] for value in goals))
    start = SimpleNamespace(design=SimpleNamespace(centre=0 * goal), logits=0 * goal)
    proposal = SimpleNamespace(theta=goal, mixture=SimpleNamespace(logits=-goal), loglik_before=-1)
    method = choose_method(control.model)
    return control.step(method, StepMemory(), start, start, lambda *_, **__: proposal, OnAParabola)


@pytest.mark.parametrize("goal", [1.0, 2.2, 2.3, 50.0, 1e4])
def test_a_step_is_halved_until_it_loses_at_most_half_a_point(goal):
    _, end, _, shortened = step_from_zero(control_of(with_a_root()), goal)
    halvings = max(0, math.ceil(math.log2(goal / (1 + math.sqrt(1.5)))))
    assert end.theta.item() == -end.logits.item() == goal / 2**halvings
    assert shortened == (halvings > 0)


def test_a_step_that_is_undefined_at_every_length_is_an_error():
    with pytest.raises(UndefinedUtility):
        step_from_zero(control_of(with_a_root()), 1e12)


def test_a_batch_names_the_fits_that_must_backtrack():
    control = control_of(with_a_root())
    batch = replace(control, sample=control.sample.reweighted(torch.ones(3, 50).double()))
    with pytest.raises(Apart) as raised:
        step_from_zero(batch, 1.0, 9.0, 2.0)
    assert raised.value.fits.tolist() == [False, True, False]


def test_a_start_backtracks_to_where_the_model_is_defined_and_fits_no_worse():
    control, known = control_of(with_a_root()), table([1.0])
    assert control.shortened(known, table([-6.0])).item() == 1 - 7 / 8
    assert control.shortened(known, table([17.0]), lambda t: -abs(t.item() - 2.5)).item() == 3
    assert control.shortened(known, table([17.0]), lambda t: -t.item()).item() == 1


def test_beta_goes_only_part_of_the_way_to_one_where_the_process_can_end():
    model = patents(0, beta=ddc.Free(0.7), theta=[[0.6, 0.9, 0.7]])
    control, centre = control_of(model, start=1), model.theta.detach()
    assert control.limits(centre).ranges["beta"][1] == pytest.approx(0.9)
    assert control.screening_limits(centre).ranges["beta"] == pytest.approx((0.55, 0.85))
    assert control.holding_beta().held == ("beta",)


def test_extrapolation_finds_the_fixed_point_of_a_linear_map():
    slope, fixed = table([0.6, 0.1], [-0.2, 0.7]), table([0.1, -0.2])
    theta, past, metric = 0 * fixed, None, Metric(table(1.0, 1.0))
    for _ in range(4):
        theta, past = extrapolated(theta, fixed + (theta - fixed) @ slope, past, metric)
    assert_close(theta, fixed, 1e-8)


@pytest.mark.parametrize(("rate", "damped"), [(0.5, False), (1.0, True)])
def test_only_a_run_that_makes_no_progress_is_damped(rate, damped):
    model = firms()
    history = [{"theta_change": change} for change in rate ** np.arange(6.0)]
    memory = control_of(model).watch(choose_method(model), StepMemory(), history, model.theta)
    assert (memory.damping is not None) == damped


def test_damping_leaves_the_estimate_as_it_is():
    model = firms()
    panel = ddc.simulate(model, 400, 12)
    plain, damped = (prepare(model, panel, init=model, tol=1e-9).runs[0] for _ in range(2))
    damped.memory = StepMemory(damping=first_memory(damped.state.theta))
    assert_close(damped.finish().state.theta, plain.finish().state.theta, 1e-7)
    assert damped.memory.damping.any() and damped.converged


@pytest.mark.parametrize(
    ("build", "options", "remembered"), [(patents, {"start": 1}, "past"), (duopoly, {}, "gap")]
)
def test_a_checkpoint_keeps_the_memory(build, options, remembered):
    model = build()
    panel = ddc.simulate(model, 400, 10, **options)
    whole, resumed = (prepare(model, panel, n_starts=1, tol=1e-10) for _ in range(2))
    whole.advance(), whole.advance()
    torch.save(whole.state_dict(), file := io.BytesIO())
    resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    assert getattr(resumed.runs[0].memory, remembered) is not None
    assert resumed.finish().history == whole.finish().history
