"""An estimated β, and estimated transitions."""

import copy
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import scipy.stats
import torch
from cases import assert_close, buses, owners, random_arrays
from torch.autograd.functional import hessian, jacobian

import ddc_torch as ddc
from ddc_torch.equations import Bellman, Equation
from ddc_torch.errors import DDCWarning, ModelError, OptionError, PanelError
from ddc_torch.operators import Kronecker
from ddc_torch.parts.parameters.table_derivatives import Automatic

S, Free = ddc.states, ddc.Free
pytestmark = pytest.mark.filterwarnings("error::ddc_torch.errors.DDCWarning")


def small(*states, **options):
    features = {"c": lambda x, a: a["1"] * (1 + x.z)}
    return ddc.Model(list(states), 2, features, **{"beta": 0.9} | options)


@pytest.fixture(scope="module")
def panel():
    return ddc.simulate(owners(outcomes=False), 800, 12)


def test_rusts_buses_match_a_dense_full_likelihood(data_dir):
    panel = buses(data_dir)[1]
    model = ddc.models.BusEngine(increments=Free([0.3, 0.4, 0.3]))
    result = ddc.estimate(model, panel, initial_state="conditional", tol=1e-9)
    x, a, moved = panel.state, panel.action[:, 0], panel.unit.diff() == 0
    miles, eye = torch.arange(90), torch.eye(90, dtype=torch.float64)

    def loglik(at):
        keep = sum(
            p * eye[(miles + k).clamp(max=89)] for k, p in enumerate([*at[2:], 1 - at[2:].sum()])
        )
        moves = torch.stack([keep, keep[[0] * 90]])
        flow, values = torch.stack([-0.001 * at[1] * miles.double(), -at[0].expand(90)]), 0 * eye[0]
        for _ in range(12):
            choice = flow + 0.9999 * moves @ values
            chain = (choice.softmax(0)[..., None] * moves).sum(0)
            values = values + torch.linalg.solve(eye - 0.9999 * chain, choice.logsumexp(0) - values)
        chances = moves[a[:-1], x[:-1], x[1:]][moved]
        return (flow + 0.9999 * moves @ values).log_softmax(0)[a, x].sum() + chances.log().sum()

    found = result.theta[0, :4]
    inverse = torch.linalg.inv(-hessian(loglik, found))
    assert result.covariance_labels == ("RC", "theta11", "mileage.p0", "mileage.p1")
    assert result.loglik == pytest.approx(float(loglik(found)), abs=1e-6)
    assert_close(inverse @ jacobian(loglik, found), [0] * 4, 1e-7)
    assert_close(result.standard_errors("hessian"), inverse.diagonal().sqrt(), 1e-6)


def test_a_weak_beta_is_named(data_dir):
    panel = buses(data_dir)[1]
    with pytest.warns(DDCWarning, match="beta is weakly identified"):
        result = ddc.estimate(ddc.models.BusEngine(Free(0.9)), panel, initial_state="conditional")
    assert result.profile("beta").interval == (0, 0.9999)


@pytest.mark.parametrize(
    "options",
    [
        {"equation": "bellman"},
        {"equation": "bellman", "solver": "sa"},
        {"equation": "euler"},
        {"equation": "epl"},
        {"solver": "gmres", "q": 3},
        {"solver": "sa", "q": 10},
        {"init": "frequency"},
        {"init": "sieve"},
        {"init": "random", "n_starts": 2},
        {"init": {"price": 1.0, "wear_cost": 0.2}},
    ],
    ids=str,
)
@pytest.mark.thorough
def test_every_method_gives_one_estimate(panel, options):
    model = owners(outcomes=False)
    found, usual = (ddc.estimate(model, panel, tol=1e-9, **each) for each in (options, {}))
    assert_close(found.theta, usual.theta, 1e-7)
    assert_close(found.standard_errors(), usual.standard_errors(), 1e-6)


