"""Which parameters of the shocks are refused, against the rank of the likelihood's scores."""

import ast
import re

import numpy as np
import pytest
import torch

import ddc_torch as ddc
from ddc_torch.errors import IdentificationError
from ddc_torch.estimation.estimation_problem import Problem
from ddc_torch.estimation.shock_identification import check_shocks_identified
from ddc_torch.shocks import Logit, NestedLogit, Normal, Wage

S, Free = ddc.states, ddc.Free
TWO, THREE, FOUR = ["a", "b"], ["a", "b", "c"], ["a", "b", "c", "d"]
MONEY = {"fixed": {"wear": 1.0}}


def shop(shocks, actions=THREE, **options):
    features = {"wear": lambda x, a: -a["a"] * x.wear / 3, "b": lambda x, a: a["b"] * 1.0}
    features |= {"c": lambda x, a: a["c"] * (x.wear / 4 - 1)} if "c" in actions else {}
    if "utility" not in options:
        options["features"] = features
        if isinstance(shocks, Normal) and shocks.wages:
            options["parameters"] = {"level": 0.1, "slope": 0.1}
    moves = dict(zip(actions, [1, -2, 2, -1], strict=False))
    model = ddc.Model([S.Stock("wear", 12, moves)], actions, beta=0.8, shocks=shocks, **options)
    values = {name: 1.0 if name == "wear" else -0.5 for name in features if name in model.names}
    return model.with_parameters(values)


def corr(size, *pairs):
    rows = range(size)
    return [[Free(0.1) if (j, k) in pairs else float(j == k) for k in rows] for j in rows]


def symmetric(size, *pairs):
    return corr(size, *pairs, *(pair[::-1] for pair in pairs))


def wage(**options):
    def mean(theta, x):
        return theta.level + theta.slope * x.wear.sqrt()

    return {"a": Wage("log_wage", mean, **options)}


def power(fixed_term):
    def utility(theta, x, a):
        cost = theta.wear * (0.1 + x.wear / 3) ** theta.power
        return -a["a"] * cost + a["b"] * (theta.b + fixed_term * x.wear)

    return {"utility": utility, "parameters": {"wear": 0, "b": 0, "power": 1}}


def never_both(x, a):
    return (a == "a") | ((a == "b") == (x.wear % 2 == 0))


ALL, BC = {"all": THREE}, {"n": ["b", "c"]}
REFUSED = {
    "scale": lambda: shop(Logit(Free(1))),
    "scale with a coefficient fixed at 0": lambda: shop(Logit(Free(1))).constrain(fixed={"c": 0}),
    "scale with a nonlinear utility": lambda: shop(Logit(Free(1)), TWO, **power(0)),
    "scale shared by types": lambda: shop(Logit(Free(1)), n_types=2, shared=["scale"]),
    "scale by type": lambda: shop(Logit(Free(1)), n_types=2, shared=["wear", "b", "c"]),
    "scale with an exit": lambda: shop(Logit(Free(1)), terminal=["c"]),
    "one sd": lambda: shop(Normal(Free(1))),
    "all sds": lambda: shop(Normal(Free([1, 2, 1]))),
    "both sds of two, in money": lambda: shop(Normal(Free([1, 1])), TWO, **MONEY),
    "correlation of two": lambda: shop(Normal(1, symmetric(2, (0, 1))), TWO),
    "all correlations": lambda: shop(Normal(1, Free(np.eye(3)))),
    "everything": lambda: shop(Normal(Free([1] * 4), Free(np.eye(4))), FOUR),
    "correlation of strangers": lambda: shop(Normal(1, symmetric(3, (1, 2))), available=never_both),
    "nest of one": lambda: shop(NestedLogit({"n": ["b"]}, Free(0.8))),
    "nest of all": lambda: shop(NestedLogit(ALL, Free(0.8))),
    "nest and scale": lambda: shop(NestedLogit(BC, Free(0.8), Free(1.0))),
    "nest of all and scale": lambda: shop(NestedLogit(ALL, Free(0.8), Free(1.0)), **MONEY),
    "nest of strangers": lambda: shop(NestedLogit(BC, Free(0.8)), available=never_both),
    "worth and scale": lambda: shop(Normal(Free([0.4, 1]), wages=wage(worth=Free(1))), TWO),
    "error beside a correlation": lambda: shop(
        Normal(Free([0.4, 1]), symmetric(2, (0, 1)), wage(error=Free(0.2), logs=True)), TWO
    ),
}
IDENTIFIED = {
    "scale in money": lambda: shop(Logit(Free(1)), **MONEY),
    "scale in money by type": lambda: shop(Logit(Free(1)), n_types=2, **MONEY),
    "scale with a fixed term": lambda: shop(Logit(Free(1)), TWO, **power(0.1)),
    "all sds in money": lambda: shop(Normal(Free([1, 2, 1])), **MONEY),
    "two sds": lambda: shop(Normal([1, Free(1), Free(1)])),
    "correlation of two in money": lambda: shop(Normal(1, symmetric(2, (0, 1))), TWO, **MONEY),
    "two correlations": lambda: shop(Normal(1, symmetric(3, (0, 1), (1, 2)))),
    "nest": lambda: shop(NestedLogit(BC, Free(0.8))),
    "nest and scale in money": lambda: shop(NestedLogit(BC, Free(0.8), Free(1.0)), **MONEY),
    "nest of all in money": lambda: shop(NestedLogit(ALL, Free(0.8)), **MONEY),
    "one nest of one among two": lambda: shop(NestedLogit(BC | {"m": ["a"]}, Free(0.8))),
    "all with a wage": lambda: shop(
        Normal(Free([0.4, 1]), symmetric(2, (0, 1)), wage(error=Free(0.2))), TWO
    ),
    "worth": lambda: shop(Normal([Free(0.4), 1], wages=wage(worth=Free(1))), TWO),
    "error of a wage in logs": lambda: shop(
        Normal(Free([0.4, 1]), wages=wage(error=Free(0.2), logs=True)), TWO
    ),
}


