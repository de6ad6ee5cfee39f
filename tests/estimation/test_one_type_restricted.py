"""Fixed values and bounds that hold for one type alone."""

import pickle
from functools import cache

import dense
import numpy as np
import pytest
import torch
from cases import assert_close
from scipy.special import expit, logit, logsumexp

import ddc_torch as ddc
from ddc_torch.errors import ModelError, OptionError
from ddc_torch.inference.resampling.label_matching import match_restricted
from ddc_torch.results.reports.table import criteria

S, Free = ddc.states, ddc.Free
pytestmark = pytest.mark.filterwarnings("error::ddc_torch.errors.DDCWarning")

Z = np.array([-1.0, 0.0, 1.5])
MOVES = np.array([[0.7, 0.2, 0.1], [0.2, 0.6, 0.2], [0.1, 0.3, 0.6]])
FEATURES = {
    "profit": lambda x, a: a["active"] * x.z,
    "entry": lambda x, a: -a["active"] * (1 - x.lag),
}
CONDITIONAL = {"initial_state": "conditional"}


def firms(beta=0.9, moves=MOVES, **options):
    states = [S.LaggedAction("lag"), S.Markov("z", moves, Z)]
    return ddc.Model(states, ["out", "active"], FEATURES, beta=beta, **options)


def myopic():
    """The myopic type is the smaller one, and comes first."""
    theta = [[1.0, 2.5, 0.0], [1.0, 1.0, 0.9]]
    fixed = {"beta[1]": 0, "beta[2]": 0.9}
    return firms(Free(0.5), theta=theta, pi=[0.35, 0.65], fixed=fixed, shared=["profit"])


def drawn(model, n_units=500, seed=0):
    return ddc.simulate(model, n_units, 20, start=np.arange(n_units) % model.n_states, seed=seed)


@cache
def myopic_fit():
    return ddc.estimate(myopic(), drawn(myopic()), tol=1e-9, **CONDITIONAL)


def dense_loglik(theta, share, panel):
    """Each row of θ has the profit, the cost of entry and β."""
    lag, z = np.repeat([0, 1], 3), np.tile(Z, 2)
    transitions = np.stack([np.kron(np.eye(2)[[a, a]], MOVES) for a in range(2)])
    by_type = []
    for (profit, entry, beta), prior in zip(theta, (share, 1 - share), strict=True):
        utility = np.stack([0 * z, profit * z - entry * (1 - lag)], 1)
        ccp = dense.solve(utility, transitions, beta)[1][panel.state, panel.action[:, 0]]
        by_type.append(np.log(max(prior, 1e-300)) + np.bincount(panel.unit, np.log(ccp)))
    return logsumexp(by_type, axis=0).sum()


def test_the_estimate_and_its_errors_are_the_dense_likelihoods():
    result = myopic_fit()

    def loglik(x):
        return dense_loglik([[x[0], x[1], 0], [x[0], x[2], 0.9]], x[3], result.panel)

    best = dense.maximum(loglik, [1, 2.5, 1, 0.35])
    assert result.covariance_labels == ("profit", "entry[1]", "entry[2]", "pi[1]")
    assert_close(result.theta, [[*best[:2], 0], [best[0], best[2], 0.9]], 1e-6)
    assert_close(result.pi[0], best[3], 1e-6)
    assert_close(result.standard_errors("hessian"), dense.hessian_errors(loglik, best), 1e-5)
    assert_close(result.model(result.panel, **CONDITIONAL), loglik(best), 1e-7)


def test_a_free_discount_factor_beside_a_myopic_type():
    model = myopic().unconstrained().constrain(fixed={"beta[1]": 0}, shared=["profit"])
    panel = drawn(model, 3000)
    result = ddc.estimate(model, panel, tol=1e-9, **CONDITIONAL)

    def loglik(x):
        return dense_loglik([[x[0], x[1], 0], [x[0], x[2], expit(x[3])]], expit(x[4]), panel)

    best = dense.maximum(loglik, [1, 2.5, 1, logit(0.9), -0.6])
    assert_close(result.theta, [[*best[:2], 0], [best[0], best[2], expit(best[3])]], 1e-6)


def test_a_bound_holds_its_own_type_alone():
    truth = firms(theta=[[1.0, 3.0], [0.5, 0.5]], pi=[0.3, 0.7])
    panel = drawn(truth)
    model = truth.constrain(bounds={"entry[2]": (None, 0.2)})
    result = ddc.estimate(model, panel, tol=1e-9, **CONDITIONAL)
    best = dense.maximum(
        lambda x: dense_loglik([[x[0], x[1], 0.9], [x[2], 0.2, 0.9]], x[3], panel), [1, 3, 0.5, 0.3]
    )
    assert_close(result.theta, [[*best[:2]], [best[2], 0.2]], 1e-6)
    assert result.to_frame().note.to_dict()["entry[2]"] == "at a bound"
    assert result.profile("entry[2]").frame.index.max() == 0.2