def test_an_equation_without_the_slopes_is_refused(panel):
    class Own(Equation):
        name, system = "own", Bellman.system

    with pytest.raises(OptionError, match="no slopes in β, a transition or the shocks"):
        ddc.estimate(owners(outcomes=False), panel, equation=Own())


def test_euler_is_refused_where_only_the_start_has_finite_dependence():
    model = small(S.Controlled("z", Free([[[0.7, 0.3], [0.4, 0.6]]] * 2)))
    with pytest.raises(OptionError, match="no finite dependence"):
        ddc.estimate(model, ddc.simulate(model, 20, 3), equation="euler")


def test_fixed_at_the_start_it_is_the_known_model_with_its_moves(panel):
    free = owners(outcomes=False).constrain(fixed={"beta": 0.8, "wear.p0": 0.5, "wear.p1": 0.4})
    states = [S.Counter("wear", 5, "replace", [0.5, 0.4, 0.1]), *free.declaration.states[1:]]
    known = ddc.Model(states, free.actions, free.declaration.features, beta=0.8)
    found, expected = (ddc.estimate(model, panel, tol=1e-9) for model in (free, known))
    assert_close(found.theta[:, :2], expected.theta, 1e-8)
    assert_close(found.covariance(), expected.covariance(), 1e-8)
    assert found.to_frame().note.tolist()[2:] == ["fixed"] * 4


def test_moves_that_choices_ignore_get_their_frequencies():
    """A gap is no move, a move never seen ends at its bound, and a zero stays zero."""
    paths = [[0, 0, 1, 1, 0, 1], [1, 0, 0, 0, 2, 0], [0, 1, None, 0, 2, 0]]
    rows = [(k, t, z, (k + t) % 2) for k, path in enumerate(paths) for t, z in enumerate(path)]
    frame = pd.DataFrame(rows, columns=["unit", "time", "z", "a"]).dropna()
    model = small(S.Markov("z", Free([[0.4, 0.3, 0.3], [0.4, 0.3, 0.3], [1, 0, 0]])))
    with pytest.warns(ddc.DataWarning):
        panel = ddc.Panel.from_frame(frame, unit="unit", time="time", action="a", model=model)
    result = ddc.estimate(model, panel, initial_state="conditional", tol=1e-9)
    assert_close(result.theta[0, 1:], [3 / 8, 3 / 8, 2 / 8, 2 / 3, 1 / 3, 0], 1e-8)
    table = result.to_frame("hessian")
    assert table.note["z.p1_2"] == "at a bound"
    assert table.std_error["z.p0_2"] == pytest.approx((2 * 6 / 8**3) ** 0.5, abs=1e-7)
    assert table.std_error["z.p1_1"] == pytest.approx((2 / 27) ** 0.5, abs=1e-6)


def test_an_autoregression_that_outgrows_its_grid_draws_a_warning():
    grid = np.linspace(-1.5, 1.5, 5)
    panel = ddc.simulate(small(S.AR1("z", 0.9, 1.0, grid=grid), theta=[0.5]), 300, 6)

    def fit(sigma, **options):
        model = small(S.AR1("z", Free(0.0), Free(sigma), **options))
        return ddc.estimate(model, panel, initial_state="conditional")

    with pytest.warns(DDCWarning, match="outgrown its grid") as caught:
        rho, sigma = fit(0.5).theta[0, 1:].tolist()
    beyond = 2 * scipy.stats.norm.sf(1.875, scale=sigma / (1 - rho**2) ** 0.5)
    assert f"{beyond:.0%} of the long run of 'z'" in str(caught[0].message)
    assert not fit(0.5, grid=grid).warnings


def test_an_autoregression_within_its_grid_draws_none():
    model = small(S.AR1("z", Free(0.5), Free(1.0)))
    panel = ddc.simulate(model.with_parameters([[0.5, 0.8, 1.0]]), 300, 6)
    assert not ddc.estimate(model, panel, initial_state="conditional").warnings


