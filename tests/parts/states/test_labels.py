"""Text variables and actions are matched by label, whatever order each was declared in."""

import itertools

import pytest
import torch

import ddc_torch as ddc
from ddc_torch import states
from ddc_torch.errors import DDCWarning, ModelError

PLACES = ["north", "south", "west"]


def matches(formula, *variables, actions=PLACES):
    """The pairs of a state and an action in which the formula is true."""
    model = ddc.Model(variables, actions, {"b": lambda x, a: formula(x, a).double()}, beta=0.0)
    values = ddc.solve(model.with_parameters([[1.0]])).ccp.reshape(model.n_states, -1)
    found = values > values.min(1, keepdim=True).values + 1e-9
    return {(state, actions[k]) for state, k in found.nonzero().tolist()}


@pytest.mark.parametrize("homes", [*itertools.permutations(PLACES), ("west", "abroad", "north")])
@pytest.mark.parametrize(
    "formula",
    [lambda x, a: a == x.home, lambda x, a: x.home == a, lambda x, a: ~(x.home != a)],
)
def test_the_action_equals_the_value_with_its_label(homes, formula):
    found = matches(formula, states.Trait("home", list(homes)))
    assert found == {(k, home) for k, home in enumerate(homes) if home in PLACES}


@pytest.mark.parametrize("homes", [["west", "north", "south"], ["south", "west"], PLACES])
def test_two_variables_are_equal_where_their_labels_are(homes):
    variables = states.Trait("job", PLACES), states.Trait("home", homes)
    pairs = enumerate(itertools.product(PLACES, homes))
    expected = {(k, "west") for k, (job, home) in pairs if job == home}
    assert matches(lambda x, a: (x.job == x.home) * a["west"], *variables) == expected
    assert matches(lambda x, a: (x.home == x.job) * a["west"], *variables) == expected


def test_labels_that_are_numbers_match_a_variable_of_numbers():
    hours = states.Trait("hours", [40, 0, 20])
    found = matches(lambda x, a: a == x.hours, hours, actions=["0", "20", "40"])
    assert found == {(0, "40"), (1, "0"), (2, "20")}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("values", [[0, 1, 2], ["n", "s", "w"]])
def test_without_a_label_in_common_positions_are_compared(values):
    assert matches(lambda x, a: a == x.home, states.Trait("home", values)) == {*enumerate(PLACES)}


def test_an_index_is_a_position_whatever_the_labels():
    home = states.Trait("home", PLACES[::-1])
    assert matches(lambda x, a: a.index == x.position_of("home"), home) == {*enumerate(PLACES)}


def test_lists_that_line_up_only_in_part_draw_a_warning():
    with pytest.warns(DDCWarning, match="'west' counts as 'abroad'"):
        matches(lambda x, a: a == x.home, states.Trait("home", ["north", "south", "abroad"]))


@pytest.mark.parametrize("values", [["west", "north", "south"], ["nowhere", *PLACES]])
def test_a_rule_that_returns_the_action_moves_to_its_label(values):
    rule = states.Rule("last", values, lambda x, a: a)
    model = ddc.Model([rule], PLACES, {"b": lambda x, a: a["west"]}, beta=0.5)
    panel = ddc.simulate(model, 30, 2, first_states=0)
    chosen = [PLACES[k] for k in panel.action.flatten()[::2]]
    assert set(chosen) == set(PLACES)
    assert [values[k] for k in panel.state[1::2]] == chosen


def test_a_rule_that_returns_a_text_variable_keeps_its_label():
    def solved(values):
        variables = [states.LaggedAction(), states.Rule("before", values, lambda x, a: x.lag)]
        features = {"b": lambda x, a: x.equals("before", "west") * a["north"]}
        ccp = ddc.solve(ddc.Model(variables, PLACES, features, beta=0.9, theta=[2.0])).ccp
        return ccp.reshape(3, 3, 3)[:, [values.index(place) for place in PLACES]]

    torch.testing.assert_close(solved(["west", "north", "south"]), solved(PLACES))


def test_a_rule_cannot_move_to_a_label_that_it_lacks():
    rule = states.Rule("last", ["west", "north"], lambda x, a: a)
    with pytest.raises(ModelError, match=r"rule of 'last'.*'south'"):
        ddc.Model([rule], PLACES, {"b": lambda x, a: a["west"]}, beta=0.5)