@pytest.mark.parametrize("stayer", [0, 1])
@pytest.mark.parametrize("options", [{}, {"n_starts": 1}, {"init": "random"}, {"m_step": "em"}])
def test_the_search_gives_the_stayers_their_declared_place(stayer, options):
    theta, pi = np.roll([[1.0, 30.0], [1.0, 0.5]], stayer, 0), np.roll([0.3, 0.7], stayer)
    model = firms(theta=theta, pi=pi, fixed={f"entry[{stayer + 1}]": 30}, shared=["profit"])
    result = ddc.estimate(model, drawn(model), **options, **CONDITIONAL)
    assert result.converged and result.theta[stayer, 1] == 30
    assert_close(result.theta, theta, 0.15)
    assert_close(result.pi, pi, 0.06)


@pytest.mark.parametrize("options", [{"init": "sieve"}, {"init": "frequency"}, {"steps": 3}])
@pytest.mark.parametrize("seed", [0, 3, 4])
def test_starts_from_choice_probabilities_try_each_assignment(options, seed):
    result = ddc.estimate(myopic(), myopic_fit().panel, seed=seed, **options, **CONDITIONAL)
    assert_close(result.theta, myopic_fit().theta, 0.02)


def test_types_with_the_same_restrictions_go_by_falling_share():
    theta = [[2.0, 0.0], [0.0, 1.0], [-1.5, 1.0]]
    model = firms(theta=theta, pi=[0.15, 0.6, 0.25], fixed={"profit[2]": 0})
    result = ddc.estimate(model, drawn(model, 1500), init=model, **CONDITIONAL)
    assert_close(result.pi, [0.25, 0.6, 0.15], 0.05)
    assert result.theta[1, 0] == 0 and result.history["profit[1]"].iloc[-1] < 0


def test_reports_count_no_fixed_entry():
    result = myopic_fit()
    table = result.to_frame()
    assert table.note[["beta[1]", "beta[2]"]].tolist() == ["fixed"] * 2
    assert table.std_error.isna().sum() == 2
    assert criteria(result)["parameters"] == 4
    assert result.summary().count("fixed") >= 2 and "0.900" in ddc.latex_table(result)
    draws = result.draws(20).theta
    assert (draws[..., 2] == result.theta[:, 2]).all() and (draws[..., :2].std(0) > 0).all()
    test = result.wald(lambda theta, pi: theta[0, 1] - 2.5)
    assert test.statistic == pytest.approx(
        ((table.estimate["entry[1]"] - 2.5) / table.std_error["entry[1]"]) ** 2
    )
    with pytest.raises(OptionError, match="is fixed"):
        result.profile("beta[1]")


def test_the_profile_of_the_last_share_keeps_each_types_restriction():
    result = myopic_fit()
    found = result.profile("pi[2]", values=[0.6]).frame.loglik[0.6]

    def loglik(x):
        return dense_loglik([[x[0], x[1], 0], [x[0], x[2], 0.9]], 0.4, result.panel)

    assert found == pytest.approx(loglik(dense.maximum(loglik, [1, 2.5, 1])), abs=1e-4)


@pytest.mark.parametrize("transitions", [None, lambda panel: myopic()])
def test_bootstrap_draws_keep_their_types(transitions):
    draws = ddc.bootstrap(myopic_fit(), 4, transitions=transitions)
    assert (draws.theta[..., 2] == myopic_fit().theta[:, 2]).all()
    assert_close(draws.theta, myopic_fit().theta.expand(4, -1, -1), 0.6)


def test_matching_never_breaks_a_restriction():
    model, rows = myopic(), torch.eye(2, dtype=torch.float64)
    assert match_restricted(rows, rows.flip(0), model.theta, model.constraints).tolist() == [0, 1]


def test_a_counterfactuals_error_is_that_of_the_free_parameters():
    result, subsidy = myopic_fit(), {"utility": lambda x, a: 0.5 * a["active"]}

    def effect(x):
        model = result.model.with_parameters([[*x[:2], 0], [x[0], x[2], 0.9]], [x[3], 1 - x[3]])
        return ddc.counterfactual(model, **subsidy).long_run.change["active"]

    point = np.array([*result.theta[0, :2], result.theta[1, 1], result.pi[0]])
    slopes = np.array([effect(point + h) - effect(point - h) for h in 1e-4 * np.eye(4)]) / 2e-4
    found = ddc.counterfactual(result, **subsidy).long_run.se["active"]
    assert found == pytest.approx(np.sqrt(slopes @ result.covariance().numpy() @ slopes), rel=1e-4)