def test_a_row_that_is_never_left_costs_the_others_nothing():
    truth = small(S.Markov("z", [[0.6, 0.4, 0], [0.3, 0.7, 0], [1, 0, 0]]), theta=[0.5])
    panel, model = ddc.simulate(truth, 200, 5), small(S.Markov("z", Free(np.full((3, 3), 1 / 3))))
    with pytest.warns(DDCWarning) as caught:
        table = ddc.estimate(model, panel, initial_state="conditional").to_frame()
    assert any("No observed move bears on 'z.p2_0'" in str(each.message) for each in caught)
    assert table.std_error.notna().tolist() == [True] + [True, True, False] * 2 + [False] * 3


def test_transitions_that_the_search_could_not_use_are_refused(panel):
    model = owners(outcomes=False)
    with pytest.raises(PanelError, match="probability zero"):
        ddc.estimate(model.constrain(fixed={"wear.p2": 0}), panel)
    rigid = model.with_states(S.Counter("wear", 5, "replace", lambda t: [0.4 + t.price, 0.4, 0.2]))
    with pytest.raises(ModelError, match="no longer sum to 1 once 'price' moves"):
        ddc.estimate(rigid, panel)


def test_beta_follows_its_ridge_with_a_terminal_action():
    """The scrap value rises as 1 / (1 − β), and the news identifies β."""
    features = {"z": lambda x, a: a["stay"] * (x.z + 1), "scrap": lambda x, a: a["exit"]}
    z = S.Markov("z", [[[0.9, 0.1]] * 2, [[0.1, 0.9]] * 2], [0.0, 1.0], given=["news"])
    options = {"beta": Free(0.3), "terminal": ["exit"], "theta": [1.0, 14.0, 0.9]}
    model = ddc.Model(
        [z, S.Markov("news", [[0.5, 0.5]] * 2)], ["stay", "exit"], features, **options
    )
    panel = ddc.simulate(model, 20_000, 10, first_states=3)
    found, near = (ddc.estimate(model, panel, init=init) for init in ("auto", model))
    assert found.iterations < 15 and found.loglik == pytest.approx(near.loglik, abs=1e-6)


def test_an_impossible_move_is_refused_or_left_out():
    model = small(S.Markov("z", Free([[0.5, 0.5, 0], [0.3, 0.3, 0.4], [0.5, 0, 0.5]])))
    frame = ddc.simulate(model, 50, 6).to_frame(model).drop(columns="state", errors="ignore")
    frame.loc[[0, 1], "z"] = [0, 2]
    roles = {"unit": "unit", "time": "time", "action": "action", "model": model}
    with pytest.warns(ddc.DataWarning, match="impossible"):
        panel = ddc.Panel.from_frame(frame, **roles)
    with pytest.raises(PanelError, match=r"probability zero in row 1 .*jumps=\['z'\]"):
        ddc.estimate(model, panel)
    assert ddc.estimate(model, ddc.Panel.from_frame(frame, **roles, jumps=["z"])).converged


@pytest.mark.parametrize("free", [(1, 0, 0), (1, 1, 1), (0, 1, 1)])
def test_tauchens_closed_form_derivatives(free):
    given = [Free(v) if own else v for v, own in zip((0.6, 0.8, 0.3), free, strict=True)]
    law = S.AR1("z", *given, n=6).operator.law
    own = torch.tensor([[*law.columns.starts.values()]], dtype=torch.float64)
    assert_close(law(own).view(6, 6), S.AR1("z", 0.6, 0.8, 0.3, n=6).operator.to_dense(), 1e-14)
    own, weights = torch.cat([own, 1.2 * own]), torch.arange(72.0).double().view(2, 36).sin()
    closed, automatic = law.derivatives(own), Automatic(law, own)
    assert_close(closed.slopes(), automatic.slopes(), 1e-12)
    assert_close(closed.hessian(weights), automatic.hessian(weights), 1e-12)


