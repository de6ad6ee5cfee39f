"""Estimates and their errors against the twins' likelihoods, on data that the twins drew."""

import warnings

import dense_firms as dense
import numpy as np
import pytest
import torch
from cases import assert_close
from dense_shocks import Extreme, Gauss
from industries import (
    ENTRY,
    GROWTH,
    LADDER,
    SIZES,
    assert_same_fit,
    entry,
    ladder,
    net,
    quality,
    read,
    two_types,
    unpacking,
)
from scipy.stats import norm
from torch import func

import ddc_torch as ddc
from ddc_torch.inference.scores import local_likelihood

S = ddc.states
pytestmark = pytest.mark.filterwarnings("error::ddc_torch.errors.DDCWarning")
SEEN = {"counts": lambda frame: frame, "net changes": net}
EXACT = {"tol": 1e-9, "progress": False}


def compare(case, twin, frame, first="conditional", equation="epl", direct=None, **options):
    panel = read(case, frame)
    result = ddc.estimate(
        case.model, panel, equation=equation, initial_state=first, **EXACT, **options
    )
    point, unpack = unpacking(case, result)
    likelihood = dense.Likelihood(
        twin, frame, unpack, first != "conditional", direct or (lambda t: 0)
    )
    npl = equation != "epl"
    assert_same_fit(
        result,
        likelihood.fit(point, npl, first == "stationary"),
        point,
        ["sandwich", *["hessian"] * (not npl)],
    )
    return result, likelihood


def counted(case, seen="counts", n_units=300, n_periods=8):
    twin = dense.Counts(case.rules)
    return case, twin, SEEN[seen](case.simulate(twin, n_units, n_periods))


@pytest.mark.parametrize("seen", SEEN)
@pytest.mark.parametrize("first", ["conditional", "stationary_ml"])
def test_epl_is_maximum_likelihood(seen, first):
    compare(*counted(entry(), seen), first)


@pytest.mark.parametrize("seen", SEEN)
@pytest.mark.parametrize("equation", ["policy_valuation", "bellman"])
def test_npl_is_the_fixed_point_of_the_pseudo_likelihood(seen, equation):
    compare(*counted(entry(), seen), equation=equation)


@pytest.mark.thorough
@pytest.mark.parametrize("seen", SEEN)
@pytest.mark.parametrize(
    ("first", "equation"),
    [("conditional", "epl"), ("stationary_ml", "epl"), ("stationary", "policy_valuation")],
)
def test_two_types_of_market(seen, first, equation):
    case, twin, frame = counted(two_types(), seen, 400, 12)
    if first == "conditional":
        frame = case.simulate(twin, 400, 12, anywhere=True).pipe(SEEN[seen])
    result, likelihood = compare(case, twin, frame, first, equation)
    joint = np.exp(likelihood.by_type(unpacking(case, result)[0]))
    assert_close(result.posterior, (joint / joint.sum(0)).T, 1e-6)


@pytest.mark.parametrize("seen", SEEN)
def test_weighted_markets_with_gaps(seen):
    warnings.filterwarnings("ignore", "'time' jumps by")
    case, twin, frame = counted(entry(), seen)
    rng = np.random.default_rng(1)
    weight = rng.uniform(0.2, 3, 300)
    weight /= weight.mean()
    frame = frame[(frame.time < 2) | (rng.random(len(frame)) < 0.75)]
    panel = read(case, frame.assign(weight=weight[frame.unit]), weight="weight")
    result = ddc.estimate(case.model, panel, equation="epl", initial_state="stationary_ml", **EXACT)
    point, unpack = unpacking(case, result)
    fit = dense.Likelihood(twin, frame, unpack, stationary=True).fit(point, weight=weight)
    assert_same_fit(result, fit, point, ["sandwich"])


@pytest.mark.parametrize("equation", ["epl", "policy_valuation"])
def test_payoffs_that_read_the_rivals_actions(equation):
    features = ENTRY | {"profit": lambda x, a: a["stay"] * x.size / (1 + a.rivals("stay"))}
    compare(*counted(entry(features=features), "net changes"), equation=equation)


@pytest.mark.parametrize("seen", SEEN)
def test_a_nonlinear_utility_and_normal_shocks(seen):
    def utility(theta, x, a):
        return a["stay"] * (
            x.size / (1 + x.rivals()) ** theta.power - 0.8 - theta.entry * x.entrant
        )

    case = entry(
        features=None,
        utility=utility,
        parameters={"power": 0.5, "entry": 1.0},
        theta=[1.0, 1.0],
        shocks=ddc.shocks.Normal([0, 1.5]),
        twin={"shocks": lambda t: Gauss([0, 1.5])},
    )
    compare(*counted(case, seen))


