import itertools

import dense
import numpy as np
import pandas as pd
import pytest
import torch
from cases import assert_close, five_firm_game

import ddc_torch as ddc
from ddc_torch import states

SIZE = np.array([[0.7, 0.3], [0.4, 0.6]])


def capacity_game():
    """Three actions, a stock that survives, and a payoff in both rivals' actions and stocks."""
    return ddc.Model(
        [states.Stock("k", 2, {"build": 1, "scrap": -1}), states.Markov("size", SIZE, [1, 2])],
        ["scrap", "hold", "build"],
        {
            "profit": lambda x, a: x.k * x.size / (1 + x.of_player(1 - a.player, "k")),
            "cost": lambda x, a: -a["build"] * (1 + a.player),
            "race": lambda x, a: -a["build"] * a.rivals("build") * (1 + x.k),
        },
        beta=0.9,
        n_players=2,
        theta=[1.0, 0.7, 0.5],
    )


def test_a_users_game_is_in_equilibrium_by_brute_force():
    grid = list(itertools.product(range(2), repeat=3))
    payoff, transitions = np.zeros((2, 8, 9)), np.zeros((9, 8, 8))
    for number, profile in enumerate(itertools.product(range(3), repeat=2)):
        for x, (*stocks, size) in enumerate(grid):
            after = [min(max(k + a - 1, 0), 1) for k, a in zip(stocks, profile, strict=True)]
            for new in range(2):
                transitions[number, x, grid.index((*after, new))] = SIZE[size, new]
            for j in range(2):
                race = 0.5 * (profile[1 - j] == 2) * (1 + stocks[j])
                payoff[j, x, number] = stocks[j] * (size + 1) / (1 + stocks[1 - j])
                payoff[j, x, number] -= (profile[j] == 2) * (0.7 * (1 + j) + race)
    solution = ddc.solve(capacity_game())
    ccp = solution.ccp[0].numpy()
    assert solution.residual < 1e-10
    assert_close(dense.best_response(ccp, payoff, transitions, 0.9), ccp, 1e-9)
    joint = (ccp[0][:, :, None] * ccp[1][:, None]).reshape(8, 9)
    assert_close(solution.ergodic[0], dense.ergodic(dense.chain(joint, transitions)), 1e-10)


@pytest.mark.parametrize("game", [capacity_game(), ddc.models.EntryGame(n_firms=3, shifters=[])])
def test_epl_jacobian_matches_automatic_differentiation(game):
    rng, theta = np.random.default_rng(0), game.theta.detach()
    size = game.n_players * game.n_actions * game.n_states
    level, change = (torch.tensor(rng.normal(size=(1, 1, size))) for _ in range(2))
    _, automatic = torch.autograd.functional.jvp(
        lambda v: game.decision_problem(theta).at(v).image(), level, change
    )
    assert_close(game.decision_problem(theta).at(level).product(change), automatic, 1e-11)


@pytest.mark.parametrize(("experiment", "competition"), [("AM2", 1.0), ("AM3", 2.0)])
def test_published_five_firm_equilibria(data_dir, experiment, competition):
    table = pd.read_csv(data_dir / "five_firm_game" / "equilibrium_ccps.csv")
    table = table[table.experiment == experiment]
    game = five_firm_game(competition)
    positions = {f"lag_{j}": torch.tensor(table[f"lag{j}"].to_numpy()) for j in range(1, 6)}
    state = game.space.encode(positions | {"size": torch.tensor(table.s.to_numpy() - 1)})
    active = ddc.solve(game).ccp[0, :, state, 1]
    assert_close(active.T, table[[f"p{j}" for j in range(1, 6)]].to_numpy().copy(), 1e-4)


def test_the_unstable_five_firm_equilibrium():
    assert_close(ddc.solve(five_firm_game(4.0)).shares[0, :, 1].sum(), 1.2300, 1e-4)


@pytest.mark.parametrize(
    ("competition", "active"), [(2.4, [0.198719, 0.421155]), (4.0, [0.091921, 0.424885])]
)
@pytest.mark.thorough
def test_seven_firm_reference_shares(competition, active):
    assert_close(ddc.solve(ddc.models.EntryGame(competition)).shares[0, [0, 6], 1], active, 1e-6)


def test_all_three_equilibria_of_a_coordination_game_are_listed():
    # p = logistic(6p − 3) has two stable roots and an unstable one at one half.
    game = ddc.Model(
        [],
        ["no", "yes"],
        {"with": lambda x, a: a["yes"] * a.rivals("yes"), "cost": lambda x, a: -a["yes"]},
        beta=0.5,
        n_players=2,
        theta=[6.0, 3.1],
    )
    found = sorted(float(e.ccp[0, 0, 0, 1]) for e in ddc.equilibria(game))
    assert len(found) == 3
    assert_close(found, 1 / (1 + np.exp(3.1 - 6 * np.array(found))), 1e-9)
    again = ddc.solve(game, start=torch.tensor([0.48, 0.52]).expand(1, 2, 1, 2))
    assert_close(again.ccp[0, 0, 0, 1], found[1], 1e-9)
