"""The stopping rule, on histories whose remaining distance is known in closed form."""

import math
from dataclasses import replace

import pytest
from cases import firms

from ddc_torch.estimation.method.options import choose_method
from ddc_torch.estimation.stopping import MEASURES, StoppingRule, cannot_catch_up

METHOD = choose_method(firms(), tol=1e-6, max_iter=5000)


def row(change, loglik=0.0):
    return dict.fromkeys(MEASURES, change) | {"loglik": loglik}


@pytest.mark.parametrize("rate", [0.01, 0.5, 0.9, 0.99])
def test_it_stops_at_the_first_step_that_leaves_at_most_three_tolerances(rate):
    history, rule = [], StoppingRule(METHOD)
    while not rule.done(history):
        history.append(row(0.7 * rate ** len(history)))

    def near(n_steps):
        remaining = 0.7 * rate**n_steps / (1 - rate)
        return remaining <= 3e-6 and 0.7 * rate ** (n_steps - 1) <= 1e-6

    assert rule.converged(history) and near(len(history)) and not near(len(history) - 1)


@pytest.mark.parametrize("measure", MEASURES)
@pytest.mark.parametrize("value", [1e-3, math.nan])
def test_every_measure_counts(measure, value):
    assert not StoppingRule(METHOD).converged([row(1.0), row(0.0) | {measure: value}])


@pytest.mark.parametrize(
    ("rule", "history"),
    [
        (StoppingRule(METHOD), [row(1.0), row(math.inf)]),
        (StoppingRule(replace(METHOD, max_iter=2)), [row(1.0), row(0.5)]),
        (StoppingRule(replace(METHOD, steps=2)), [row(0.0), row(0.5)]),
        (StoppingRule(METHOD, has_edges=True), [row(0.5)] * 3),
    ],
)
def test_a_run_also_stops_without_converging(rule, history):
    assert rule.done(history) and not rule.done(history[:-1]) and not rule.converged(history)


def test_a_run_is_dropped_only_if_its_pace_cannot_close_the_gap():
    history = [row(1.0, loglik) for loglik in (-102.0, -101.0, -100.0)]
    assert cannot_catch_up(history, -60.0) and not cannot_catch_up(history, -80.0)
