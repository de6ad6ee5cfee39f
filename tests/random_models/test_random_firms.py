"""Random industries of anonymous firms: each number is a dense twin's, or a message says not.

To see what a range of seeds meets: python tests/random_models/test_random_firms.py FIRST LAST
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pytest

sys.path.append(str(Path(__file__).parents[1]))

import dense_firms as dense
import industries
from cases import assert_close
from dense_shocks import Extreme, Gauss
from industries import COSTS, SIZES, beside, declare, net, read, unpacking

import ddc_torch as ddc

S = ddc.states
SLACK = 10.0
"""The log-likelihood by which an estimate may lie below the truth, as NPL's is no maximum."""
OWN = [
    industries.quality,
    industries.stock,
    industries.counter,
    industries.rule,
    industries.chain,
    lambda: industries.chain("size"),
    lambda: industries.chain("entrant"),
]


def random_industry(rng):
    """Firms that are all alike or on a ladder, from a monopoly to a market that is often full."""
    climbing = rng.random() < 0.45
    most = int(rng.choice([1, 2, 2, 3] if climbing else [1, 2, 3, 5, 9, 16]))
    firms = (most, int(rng.integers(min(most, 4)) + 1))
    actions = ["leave", "wait", "invest"] if climbing else ["leave", "stay"]
    own = [OWN[rng.integers(len(OWN))]()] if climbing else []
    if climbing:
        firms += ({"q": own[0][1]["q"].values[rng.integers(3)]},)

    def profit(x, a):
        mine, theirs = (1 + x.q, x.rivals(lambda r: 1 + r.q)) if climbing else (1, x.rivals())
        return (1 - a["leave"]) * (1 - x.entrant) * x.size * mine / (mine + theirs)

    beta, worth = float(rng.choice([0, 0.5, 0.9, 0.97])), rng.uniform(0.3, 2) * most**0.5
    features = {"profit": profit, **COSTS}
    theta = [worth, 0.5 + 2 * worth / most * rng.uniform(0.7, 1.6), rng.uniform(0, 4)]
    if climbing:
        features["invest"] = lambda x, a: -a["invest"]
        theta.append(rng.uniform(-0.5, 2))
    if most > 1 and rng.random() < 0.4:
        features["crowd"] = lambda x, a: -a[actions[-1]] * a.rivals(actions[-1]) ** 0.5
        theta.append(rng.uniform(-0.3, 1))
    persistence = rng.choice([0, 0.7, 0.98])
    growth = persistence * np.eye(3) + (1 - persistence) * rng.dirichlet([2] * 3, 3)
    options = {"beta": beta, "size": S.Markov("size", growth, SIZES)}
    twin = {"chain": lambda t: growth}
    if rng.random() < 0.25:
        options["available"] = lambda x, a: a[actions[-1]] * x.entrant * x.rivals() < x.size
    if rng.random() < 0.3 and climbing:
        options["shocks"] = ddc.shocks.NestedLogit({"on": actions[1:]}, 0.6)
        twin["shocks"] = lambda t: Extreme(1.0, [([1, 2], 0.6)])
    elif rng.random() < 0.25 and not climbing:
        options["shocks"] = ddc.shocks.Normal([1.0, 1.5])
        twin["shocks"] = lambda t: Gauss([1.0, 1.5])
    if most > 1 and rng.random() < 0.25:
        other = [theta[0], theta[1] + rng.uniform(0.7, 1.5), *theta[2:]]
        theta, shared = [theta, other], [name for name in features if name != "fixed"]
        options |= {"pi": [0.6, 0.4], "shared": shared}
    case = declare(firms, actions, features, theta, own, twin, **options)
    return case, (dense.Slots if climbing else dense.Counts)(case.rules)


def checked_plays(case, twin, solution):
    """The twin's equilibrium of each type, begun at the solution, from which it must not move."""
    frame, plays = solution.to_frame(), []
    for number, theta in enumerate(case.thetas(solution.model.theta.detach()), 1):
        rows, _ = beside(twin, frame.loc[number] if case.model.n_types > 1 else frame)
        ccp, value = rows[case.rules.actions].to_numpy(copy=True), rows["value"].to_numpy(copy=True)
        plays.append(twin.solve(theta, twin.values(theta, 0 * ccp, ccp, value)))
        assert_close(ccp, plays[-1].ccp, 1e-6)
        assert_close(value, plays[-1].value, 1e-5)
    return plays


