"""Likelihoods, estimates and standard errors on incomplete panels, against the dense twin's."""

import pytest
from hole_cases import Case, check_call, check_estimate, check_prediction

from ddc_torch.likelihood import Sample
from ddc_torch.likelihood.lattice.bridges import Bridges

ROWS, CELLS, BIENNIAL = {"rows": 0.35}, {"cells": 0.25}, {"every": 2}
ALL = {"rows": 0.15, "cells": 0.15, "actions": 0.15}
KINDS = {
    "mixture": {"types": 2, "outcome": True},
    "life_cycle": {"horizon": True},
    "game": {"players": 2},
}
FEATURES = {
    "default_gaps": {
        "variables": "stock z",
        "types": 2,
        "outcome": True,
        "holes": ROWS,
        "missing": None,
    },
    "gaps": {"variables": "wear z", "holes": ROWS},
    "actions": {"variables": "wear z", "holes": {"actions": 0.3}},
    "cells": {"variables": "stock z", "holes": CELLS},
    "free_transitions": {"variables": "wear mood", "free": "wear mood", "holes": ALL},
    "a_chain_that_is_given": {"variables": "lag health", "holes": ALL},
    "known_misreport": {"variables": "lag z", "misreport": "known", "holes": CELLS},
    "free_misreport": {"variables": "stock z", "misreport": "free", "holes": ALL},
    "lag_and_stock_from_reports": {
        "variables": "lag stock",
        "misreport": "known",
        "from_reports": True,
        "outcome": True,
    },
    "misreport_function": {"variables": "skill z", "misreport": "function", "outcome": True},
    "hidden_stock": {"variables": "stock z", "hidden": "stock", "first": "function"},
    "hidden_counter": {"variables": "wear z", "hidden": "wear", "first": "free", "outcome": True},
    "hidden_controlled": {
        "variables": "skill z",
        "hidden": "skill",
        "first": "function",
        "outcome": True,
        "holes": ALL,
    },
    "hidden_markov": {
        "variables": "lag mood",
        "hidden": "mood",
        "free": "mood",
        "outcome": True,
        "holes": ROWS,
        "missing": None,
    },
    "bridges": {"variables": "lag z w", "holes": BIENNIAL, "n_periods": 5},
    "bridges_with_limits": {"variables": "lag z w", "limited": True, "holes": ROWS},
}
CASES = {
    f"{feature}-{kind}": KINDS[kind] | FEATURES[feature] for feature in FEATURES for kind in KINDS
}
# A chain for each player cannot be hidden.
del CASES["hidden_controlled-game"]
LONG_RUN = {"stationary": True, "n_units": 400}
NO_LAG = LONG_RUN | {"unrecorded": "lag", "holes": BIENNIAL, "n_periods": 9}
CASES |= {
    "no_lag_column": NO_LAG,
    "no_lag_column-mixture": NO_LAG | KINDS["mixture"],
    "no_lag_column-game": NO_LAG | KINDS["game"],
    "incomplete_first_rows": LONG_RUN | KINDS["mixture"] | {"holes": ALL | {"first": True}},
    "lag_of_true_choices": LONG_RUN | {"misreport": "function", "unrecorded": "lag"},
    "hidden_in_the_long_run": LONG_RUN | {"variables": "stock z", "hidden": "stock", "holes": ROWS},
    "chain_given_a_hidden_stock": {
        "variables": "stock health",
        "hidden": "stock",
        "first": "known",
        "holes": ALL,
    },
    "hidden_markov_first": {
        "variables": "mood z",
        "hidden": "mood",
        "first": "function",
        "outcome": True,
    },
    "reachable_states": {"variables": "stock z", "horizon": True, "reachable": True, "holes": ALL},
    "hidden_stock_of_people_first_seen_later": {
        "variables": "stock z",
        "horizon": True,
        "reachable": True,
        "hidden": "stock",
        "first": "function",
        "outcome": True,
        "holes": ROWS,
    },
    "terminal": {"third": "quit", "holes": ALL},
    "reported_terminal": {"variables": "wear z", "third": "quit", "misreport": "known"},
    "nested": {"variables": "stock z", "third": "study", "shocks": "nested", "holes": ALL},
    "normal": {"shocks": "normal", "holes": ALL},
    "wages": {"variables": "wear z", "shocks": "wage", "horizon": True, "holes": ALL},
    "choice_sets": {"third": "study", "absent": 0.3, "holes": ALL},
    "choice_sets-game": {"players": 2, "absent": 0.3, "holes": ALL},
    "exit": {"variables": "skill mood", "players": 2, "third": "quit", "holes": ALL},
    "weights": KINDS["mixture"] | {"weights": "weight", "holes": ALL},
    "frequencies": KINDS["mixture"] | {"weights": "frequency", "holes": ALL},
}


@pytest.mark.parametrize("name", CASES)
def test_the_likelihood_and_its_gradient(name):
    check_call(Case(**CASES[name] | {"n_units": 40}))


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.thorough] * ("-" in name)) for name in CASES]
)
def test_the_estimate_its_errors_and_its_predictions(name):
    case = Case(**CASES[name])
    check_estimate(case, result := case.estimate())
    check_prediction(case, result)


@pytest.mark.parametrize("name", [name for name in CASES if name.startswith("bridges")])
def test_those_cases_do_take_bridges(name):
    case = Case(**CASES[name] | {"n_units": 40})
    assert isinstance(Sample(case.model, case.panel).lattice.bridges, Bridges)
