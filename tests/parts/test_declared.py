"""Models assembled from parts, against transitions and utilities written out state by state."""

import itertools

import dense
import numpy as np
import pytest
import torch
from cases import assert_close, random_arrays
from scipy.stats import norm

import ddc_torch as ddc
from ddc_torch import states

RNG = np.random.default_rng(1)
PRICE = RNG.dirichlet(np.ones(2), size=2)
WEAR = RNG.dirichlet(np.ones(3), size=(3, 3))


def every_part(beta=0.9):
    return ddc.Model(
        [
            states.Markov("price", PRICE, [1.0, 2.5]),
            states.Controlled("wear", WEAR),
            states.Stock("stock", 3, {"one": 1, "fill": lambda s: 2 + 0 * s}, {0: 0.4, -1: 0.6}),
            states.LaggedAction(),
        ],
        ["none", "one", "fill"],
        {
            "cost": lambda x, a: -x.price * a.select([0, 1, 2 - x.stock]),
            "habit": lambda x, a: (x.lag == a.index) * x.wear,
            "empty": lambda x, a: (x.stock == 0) * a["none"],
        },
        beta=beta,
        available=lambda x, a: (a["one"] == 0) | (x.stock < 2),
        theta=[0.5, 0.3, -2.0],
    )


def every_part_by_hand():
    grid = list(itertools.product(range(3), range(3), range(3), range(2)))
    transitions, utility = np.zeros((3, 54, 54)), np.zeros((54, 3))
    for x, (stock, lag, wear, price) in enumerate(grid):
        for a, after in enumerate([stock, min(stock + 1, 2), 2]):
            bought = [0, 1, 2 - stock][a]
            utility[x, a] = -0.5 * [1, 2.5][price] * bought + 0.3 * (lag == a) * wear
            utility[x, a] += -2 * (stock == 0 and a == 0) - (np.inf if (a, stock) == (1, 2) else 0)
            for used, chance in [(0, 0.4), (1, 0.6)]:
                for new_wear, new_price in itertools.product(range(3), range(2)):
                    y = grid.index((max(after - used, 0), a, new_wear, new_price))
                    transitions[a, x, y] += (
                        chance * WEAR[a, wear, new_wear] * PRICE[price, new_price]
                    )
    return utility, transitions


@pytest.mark.parametrize("beta", [0.0, 0.9, 0.9999])
def test_every_part_at_once(beta):
    utility, transitions = every_part_by_hand()
    values, ccp = dense.solve(utility, transitions, beta)
    solution = ddc.solve(every_part(beta))
    assert_close(solution.ccp[0], ccp, 1e-9)
    np.testing.assert_allclose(solution.values[0], values, rtol=1e-9)
    assert_close(solution.ergodic[0], dense.ergodic(dense.chain(ccp, transitions)), 1e-10)
    assert torch.equal(solution.choice_values[0].isinf(), torch.tensor(np.isinf(utility)))


def test_simulated_frequencies_follow_the_model():
    utility, transitions = every_part_by_hand()
    ccp = dense.solve(utility, transitions, 0.9)[1]
    mass = dense.ergodic(dense.chain(ccp, transitions))
    panel = ddc.simulate(every_part(), 60_000, 2, seed=3)
    cells = (panel.action[::2, 0] * 54 + panel.state[::2]) * 54 + panel.state[1::2]
    expected = 60_000 * (mass[:, None] * ccp).T[:, :, None] * transitions
    counts = np.bincount(cells, minlength=expected.size).reshape(expected.shape)
    assert not counts[expected < 1e-9].any()
    assert (np.abs(counts - expected) / np.sqrt(expected + 1)).max() < 5


def test_simulation_is_seeded_and_leaves_global_state_alone():
    before = torch.get_rng_state()
    first, again, other = (ddc.simulate(every_part(), 50, 4, seed=s) for s in (1, 1, 2))
    assert first.to_frame().equals(again.to_frame())
    assert not first.to_frame().equals(other.to_frame())
    assert torch.equal(before, torch.get_rng_state())


def test_a_large_sparse_model_is_solved_matrix_free():
    import scipy.sparse

    n = 400
    features = np.random.default_rng(0).normal(size=(n, 2, 1))
    moves = [
        sum(p * np.roll(np.eye(n), k, 1) for k, p in steps.items())
        for steps in ({0: 0.5, 1: 0.3, 57: 0.2}, {-3: 0.6, 101: 0.4})
    ]
    model = ddc.LinearModel(features, [scipy.sparse.csr_array(m) for m in moves], 0.9999, theta=[1])
    values, ccp = dense.solve(features[..., 0], np.array(moves), 0.9999)
    solution = ddc.solve(model)
    assert_close(solution.ccp[0], ccp, 1e-8)
    np.testing.assert_allclose(solution.values[0], values, rtol=1e-8)
    assert_close(solution.ergodic[0], dense.ergodic(dense.chain(ccp, np.array(moves))), 1e-10)


@pytest.mark.parametrize(
    ("finite_dependence", "active"),
    [(True, [0.687162, 0.223796, 0.439820]), (False, [0.905999, 0.296542, 0.771711])],
)
def test_entry_and_exit_has_the_reference_shares(finite_dependence, active):
    solution = ddc.solve(ddc.models.EntryExit(0.95, finite_dependence))
    assert_close(solution.shares[:, 1], active, 1e-6)


def test_unavailable_actions_may_have_empty_rows_and_nan_features():
    features, transitions = random_arrays()
    available = np.ones((12, 3), bool)
    available[:4, 1] = False
    utility = np.where(available, features @ [1, -1], -np.inf)
    expected = dense.solve(utility, transitions, 0.9)[1]
    features[~available], transitions[1, :2], transitions[1, 2:4] = np.nan, 0, np.nan
    model = ddc.LinearModel(features, transitions, 0.9, available=available, theta=[1, -1])
    assert_close(ddc.solve(model).ccp[0], expected, 1e-10)


def test_a_changed_transition_leaves_the_original():
    model = every_part()
    changed = model.with_states(states.Markov("price", [[0, 1], [0, 1]], [1.0, 2.5]))
    high = changed.space.position("price", torch.arange(54)) == 1
    assert_close(ddc.solve(changed).ergodic[0, high].sum(), 1, 1e-12)
    assert_close(ddc.solve(model).ergodic[0, high].sum(), dense.ergodic(PRICE)[1], 1e-10)


def test_ar1_uses_tauchens_intervals():
    variable = states.AR1("z", rho=0.6, n=3)
    edge = 3 / 0.8 / 2
    assert_close(variable.operator.to_dense()[1, 1], 2 * norm.cdf(edge) - 1, 1e-12)


def test_comparisons_with_names_mean_what_they_say():
    def features(feature):
        model = ddc.Model([states.LaggedAction()], ["wait", "buy"], {"b": feature}, beta=0.5)
        return model.flow.slopes(model.theta)[0].flatten().tolist()

    assert features(lambda x, a: (a == "buy") & (x.lag == "buy")) == [0, 0, 0, 1]
    assert features(lambda x, a: (a != 0) & (x.lag != "buy")) == [0, 0, 1, 0]


def test_first_states_by_name():
    first = {"price": 2.5, "wear": 1, "stock": 2, "lag": "one"}
    panel = ddc.simulate(every_part(), 3, 1, first_states=first)
    assert panel.state.tolist() == [np.ravel_multi_index((2, 1, 1, 1), (3, 3, 3, 2))] * 3
    with pytest.raises(ddc.DDCError, match="'price' the value 3"):
        ddc.simulate(every_part(), 3, 1, first_states=first | {"price": 3})
