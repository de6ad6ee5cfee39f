"""A game's equilibria are listed with their mirror images, and kept by whatever holds one."""

import numpy as np
import pytest
import torch
from duopolies import MIRROR, THETA, both_leaders, crowded, duopoly, equilibrium, response
from torch.testing import assert_close

import ddc_torch as ddc

S = ddc.states
pytestmark = pytest.mark.filterwarnings("error::ddc_torch.errors.DDCWarning")


def among(ccp, listed):
    return any(float((ccp - each.ccp).abs().max()) < 1e-6 for each in listed)


def test_one_lucky_start_gives_both_leaders_and_hits_count_the_starts():
    listed = ddc.equilibria(duopoly(), n_starts=2)
    assert [each.hits for each in listed] == [1, 1, 0]
    for each in listed:
        np.testing.assert_allclose(response(THETA, each.ccp[0]), each.ccp[0], atol=1e-8)
        assert among(each.ccp.flip(1)[:, :, MIRROR], listed)
    assert sum(each.hits for each in ddc.equilibria(duopoly(), n_starts=9)) == 9


def test_the_players_own_exogenous_variables_are_exchanged_too():
    chain = [[0.8, 0.2], [0.3, 0.7]]
    game = duopoly(
        S.Markov("quality_a", chain),
        S.Markov("quality_b", chain),
        theta=(2.5, -3.0, -0.5, 0.4),
        quality=lambda x, a: a["in"] * x["quality_" + "ab"[a.player]],
    )
    listed = ddc.equilibria(game, n_starts=2)
    assert any(each.hits == 0 for each in listed)
    for each in listed:
        mirrored = each.ccp.view(1, 2, 4, 4, 2).flip(1)[:, :, MIRROR][:, :, :, MIRROR]
        assert among(mirrored.flatten(2, 3), listed)


def test_any_of_three_identical_firms_can_be_the_monopolist():
    features = {"profit": lambda x, a: a["in"], "rivals": lambda x, a: a["in"] * a.rivals("in")}
    game = ddc.Model([S.LaggedAction()], ["out", "in"], features, n_players=3, beta=0.5)
    game = game.with_parameters([3.0, -7.0])
    game.equilibrium = torch.tensor([[0.1, 0.9], [0.98, 0.02], [0.98, 0.02]])[None, :, None].repeat(
        1, 1, 8, 1
    )
    listed = ddc.equilibria(ddc.solve(game), n_starts=1)
    active = [each.shares[0, :, 1] for each in listed]
    assert sorted(int(each.argmax()) for each in active if each.max() > 0.8) == [0, 1, 2]


def test_a_policys_equilibria_include_its_payoff():
    after = ddc.counterfactual(equilibrium("first leads"), utility=lambda x, a: 0.3 * a["in"]).after
    listed = ddc.equilibria(after, n_starts=4)
    assert among(after.ccp, listed) and len(listed) >= 3
    for each in listed:
        np.testing.assert_allclose(response(THETA, each.ccp[0], 0.3), each.ccp[0], atol=1e-8)
    same = ddc.solve(duopoly(theta=(2.6, -2.0, -0.55)), start=after)
    assert_close(after.values, same.values)
    for solve in (ddc.solve, ddc.equilibria):
        with pytest.warns(ddc.errors.DDCWarning, match="lacks the payoff"):
            solve(after.model)


def test_a_policy_on_top_of_another_keeps_the_first():
    first = ddc.counterfactual(equilibrium("first leads"), utility=lambda x, a: 0.1 * a["in"])
    second = ddc.counterfactual(first.after, utility=lambda x, a: 0.2 * a["in"] * a.rivals("in"))
    direct = ddc.counterfactual(
        ddc.solve(duopoly(theta=(2.4, -2.2, -0.55)), start=first.after), theta={"together": -2.0}
    )
    assert_close(second.after.values, direct.after.values)
    np.testing.assert_allclose(second.welfare["change"], direct.welfare["change"], atol=1e-7)


def test_each_type_is_searched_alone():
    after = ddc.counterfactual(both_leaders(), utility=lambda x, a: 0.3 * a["in"]).after
    assert among(after.ccp[1:], ddc.equilibria(after, n_starts=1, of_type=2))
    for wrong in (None, 3):
        with pytest.raises(ddc.errors.OptionError, match="of_type from 1 to 2"):
            ddc.equilibria(after, of_type=wrong)


@pytest.mark.parametrize("name", ["second leads", "first ahead"])
def test_a_solutions_model_keeps_its_equilibrium(name):
    solution = equilibrium(name)
    copies = [
        solution.model,
        solution.model.constrain(fixed={"entry": THETA[2]}),
        solution.model.with_states(S.LaggedAction("lag")),
        solution.model.with_type_covariates([]),
    ]
    for model in copies:
        assert_close(ddc.solve(model).ccp, solution.ccp)
    outcome = ddc.counterfactual(solution.model, theta={"entry": -0.5})
    assert_close(outcome.before.ccp, solution.ccp)
    assert_close(ddc.solve(outcome.after.model).ccp, outcome.after.ccp)
    assert_close(ddc.solve(solution.model.with_parameters({"entry": -0.5})).ccp, outcome.after.ccp)
    assert torch.equal(*(ddc.simulate(each, 50, 3).action for each in (solution, solution.model)))


def test_an_equilibrium_that_ends_is_reported():
    """Where the firms hardly compete, the only equilibrium is symmetric."""
    model = equilibrium("first leads").model.with_parameters([0.5, 0.0, -0.55])
    assert_close(*ddc.solve(model).shares[0])
    coordination = duopoly(theta=(-3.0, 3.0, -0.5))
    coordination.equilibrium = torch.tensor([0.05, 0.95]).expand(1, 2, 4, 2)
    with pytest.warns(ddc.ConvergenceWarning, match="does not continue"):
        solution = ddc.solve(ddc.solve(coordination).model.with_parameters({"together": 0.5}))
    assert solution.shares[0, :, 1].max() < 0.1


@pytest.mark.thorough
def test_equilibria_that_differ_by_exogenous_state_are_found():
    listed = ddc.equilibria(crowded())
    assert len(listed) >= 15
    # With both firms out, the first is the likelier to enter markets of these sizes.
    leads = {tuple((each.ccp[0, 0, :3, 1] > each.ccp[0, 1, :3, 1]).tolist()) for each in listed}
    assert len(leads) == 8


def test_solutions_print_in_a_line_that_tells_them_apart():
    lines = [repr(each) for each in ddc.equilibria(duopoly(), n_starts=2)]
    assert len(set(lines)) == 3 and all(len(line) < 100 and "hits=" in line for line in lines)
    assert len(repr(ddc.solve(ddc.models.BusEngine(0.9, 20, theta=[4.0, 60.0])))) < 100


def test_a_players_copy_of_a_shared_variable_is_questioned():
    size = S.Markov("size", [[0.8, 0.2], [0.3, 0.7]])
    theta = (*THETA, 1.0)
    with pytest.warns(ddc.errors.DDCWarning, match="all players share"):
        duopoly(size, theta=theta, own=lambda x, a: a["in"] * x.of_player(a.player, "size"))
    duopoly(size, theta=theta, own=lambda x, a: a["in"] * x.size * x.of_player(0, "lag"))