def test_rouwenhorsts_matrix_follows_rho():
    law = S.AR1("z", Free(0.2), n=6, method="rouwenhorst").operator.law
    expected = S.AR1("z", 0.9, n=6, method="rouwenhorst").operator.to_dense()
    assert_close(law(torch.tensor([[0.9]], dtype=torch.float64)).view(6, 6), expected, 1e-14)


def test_a_derivative_keeps_its_kronecker_form():
    model = ddc.models.EntryExit(rho=Free(0.6), n_types=1)
    motion, values = model.motion(model.theta.detach()), torch.arange(15552.0).double().sin()
    for column, tangent in motion.tangents.items():
        assert isinstance(tangent.operator, Kronecker)
        assert max(tensor.numel() for tensor in tangent.operator.buffers()) <= 40**2
        step = 1e-6 * torch.eye(12, dtype=torch.float64)[column]
        up, down = (
            model.motion(model.theta.detach() + s).dynamics.operator(values) for s in (step, -step)
        )
        assert_close(tangent.operator(values), (up - down) / 2e-6, 1e-8)


def test_each_type_moves_by_its_own_transition():
    model = small(
        S.Markov("z", Free([[0.5, 0.5]] * 2)),
        theta=[[0, 0.9, 0.1, 0.5, 0.5], [0, 0.2, 0.8, 0.5, 0.5]],
    )
    panel = ddc.simulate(model, 20_000, 2, first_states=0)
    rises = [panel.state[1::2][panel.true_types == k].double().mean() for k in range(2)]
    assert_close(torch.stack(rises), [0.1, 0.8], 0.015)


def test_parameters_come_and_go_with_their_variables():
    known = ddc.models.BusEngine(0.9, 20, theta=[3.0, 50.0])
    free = known.with_states(S.Counter("mileage", 20, "replace", Free([0.2, 0.8])))
    assert free.names == ("RC", "theta11", "mileage.p0", "mileage.p1")
    back = free.constrain(fixed={"mileage.p0": 0.3}).with_states(
        S.Counter("mileage", 20, "replace", [0.2, 0.8])
    )
    assert back.names == known.names and not back.constraints.fixed
    assert_close(ddc.solve(free).values, ddc.solve(back).values, 1e-9)
    changes = [{"theta": {"mileage.p0": 0.6, "mileage.p1": 0.4}}]
    changes += [{"states": [S.Counter("mileage", 20, "replace", [0.6, 0.4])]}]
    pd.testing.assert_frame_equal(*(ddc.counterfactual(free, **change).table for change in changes))


def test_arrays_with_a_free_sparse_transition_load_by_themselves(tmp_path):
    features = random_arrays(n_states=3, n_actions=2)[0]
    ring = scipy.sparse.csr_array([[0.5, 0.5, 0], [0, 0.5, 0.5], [0.5, 0, 0.5]])
    model = ddc.LinearModel(features, [Free(ring), np.full((3, 3), 1 / 3)], 0.9, theta=[1.0, -1.0])
    result = ddc.estimate(model, ddc.simulate(model, 200, 10))
    result.save(tmp_path / "fit")
    assert ddc.load(tmp_path / "fit").summary() == result.summary()
    assert len(result.covariance_labels) == 5


