"""Simulated choices and accepted wages against closed forms, and against the solved model."""

import numpy as np
import pytest
import torch
from scipy.stats import norm

import ddc_torch as ddc
from ddc_torch.shocks import Logit, NestedLogit, Normal, Wage

S = ddc.states


def close(draws, mean):
    return abs(draws.mean() - mean) < 4 * draws.std() / len(draws) ** 0.5


def test_accepted_wages_follow_heckmans_formula_in_each_type():
    wage = Wage("log_wage", lambda theta, x: theta.level + x.skill / 2, 0.3, 2.0, logs=True)
    model = ddc.Model(
        [S.Markov("skill", [[0.5, 0.5], [0.5, 0.5]])],
        ["home", "work"],
        {"leisure": lambda x, a: a["home"]},
        beta=0.9,
        parameters={"level": 0.0},
        shocks=Normal([1.0, ddc.Free(0.5)], [[1, -0.4], [-0.4, 1]], {"work": wage}),
        n_types=2,
    ).with_parameters({"leisure": 1.0, "level": [0.0, 0.6], "sd.work": [0.5, 0.9]})
    panel = ddc.simulate(model, 4000, 10)
    works, log_wage = panel.action[:, 0].numpy() == 1, panel.outcomes["log_wage"].numpy()
    assert (np.isnan(log_wage) == ~works).all()
    for m, (level, sd) in enumerate([(0.0, 0.5), (0.6, 0.9)]):
        for skill in (0, 1):
            rows = ((panel.true_types[panel.unit] == m) & (panel.state == skill)).numpy()
            mean, spread = level + skill / 2, (4 * sd**2 + 1 + 1.6 * sd) ** 0.5
            index, slope = (2 * mean - 1) / spread, (2 * sd**2 + 0.4 * sd) / spread
            mills, seen = norm.pdf(index) / norm.cdf(index), log_wage[rows & works]
            assert close(works[rows], norm.cdf(index))
            assert close(seen, mean + slope * mills)
            variance = sd**2 + 0.3**2 - slope**2 * mills * (mills + index)
            assert close((seen - seen.mean()) ** 2, variance)


def offers(**options):
    wage = Wage("log_wage", lambda theta, x: theta.level + x.z / 3, ddc.Free(0.2))
    return Normal([1.0, 0.4], wages={"work": wage}, **options)


CHAIN = ("z", [[0.8, 0.2], [0.3, 0.7]])
FAMILIES = {
    "scale": lambda: Logit(ddc.Free(0.5)),
    "nested": lambda: NestedLogit({"all": ["rest", "work"]}, ddc.Free(0.5)),
    "probit": lambda: Normal([1.0, ddc.Free(0.5), 1.0]),
    "wages": lambda: Normal(
        [1.0, 0.4, 0.7],
        points=32,
        wages={
            "work": Wage("log_wage", lambda theta, x: x.z / 3),
            "rest": Wage("log_wage", lambda theta, x: theta.cost - 2),
        },
    ),
}


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("continuous", [False, True])
def test_choices_have_the_solutions_probabilities(family, continuous):
    z = S.Continuous("z", 0.5, 0.5, degree=2) if continuous else S.Markov(*CHAIN)
    model = ddc.Model(
        [z],
        ["home", "work", "rest"],
        {"cost": lambda x, a: a["work"] * (x.z - 1.5)},
        beta=0.8,
        shocks=FAMILIES[family](),
        n_types=2,
    ).with_parameters({"cost": [0.5, 1.5]})
    solution, start = ddc.solve(model), {"z": 1}
    panel = ddc.simulate(solution, 20_000, 1, start=start)
    expected = solution.at(start)[list(model.actions)].to_numpy()
    for m, action in np.ndindex(2, 3):
        chosen = (panel.action[panel.true_types == m, 0] == action).double()
        assert close(chosen, expected[m, action])


def test_players_have_their_own_shocks_and_columns():
    model = ddc.Model(
        [S.Markov(*CHAIN)],
        ["home", "work"],
        {"leisure": lambda x, a: a["home"]},
        beta=0.8,
        parameters={"level": 0.0},
        shocks=offers(),
        n_players=2,
    ).with_parameters({"leisure": 1.0})
    solution = ddc.solve(model)
    panel = ddc.simulate(solution, 20_000, 1, start={"z": 1})
    for player in range(2):
        assert torch.equal(
            panel.outcomes[f"log_wage_{player + 1}"].isnan(), panel.action[:, player] == 0
        )
    assert close(panel.action.prod(1).double(), solution.ccp[0, :, 1, 1].prod())
