"""Models written with the public interface alone, from a file to an estimate."""

import dense
import numpy as np
import pytest
import torch
from cases import assert_close

import ddc_torch as ddc

pytestmark = pytest.mark.filterwarnings("error::ddc_torch.errors.DDCWarning")


def own_entry_exit(n_grid, **options):
    states = [ddc.states.LaggedAction(), ddc.states.AR1("w", 0.6, intercept=0.2, n=n_grid)]
    states += [ddc.states.AR1(f"z{k}", 0.6, n=n_grid) for k in (1, 2, 3, 4)]
    features = {
        "VP0": lambda x, a: a["active"] * x.w.exp(),
        "VP1": lambda x, a: a["active"] * x.z1 * x.w.exp(),
        "VP2": lambda x, a: a["active"] * x.z2 * x.w.exp(),
        "FC0": lambda x, a: a["active"],
        "FC1": lambda x, a: a["active"] * x.z3,
        "EC0": lambda x, a: a["active"] * x.equals("lag", "inactive"),
        "EC1": lambda x, a: a["active"] * x.equals("lag", "inactive") * x.z4,
    }
    return ddc.Model(states, ["inactive", "active"], features, beta=0.95, **options)


def through_a_file(panel, model, folder):
    frame = panel.to_frame(model)
    frame.to_csv(folder / "panel.csv", index=False)
    action = [name for name in frame if name.startswith("action")]
    return ddc.Panel.from_file(
        folder / "panel.csv", unit="unit", time="time", action=action, model=model
    )


def assert_recovered(result, model, largest_error):
    errors = result.standard_errors()
    assert result.converged and errors.max() < largest_error
    assert ((result.theta - model.theta).flatten().abs() < 3.5 * errors).all()


def test_entry_and_exit_from_parts_gives_the_built_in_estimate(tmp_path):
    built_in = ddc.models.EntryExit(n_grid=3, theta=[0.2, 0.2, -0.2, -1.0, -0.5, -0.5, -0.4])
    panel, own = ddc.simulate(built_in, 400, 10), own_entry_exit(3)
    expected = ddc.estimate(built_in, panel)
    found = ddc.estimate(own, through_a_file(panel, own, tmp_path))
    assert_close(found.theta, expected.theta, 1e-9)
    assert found.iterations == expected.iterations


def test_an_inventory_model_with_three_actions(tmp_path):
    chain, sizes = np.array([[0.8, 0.2], [0.5, 0.5]]), np.array([0, 2, 5])
    demand = {0: 0.3, -1: 0.5, -2: 0.2}
    model = ddc.Model(
        [
            ddc.states.Stock("stock", 10, {"small": 2, "large": 5}, demand),
            ddc.states.Markov("price", chain, [1.0, 0.6]),
        ],
        ["none", "small", "large"],
        {
            "spending": lambda x, a: -x.price * a.select([0, 2, 5]),
            "order": lambda x, a: a["none"] - 1,
            "holding": lambda x, a: -(x.stock + a.select([0, 2, 5])),
            "empty": lambda x, a: -a["none"] * (x.stock == 0),
        },
        beta=0.95,
        available=lambda x, a: x.stock + a.select([0, 2, 5]) <= 9,
        theta=[0.6, 1.0, 0.1, 2.0],
    )
    panel = through_a_file(ddc.simulate(model, 500, 30, first_states=0), model, tmp_path)
    result = ddc.estimate(model, panel, initial_state="conditional", tol=1e-9)
    assert_recovered(result, model, 0.15)

    stock, price = np.repeat(np.arange(10), 2)[:, None], np.tile([1.0, 0.6], 10)[:, None]
    moves = np.zeros((3, 10, 10))
    for a, level in np.ndindex(3, 10):
        for change, chance in demand.items():
            moves[a, level, max(min(level + sizes[a], 9) + change, 0)] += chance

    def loglik(theta):
        utility = -theta[0] * price * sizes - theta[1] * (sizes > 0) - theta[2] * (stock + sizes)
        utility = np.where(stock + sizes <= 9, utility - theta[3] * (stock + sizes == 0), -np.inf)
        return dense.loglik([utility], [1.0], np.kron(moves, chain), 0.95, panel)

    assert_close(result.theta[0], dense.maximum(loglik, result.theta[0].numpy()), 1e-6)


@pytest.mark.parametrize("equation", ["policy_valuation", "epl"])
def test_an_entry_game_in_which_exit_is_impossible(equation, tmp_path):
    chain = [[0.8, 0.2, 0.0], [0.1, 0.8, 0.1], [0.0, 0.2, 0.8]]
    model = ddc.Model(
        [ddc.states.LaggedAction("open"), ddc.states.Markov("size", chain, [1, 2, 3])],
        ["out", "in"],
        {
            "size": lambda x, a: a["in"] * x.size,
            "rivals": lambda x, a: -a["in"] * a.rivals("in"),
            "entry": lambda x, a: -a["in"] * (1 - x.open),
        },
        beta=0.9,
        n_players=3,
        available=lambda x, a: a["in"] >= x.open,
        theta=[0.3, 0.25, 3.0],
    )
    simulated = ddc.simulate(model, 3000, 8, first_states=np.arange(3000) % 3)
    panel = through_a_file(simulated, model, tmp_path)
    entered = panel.action.view(3000, 8, 3)
    assert (entered.diff(dim=1) >= 0).all() and 0.2 < entered.double().mean() < 0.8
    with pytest.raises(ddc.DDCError, match='initial_state="conditional"'):
        ddc.estimate(model, panel)
    result = ddc.estimate(model, panel, equation=equation, initial_state="conditional")
    assert_recovered(result, model, 0.2)


def test_a_formula_may_change_its_variables_in_place():
    def utility(theta, x, a):
        shifted = x.age
        shifted -= 2
        return a["keep"] * (theta.b * shifted + theta.c**2 * x.age)

    age = ddc.states.Counter("age", 4, "replace")
    model = ddc.Model([age], ["keep", "replace"], utility=utility, parameters=["b", "c"], beta=0.9)
    slopes = model.flow.slopes(torch.tensor([[1.0, 3.0]], dtype=torch.float64))
    assert [slope[0, 0, 0].flatten().tolist() for slope in slopes] == [
        [-2, -1, 0, 1],
        [0, 6, 12, 18],
    ]