@pytest.mark.thorough
def test_copies_pickles_and_transforms():
    stay = lambda t: [[t.c.sigmoid(), 1 - t.c.sigmoid()], [0.5, 0.5]]  # noqa: E731
    model = small(S.Markov("z", stay), beta=lambda t: 0.9 * t.b.sigmoid(), parameters=["b"])
    panel = ddc.simulate(model, 30, 4)
    for other in (copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert other(panel) == model(panel)
    model = owners()
    panel, theta = ddc.simulate(model, 30, 4), model.theta.detach().requires_grad_()

    def loglik(theta):
        return torch.func.functional_call(model, {"theta": theta}, (panel,))

    assert torch.autograd.gradcheck(loglik, theta, atol=1e-5, check_forward_ad=True)
    assert_close(torch.func.hessian(loglik)(theta.detach()), hessian(loglik, theta), 1e-6)
    both = torch.stack([theta, 0.9 * theta]).detach()
    assert_close(torch.func.vmap(loglik)(both), torch.stack([*map(loglik, both)]).detach(), 1e-8)


@pytest.mark.thorough
def test_the_bootstrap_and_the_tests_of_types_estimate_it_all_again():
    model = owners(2).constrain(shared=["price", "wear_cost", "beta", "sigma"])
    panel = replace(ddc.simulate(model, 300, 12), weight=np.arange(300) % 2 + 1)
    selection = ddc.select_types(model, panel, 2, tol=1e-4)
    test = ddc.likelihood_ratio_test(selection.results[1], selection.best, 2, n_starts=1)
    assert selection.n_types == 2 and test.draws.max() < 0.1 * test.statistic
    ratios = ddc.bootstrap(selection.best, 12).standard_errors() / selection.best.standard_errors()
    assert ratios.min() > 0.4 and ratios.max() < 1.8


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: small(S.Markov("z", [[Free(0.5), 0.5]] * 2)), "estimated together"),
        (lambda: small(S.Markov("z", Free(np.eye(2)))), "zeros stay zero"),
        (lambda: small(S.Markov("z", Free([[0.5, 0.6]] * 2))), "sum"),
        (lambda: small(S.Counter("z", 3, "1", Free(0.3))), "as a list"),
        (lambda: small(S.AR1("z", Free(0.5), interpolate=True)), "cannot be interpolated"),
        (lambda: small(S.AR1("z", 0.5, Free(1.0), method="rouwenhorst")), "rho alone"),
        (lambda: small(S.AR1("z", 0.5), beta=Free(1.0)), "must lie in"),
        (lambda: small(S.AR1("z", 0.5), beta=Free([0.5, 0.6])), "one number"),
        (lambda: small(S.AR1("z", 0.5), beta=lambda t: float(t.c)), "plain number"),
        (lambda: small(S.AR1("z", 0.5), beta=Free(0.5), fixed={"beta": 1.5}), "outside"),
        (lambda: owners().constrain(fixed={"wear.p0": 0.7, "wear.p1": 0.7}), "cannot sum to 1"),
        (lambda: owners().with_parameters({"wear.p0": 0.7}), "must sum to 1"),
        (lambda: setattr(owners(), "beta", 0.5), "settled when a model is built"),
        (lambda: owners(2).beta, "own β"),
    ],
)
def test_slips(build, message):
    with pytest.raises(ModelError, match=message):
        build()


@pytest.mark.parametrize("horizon", [False, True])
def test_many_probabilities_take_their_slopes_in_one_batch(horizon, monkeypatch):
    rows = np.random.default_rng(0).dirichlet(np.ones(3), (2, 3))
    states = [S.Period("age", 1, 3)] * horizon + [
        S.Stock("wear", 300, {"mend": -20}, Free({0: 0.3, 5: 0.7})),
        S.Markov("market", Free([[0.6, 0.4], [0.3, 0.7]])),
        S.Markov("demand", Free(rows), given=["market"]),
    ]
    model = ddc.Model(states, ["run", "mend"], {"c": lambda x, a: a["run"]}, beta=Free(0.9))
    theta = model.origin * torch.linspace(0.9, 1, 2 * len(model.names)).double().view(2, -1)
    values = torch.arange(2.0 * model.n_states).double().sin().view(2, 1, 1, *model.space.shape)
    batched = (motion := model.motion(theta)).slopes(values)
    assert "tangents" not in vars(motion)
    monkeypatch.setattr("ddc_torch.process.discounted_transition._FEW_VALUES", 0)
    assert_close(torch.stack(batched), torch.stack(motion.slopes(values)), 1e-13)