def test_one_types_probability_may_be_fixed():
    moves = np.array([[0.6, 0.3, 0.1], [0.2, 0.6, 0.2], [0.1, 0.3, 0.6]])
    model = firms(moves=Free(moves), theta=[[1.0, 3.0], [-1.0, 0.5]], pi=[0.4, 0.6])
    model = model.constrain(fixed={"z.p0_2[1]": 0})
    assert_close(model.theta[:, 2:5], [[2 / 3, 1 / 3, 0], [*moves[0]]], 1e-9)
    result = ddc.estimate(model, drawn(model), tol=1e-9, **CONDITIONAL)
    assert_close(result.theta[:, 2:], model.theta[:, 2:], 0.06)
    assert result.theta[0, 4] == 0 and len(result.covariance_labels) == 2 * 8 - 1 + 1
    fitted = result.model
    (score,) = torch.autograd.grad(fitted(result.panel, **CONDITIONAL), fitted.theta)
    assert_close(score, torch.zeros_like(score), 1e-4)


def test_saving_and_copies_keep_the_restrictions(tmp_path):
    result = myopic_fit()
    result.save(tmp_path / "fit")
    loaded = ddc.load(tmp_path / "fit", myopic().unconstrained())
    assert loaded.model.constraints == result.model.constraints
    assert loaded.to_frame().equals(result.to_frame())
    for model in (myopic().with_states(S.Markov("z", Free(MOVES), Z)), myopic().with_parameters()):
        assert model.constraints.labelled_fixed == {"beta[1]": 0, "beta[2]": 0.9}
    assert pickle.loads(pickle.dumps(loaded.model.constraints)) == myopic().constraints


def test_a_test_of_the_number_of_types_needs_nested_types():
    more = myopic_fit()

    def one_type(beta):
        model = firms(Free(0.5), fixed={"beta": beta}, shared=["profit"])
        return ddc.estimate(model, more.panel, **CONDITIONAL)

    test = ddc.likelihood_ratio_test(fewer := one_type(0.9), more, n_draws=2, n_starts=1)
    assert test.statistic == pytest.approx(2 * (more.loglik - fewer.loglik))
    assert test.p_value == 1 / 3
    with pytest.raises(OptionError, match="differ in constraints"):
        ddc.likelihood_ratio_test(one_type(0.5), more)
    with pytest.raises(OptionError, match=r"'beta\[1\]' restricts one.*unconstrained"):
        ddc.select_types(myopic(), more.panel, 2)


@pytest.mark.thorough
@pytest.mark.parametrize("trainer", ["em", "gradient"])
def test_the_command(trainer, command):
    options = ["model=entry_exit", "model.n_types=2", "data.n_units=300", f"trainer={trainer}"]
    saved = command.result(*options, "model.fixed={EC0[1]:1.0}", "model.bounds={FC0[2]:[-2,0]}")
    assert saved["converged"] and saved["theta"][0][5] == 1 != saved["theta"][1][5]
    # The panel is simulated at the bound, as the design's -3.5 lies beyond it.
    assert saved["truth"]["theta"][1][3] == -2 <= saved["theta"][1][3] < -1.8


@pytest.mark.parametrize(
    ("message", "options"),
    [
        (r"'entry\[3\]' restricts one type.*types 1 to 2", {"fixed": {"entry[3]": 0}}),
        (r"'entry\[0\]' restricts one type.*types 1 to 2", {"bounds": {"entry[0]": (0, 1)}}),
        ("has one type.*name 'entry'", {"fixed": {"entry[1]": 0}, "n_types": 1}),
        ("shared by all types", {"fixed": {"entry[1]": 0}, "shared": ["entry"]}),
        ("fixed for all types", {"fixed": {"entry[1]": 0, "entry": 1}}),
        ("In type 2: 'beta' is fixed at 1.5, outside", {"fixed": {"beta[2]": 1.5}}),
        ("In type 1.*Drop one", {"fixed": {"entry[1]": 2}, "bounds": {"entry[1]": (0, 1)}}),
        ("overlap", {"bounds": {"entry": (0, 1), "entry[1]": (2, 3)}}),
        ("sums to 1 with 'z.p0_1'", {"fixed": {"z.p0_0[1]": 0.5}, "shared": ["z.p0_1"]}),
        ("In type 1.*cannot sum to 1", {"fixed": {"z.p0_0[1]": 0.8, "z.p0_1[1]": 0.8}}),
        ("'entry'", {"fixed": {"entyr[1]": 0}}),
    ],
)
def test_what_cannot_hold_is_refused(message, options):
    with pytest.raises(ModelError, match=message):
        firms(Free(0.5), Free(MOVES), **{"n_types": 2} | options)


def test_a_copy_cannot_lose_a_restricted_type():
    with pytest.raises(ModelError, match="has one type"):
        myopic().with_parameters(n_types=1)
    with pytest.raises(ModelError, match="types 1 to 2"):
        myopic().constrain(fixed={"entry[3]": 0})
