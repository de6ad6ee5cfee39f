"""Choice sets and the utility, on the grid and off it, against values worked out by hand."""

import torch
from cases import assert_close

import ddc_torch as ddc

S = ddc.states
MOVES = [[0.75, 0.25], [0.5, 0.5]]


def test_choice_sets_and_features_follow_exact_values():
    model = ddc.Model(
        [S.Markov("price", MOVES, [1.0, 2.0], interpolate=True)],
        ["wait", "buy"],
        {"price": lambda x, a: a["buy"] * x.price},
        available=lambda x, a: (a == "wait") | (x.price < 1.5),
        beta=0.9,
    )
    states, exact = torch.tensor([1, 0]), {"price": torch.tensor([1.375, 1.625]).double()}
    assert model.allowed_at(states, {}).tolist() == [[[True, True], [False, True]]]
    assert model.allowed_at(states, exact).tolist() == [[[True, True], [True, False]]]
    theta = torch.tensor([[-2.0]]).double()
    for utility in (model.flow_at(states, exact), model.formula(states, exact)):
        (term,) = utility(theta)
        assert_close(term[0, 0, 1, 0, 0], -2.75, 1e-14)


def test_the_last_period_holds_the_discounted_final_value():
    model = ddc.Model(
        [S.Period("age", 0, 1), S.Markov("z", MOVES, [1.0, 3.0])],
        ["rest", "work"],
        {"pay": lambda x, a: a["work"] * x.z},
        final_value=lambda theta, x: theta.bequest * x.z,
        outcomes={"wage": lambda theta, x, a: torch.distributions.Normal(theta.mean, 1.0)},
        parameters=["bequest", "mean"],
        beta=0.5,
    )
    (term,) = model.flow(torch.tensor([[1.0, 2.0, 7.0]]).double())
    # E[z' | z] is 1.5 and 2, and β times the bequest is 1.
    assert_close(term[0, 0], [[[0, 0], [1.5, 2]], [[1, 3], [2.5, 5]]], 1e-14)
    assert model.choice_columns == [0, 1]