def likelihood_at(plays, *arguments):
    likelihood = dense.Likelihood(*arguments)
    likelihood.plays = {tuple(vars(play.theta).values()): play for play in plays}
    return likelihood


def checked_subsidy(case, twin, solution, plays, rng):
    def subsidy(theta, x, a):
        return 0.3 * x.entrant * (1 - a["leave"])

    during, holds = [(None, [1]), (range(1, 3), [0, 1, 1, 0])][rng.integers(2)]
    outcome = ddc.counterfactual(solution, utility=subsidy, during=during, n_periods=5)
    new, after, gain = type(twin)(case.rules.paying(subsidy)), 0, 0
    for before, share in zip(plays, case.model.pi.tolist(), strict=True):
        first, changed = twin.ergodic(before), new.solve(before.theta, before.values)
        path, value = dense.course(twin, new, before, changed, holds, first, 5, {})
        after, gain = (
            after + share * path,
            gain + share * (value - first @ twin.total(before.value)),
        )
    if all("holds back the effects" in message for message in outcome.warnings):
        found = outcome.path["after"].unstack(0)[list(after)]
        assert_close(found.to_numpy(copy=True), after.to_numpy(copy=True), 1e-6)
        assert_close(outcome.welfare.loc["all", "change"], gain, 1e-5)


def outcome(seed):
    """What the case came to, in a word. A wrong number without a warning fails an assertion."""
    rng = np.random.default_rng([seed, 11])
    case, twin = random_industry(rng)
    model, shares = case.model, case.model.pi.detach().numpy()
    first = str(rng.choice(["conditional", "stationary", "stationary_ml"]))
    equation = "epl" if first == "stationary_ml" else str(rng.choice(["auto", "epl"]))
    periods = int(rng.choice([2, 5, 20] if model.n_types == 1 else [10, 20]))
    n_units = int(rng.choice([1500, 6000])) // periods
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ddc.errors.DDCWarning)
        try:
            solution = ddc.solve(model)
            plays = checked_plays(case, twin, solution)
            checked_subsidy(case, twin, solution, plays, rng)
            frame = dense.simulate(
                twin, plays, shares, n_units, periods, seed, first == "conditional"
            )
            if not case.rules.own and rng.random() < 0.5:
                frame = net(frame)
            options = {"equation": equation, "initial_state": first, "tol": 1e-8}
            result = ddc.estimate(model, read(case, frame), progress=False, **options)
            covariance = result.covariance().numpy() if result.converged else None
        except ddc.DDCError as error:
            return f"refused: {type(error).__name__}: {str(error)[:90]}"
    stationary = result.initial_state != "conditional"
    truth = likelihood_at(plays, twin, frame, lambda _: (case.thetas(), shares), stationary)
    gain = result.loglik - truth.by_unit(None).sum()
    if result.warnings:
        return f"warned, {gain:+.1f}: {result.warnings[0][:110]}"
    assert gain > -SLACK, f"{gain:.1f} below the truth"
    point, unpack = unpacking(case, result)
    found = likelihood_at(
        checked_plays(case, twin, result.solution), twin, frame, unpack, stationary
    )
    fit = found.fit(
        point, result.method.equation.name != "epl", result.initial_state == "stationary"
    )
    errors = np.sqrt(fit.sandwich.diagonal())
    assert_close(result.loglik, fit.loglik, 1e-3)
    assert_close(point / errors, fit.point / errors, 1e-3)
    assert_close(np.sqrt(covariance.diagonal()) / errors, errors**0, 5e-3)
    return "right"


@pytest.mark.parametrize("seed", [0, 3, 12, pytest.param(1, marks=pytest.mark.thorough)])
def test_a_quick_slice(seed):
    """None of these has an excuse."""
    assert outcome(seed) == "right"


@pytest.mark.slow
@pytest.mark.parametrize("first", [0, 50])
def test_the_long_slice(first):
    """Most must be checked to the end, or messages would hide everything."""
    assert sum(outcome(seed) == "right" for seed in range(first, first + 50)) >= 42


if __name__ == "__main__":
    for seed in range(int(sys.argv[1]), int(sys.argv[2])):
        try:
            print(seed, outcome(seed), flush=True)
        except Exception as error:
            print(
                seed, "WRONG", type(error).__name__, " ".join(str(error).split())[:260], flush=True
            )