@pytest.mark.parametrize("equation", ["epl", "policy_valuation"])
def test_a_free_discount_factor(equation):
    case = entry(beta=ddc.Free(0.7), theta=[2.0, 1.2, 1.5, 0.7])
    result, _ = compare(*counted(case, n_units=3000), equation=equation)
    # The checks and the profile read the likelihood's curvature, whatever the equation is.
    errors = local_likelihood(result.fit).errors[:4]
    assert_close(errors / result.standard_errors(), [1.0] * 4, 0.1)


@pytest.mark.thorough
@pytest.mark.parametrize("equation", ["epl", "policy_valuation"])
def test_a_free_transition_of_the_market(equation):
    def chain(theta):
        rows = [[getattr(theta, f"size.p{i}_{j}") for j in range(2)] for i in range(3)]
        return np.array([[*row, 1 - sum(row)] for row in rows])

    case = entry(size=S.Markov("size", ddc.Free(GROWTH), SIZES), twin={"chain": chain})
    case, twin, frame = counted(case)
    unit, size = frame.unit.to_numpy(), frame["size"].to_numpy() - 1
    rows = np.flatnonzero(unit[1:] == unit[:-1])

    def moves(theta):
        return np.bincount(unit[rows], np.log(chain(theta)[size[rows], size[rows + 1]]))

    compare(case, twin, frame, equation=equation, direct=moves)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("first", "equation"),
    [("conditional", "epl"), ("stationary_ml", "epl"), ("conditional", "policy_valuation")],
)
def test_the_ladder_from_the_firms_rows(first, equation):
    case = ladder()
    twin = dense.Slots(case.rules)
    compare(case, twin, case.simulate(twin, 200, 8), first, equation)


@pytest.mark.thorough
def test_a_free_nest_on_the_ladder():
    case = ladder(
        (2, 1),
        own=[quality(2)],
        shocks=ddc.shocks.NestedLogit({"on": ["wait", "invest"]}, ddc.Free(0.6)),
        theta=[4.0, 2.0, 1.5, 0.6, 0.6],
        twin={"shocks": lambda t: Extreme(1.0, [([1, 2], t.dissimilarity)])},
    )
    twin = dense.Slots(case.rules)
    compare(case, twin, case.simulate(twin, 2000, 8))


@pytest.mark.thorough
def test_a_firms_revenue_shares_a_parameter_with_its_profit():
    def mean(theta, x):
        return theta.profit * x.size * x.q / (1 + x.q + x.rivals(lambda r: r.q))

    def revenue(theta, x, a):
        return torch.distributions.Normal(mean(theta, x), theta.sd)

    case = ladder(
        (2, 1),
        LADDER,
        [2.0, 1.4, 1.5, 0.6, 0.5],
        parameters={"sd": 1.0},
        outcomes={"revenue": revenue},
    )
    twin = dense.Slots(case.rules)
    frame = case.simulate(twin, 200, 8)

    def means(theta):
        return twin.table(lambda x, a: mean(theta, x))[frame.chooser, 0]

    drawn = np.random.default_rng(1).normal(means(*case.thetas()), 0.5)
    frame["revenue"] = np.where(frame.entrant, np.nan, drawn)

    def density(theta):
        return np.bincount(
            frame.unit, np.nan_to_num(norm.logpdf(frame.revenue, means(theta), theta.sd))
        )

    compare(case, twin, frame, direct=density)


@pytest.mark.parametrize("seen", SEEN)
@pytest.mark.parametrize("first", ["conditional", "stationary_ml"])
@pytest.mark.parametrize("build", [entry, pytest.param(two_types, marks=pytest.mark.thorough)])
def test_the_module_has_the_likelihood_and_its_derivatives(build, first, seen):
    case, twin, frame = counted(build(), seen, 40, 5)
    model, panel = case.model.unconstrained(), read(case, frame)
    theta, shares = model.theta.detach(), model.pi.detach().numpy()

    def unpack(point):
        return case.thetas(point.reshape(theta.shape)), shares

    def units(theta):
        options = {"initial_state": first, "by_unit": True}
        return func.functional_call(model, {"theta": theta}, (panel,), options)

    def scores(point):
        return dense.slopes(likelihood.by_unit, point, steps)

    likelihood = dense.Likelihood(twin, frame, unpack, first != "conditional")
    point, steps = theta.numpy().ravel(), 1e-4 * np.eye(theta.numel())
    assert_close(units(theta), likelihood.by_unit(point), 1e-8)
    assert_close(func.jacfwd(units)(theta).flatten(1), scores(point), 1e-5)
    assert_close(func.grad(lambda t: units(t).mean())(theta).flatten(), scores(point).mean(0), 1e-5)
    hessian = func.hessian(lambda t: units(t).mean())(theta).reshape(len(point), -1)
    assert_close(hessian, dense.slopes(lambda p: scores(p).mean(0), point, steps), 1e-4)
