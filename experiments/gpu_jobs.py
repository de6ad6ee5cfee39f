"""The rows of gpu.py. A new feature adds one to `JOBS`. All data are simulated."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from benchmark_jobs import drifting_demand
from incomplete_panels import every_second_period
from industry_designs import markets, quality_ladder
from life_cycle_models import career_features, career_model
from random_coefficients import firms as firms_with_traits
from torch import Tensor

import ddc_torch as ddc

Design = Callable[[bool], tuple[ddc.Model, ddc.Panel]]
"""It gives a model and its panel on the CPU, in a small version if its argument is true."""

CAREER_THETA = [0.8, -2.4, -1.6, -3.3, 0.7, 2.2, -6.4, 3.9, 1.1, 1.5, 1.1, 1.2, 2.1]
"""The estimates of the gallery's careers, rounded."""
PAPERS_METHOD = {"equation": "policy_valuation", "solver": "gmres", "q": 4}


@dataclass(frozen=True)
class Job:
    """Work that must give the same numbers on any device."""

    name: str
    prepare: Callable[[bool], tuple[Any, ...]]
    """It gives the arguments of `work`, and is not timed. The first is a model or a result."""
    work: Callable[..., list[Any]]
    """It gives the numbers to compare, as tensors or arrays."""
    tolerance: float = 1e-5
    """For an estimate, ten times the tolerance at which it stops."""


def entry_exit(quick: bool) -> tuple[ddc.Model, ddc.Panel]:
    model = ddc.models.EntryExit(n_grid=3, n_types=2) if quick else ddc.models.EntryExit()
    return model, ddc.simulate(model, 400 if quick else 5000, 20)


def entry_game(quick: bool) -> tuple[ddc.Model, ddc.Panel]:
    model = ddc.models.EntryGame(n_firms=3, shifters=[]) if quick else ddc.models.EntryGame()
    return model, ddc.simulate(model, 1600, 1)


def cola(quick: bool) -> tuple[ddc.Model, ddc.Panel]:
    model = ddc.models.Cola(n_types=2, n_grid=2) if quick else ddc.models.Cola(n_types=5, n_grid=5)
    return model, ddc.simulate(model, 150 if quick else 400, 63)


def continuous_entry(quick: bool) -> tuple[ddc.Model, ddc.Panel]:
    model = ddc.models.EntryExit(n_grid=None, **{"n_types": 2, "degree": 2} if quick else {})
    return model, ddc.simulate(model, 400 if quick else 5000, 20)


def careers(quick: bool) -> tuple[ddc.Model, ddc.Panel]:
    model = career_model(26 if quick else 65, features=career_features(), theta=CAREER_THETA)
    first = {"age": 16, "school": 7 + np.arange(1400) % 5, "white": 0, "blue": 0, "military": 0}
    return model, ddc.simulate(model, 1400, 11, first_states=first)


def hidden_state(quick: bool) -> tuple[ddc.Model, ddc.Panel]:
    model = drifting_demand()
    if quick:
        shifters = [variable.axes[0].name for variable in model.declaration.states[1:-1]]
        model = model.with_states(*(ddc.states.AR1(name, 0.6, n=2) for name in shifters))
    return model, ddc.simulate(model, 500 if quick else 5000, 20)


def random_coefficient(quick: bool) -> tuple[ddc.Model, ddc.Panel]:
    model = firms_with_traits(5 if quick else 33)
    return model, ddc.simulate(model, 500 if quick else 20_000, 10)


def wage_offers(quick: bool) -> tuple[ddc.Model, ddc.Panel]:
    last, stock = 7 if quick else 39, ddc.states.Stock
    wage = ddc.shocks.Wage("log_wage", lambda t, x: t.level + t.returns * x.years + 0.06 * x.school)
    model = ddc.Model(
        [
            ddc.states.Period("age", 0, last),
            stock("years", last + 1, {"work": 1}),
            stock("school", last + 1, {"study": 1}),
        ],
        ["home", "work", "study"],
        {"home": lambda x, a: a["home"], "study": lambda x, a: a["study"] * (1 - x.age / 4)},
        beta=0.9,
        parameters={"level": 0.0, "returns": 0.0},
        reachable_from={"age": 0, "years": 0, "school": 0},
        shocks=ddc.shocks.Normal([1.0, ddc.Free(0.5), 1.0], wages={"work": wage}, points=128),
    ).with_parameters({"home": 1.3, "study": 1.0, "level": 0.1, "returns": 0.02, "sd.work": 0.4})
    first = {"age": 0, "years": 0, "school": 0}
    return model, ddc.simulate(model, 60 if quick else 1000, last + 1, first_states=first)


def anonymous_firms(quick: bool) -> tuple[ddc.Model, ddc.Panel]:
    return markets(quality_ladder(3, 3), 200) if quick else markets(quality_ladder(7))


def biennial(quick: bool) -> tuple[ddc.Model, ddc.Panel]:
    model, panel = entry_exit(quick)
    return model, every_second_period(model, panel)


def estimating(name: str, design: Design, tol: float = 1e-6, **options: Any) -> Job:
    """Return the job of one estimate from one start."""

    def work(model: ddc.Model, panel: ddc.Panel) -> list[Any]:
        result = ddc.estimate(model, panel, tol=tol, n_starts=1, progress=False, **options)
        if not result.converged:
            raise RuntimeError(f"The estimate did not converge on {result.theta.device}.")
        return [result.theta, result.pi, result.loglik]

    return Job(name, design, work, 10 * tol)


def fitted(design: Design, quick: bool) -> tuple[ddc.Result]:
    model, panel = design(quick)
    return (ddc.estimate(model, panel, init=model, progress=False),)


def policy_effects(result: ddc.Result) -> list[Any]:
    outcome = ddc.counterfactual(result, theta={"EC0": -1.0}, n_periods=50)
    return [outcome.path.to_numpy(), outcome.welfare.to_numpy()]


def minibatches(model: ddc.Model, panel: ddc.Panel) -> list[Tensor]:
    optimizer = torch.optim.SGD(model.parameters(), 1e-2)
    for units in np.arange(panel.n_units).reshape(5, -1):
        optimizer.zero_grad()
        loss = -model(panel.select(units), q=2) / len(units)
        loss.backward()
        optimizer.step()
    return [model.theta, model.pi, loss]


# The longest come last, so that they alone are left out if time is short.
JOBS = [
    estimating("entry and exit", entry_exit, **PAPERS_METHOD),
    estimating("entry game by NPL", entry_game, **PAPERS_METHOD),
    estimating("entry game by EPL", entry_game, equation="epl", solver="gmres", q=8),
    estimating("hidden state", hidden_state),
    estimating("random coefficient", random_coefficient),
    estimating("continuous variables", continuous_entry),
    Job("standard errors", partial(fitted, entry_exit), lambda fit: [fit.standard_errors()]),
    Job(
        "8 bootstrap draws", partial(fitted, entry_exit), lambda fit: [ddc.bootstrap(fit, 8).theta]
    ),
    Job("counterfactual", partial(fitted, entry_exit), policy_effects),
    Job("5 minibatches", entry_exit, minibatches),
    estimating("wage offers", wage_offers),
    estimating("anonymous firms", anonymous_firms, equation="epl"),
    estimating("every second period", biennial),
    estimating("careers", careers),
    estimating("cola, five types", cola, 1e-4, **PAPERS_METHOD),
]