def problem_of(model):
    start = {"wear": 5}
    return Problem(model, ddc.simulate(model, n_units=60, n_periods=8, start=start), "conditional")


def flatness(problem):
    """Return the least singular value of the units' scores, scaled to lengths of 1 at most."""
    model, panel = problem.model, problem.panel
    basis = model.constraints.expansion(model.theta.detach()).movedim(2, 0)

    def units(change):
        moved = model.with_parameters(model.theta.detach() + change)
        return moved(panel, initial_state="conditional", by_unit=True).detach()

    scores = torch.stack([(units(1e-5 * each) - units(-1e-5 * each)) / 2e-5 for each in basis])
    return float(torch.linalg.svdvals(scores / scores.norm(dim=1, keepdim=True).clamp_min(1))[-1])


@pytest.mark.parametrize("name", REFUSED)
def test_a_refusal_names_a_remedy_that_works(name):
    problem = problem_of(model := REFUSED[name]())
    with pytest.raises(IdentificationError, match="No data can determine the shocks'") as info:
        ddc.estimate(model, problem.panel, initial_state="conditional")
    fixed = ast.literal_eval(re.search(r"fixed=(\{.*?\})", str(info.value))[1])
    check_shocks_identified(Problem(model.constrain(fixed=fixed), problem.panel, "conditional"))


@pytest.mark.parametrize("name", IDENTIFIED)
def test_an_identified_model_passes(name):
    check_shocks_identified(problem_of(IDENTIFIED[name]()))


@pytest.mark.thorough
@pytest.mark.parametrize("name", [name for name in REFUSED | IDENTIFIED if "type" not in name])
def test_the_scores_are_collinear_just_where_a_model_is_refused(name):
    model = (REFUSED | IDENTIFIED)[name]()
    assert (flatness(problem_of(model)) < 1e-4) == (name in REFUSED)


def test_a_fixed_term_counts_though_no_observed_state_has_it():
    def utility(theta, x, a):
        return a["b"] * (theta.b + (x.wear == 11)) - a["a"] * theta.wear * x.wear

    model = shop(Logit(Free(1)), TWO, utility=utility, parameters=["wear", "b"])
    panel = ddc.simulate(model, n_units=20, n_periods=2, start={"wear": 0})
    check_shocks_identified(Problem(model, panel, "conditional"))


def test_first_values_of_very_different_sizes_are_no_reason_to_refuse():
    check_shocks_identified(problem_of(shop(Normal([1e4, Free(1), Free(1)]))))


def test_a_scale_that_an_outcome_reads_is_identified():
    def hours(theta, x, a):
        return torch.distributions.Normal(theta.b * x.wear, 1.0)

    check_shocks_identified(problem_of(shop(Logit(Free(1)), outcomes={"hours": hours})))
