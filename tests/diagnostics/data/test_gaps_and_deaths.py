"""Panels with holes: the result says what they do to it, and each remedy works."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

import ddc_torch as ddc
from ddc_torch.errors import ConvergenceWarning, DataWarning, ModelError, PanelError

pytestmark = pytest.mark.filterwarnings("error")
S = ddc.states
ROLES = {"unit": "unit", "time": "time", "action": "action"}


def read(frame, model, **options):
    return ddc.Panel.from_frame(frame, **ROLES, model=model, **options)


def quietly(function, *arguments, **options):
    with warnings.catch_warnings(action="ignore"):
        return function(*arguments, **options)


def students(**options):
    return ddc.Model(
        [S.Period("term", 0, 7), S.Stock("credits", 9, {"study": 1})],
        ["rest", "study"],
        {"zeal": lambda x, a: a["study"], "habit": lambda x, a: a["study"] * x.credits / 4},
        reachable_from={"term": 0, "credits": 0},
        shared=["habit"],
        beta=0.8,
        **options,
    )


@pytest.fixture(scope="module")
def terms():
    truth = students(theta=[[-1.6, 0.3], [1.0, 0.3]])
    return ddc.simulate(truth, 1500, 8, seed=4).to_frame(truth)


def test_a_mixture_sums_over_gaps_and_is_warned_if_told_to_skip_them(terms):
    lost = (np.random.default_rng(1).random(len(terms)) < 0.5) & (terms.time > 1)
    panel = quietly(read, terms[~lost], students())
    assert not ddc.estimate(students(), panel).warnings
    with pytest.warns(DataWarning, match='gaps bias this estimate.*Leave out missing="skip"'):
        biased = ddc.estimate(students(n_types=2), replace(panel, missing="skip"), tol=1e-4)
    assert "gaps bias" in biased.warnings[0]
    summed = ddc.estimate(students(n_types=2), panel, tol=1e-4)
    assert any("the likelihood sums over" in note for note in summed.notes)
    assert abs(summed.theta[0, 1] - 0.3) < 2 * summed.standard_errors()[1]
    assert biased.theta[0, 1] - 0.3 > 2 * biased.standard_errors()[1]


PRICE = S.Markov("price", [[0.5, 0.5], [0.5, 0.5]], interpolate=True)
"""Its values lie off the grid, so no gap in it can be summed over."""


@pytest.mark.thorough
def test_a_new_unit_after_each_gap_removes_the_bias_where_there_is_a_long_run():
    features = {"pay": lambda x, a: a["1"], "habit": lambda x, a: 1.0 * (a == x.lag)}
    truth = {"theta": [[-1.0, 0.5], [0.8, 0.5]], "shared": ["habit"], "beta": 0.9}
    model = ddc.Model([S.LaggedAction(), PRICE], 2, features, **truth)
    frame = ddc.simulate(model, 4000, 12, seed=1).to_frame(model).query("time % 3 < 2")
    frame = frame.assign(price=0.4)
    with pytest.warns(DataWarning, match="gaps bias this estimate.*Begin a new unit"):
        biased = ddc.estimate(model, quietly(read, frame, model))
    spells = frame.assign(person=frame.unit, unit=4 * frame.unit + frame.time // 3)
    cured = ddc.estimate(
        model, read(spells, model, cluster="person"), initial_state="stationary_ml"
    )
    assert abs(biased.theta[0, 1] - 0.5) > 2 * biased.standard_errors()[1]
    assert abs(cured.theta[0, 1] - 0.5) < 2 * cured.standard_errors()[1]


def test_a_few_skipped_gaps_are_only_noted(terms):
    panel = quietly(read, terms.drop([3, 12]), students(), missing="skip")
    result = ddc.estimate(students(n_types=2), panel, tol=1e-4, n_starts=1)
    assert any("2 of the 10,498 steps" in note for note in result.notes)


def test_where_every_step_is_a_gap_no_remedy_leaves_one_row():
    model = ddc.Model([S.LaggedAction(), PRICE], 2, {"c": lambda x, a: a["1"]}, n_types=2, beta=0.9)
    rows = {"unit": 0, "time": [0, 2, 4], "lag": 0, "price": 0.4, "action": [0, 1, 1]}
    with pytest.warns(DataWarning, match="Make the model's period the data's") as caught:
        read(pd.DataFrame(rows), model)
    assert "first gap" not in str(caught[0].message)


def test_a_true_gap_is_not_renumbered(terms):
    with pytest.warns(DataWarning, match="sums over the missing periods") as caught:
        read(terms[terms.time % 2 == 0], students(n_types=2))
    assert "If no period is missing" not in str(caught[0].message)


def test_a_period_that_disagrees_with_time(terms):
    def findings(frame):
        return [each.kind for each in quietly(read, frame, students()).check(students()).findings]

    waves = terms[terms.time % 2 == 0]
    assert findings(waves) == ["gap"]
    assert findings(waves.assign(time=3 * waves.time)) == ["gap", "period against time"]
    assert findings(terms.assign(time=2 * terms.time)) == ["gap"]


def test_a_transition_that_differs_by_type_is_a_cause_of_bias_too():
    chain = S.Markov("mood", ddc.Free([[0.5, 0.5], [0.5, 0.5]]))
    model = ddc.Model([chain], 2, {"pay": lambda x, a: a["1"]}, n_types=2, beta=0.9)
    frame = pd.DataFrame({"unit": 0, "time": [0, 1, 3], "mood": [0, 1, 0], "action": [0, 1, 1]})
    with pytest.warns(DataWarning, match="'mood' tells of the unit's type"):
        read(frame, model, missing="skip")
    with pytest.warns(DataWarning, match="which is sound"):
        read(frame, model.constrain(shared=["mood"]))


def test_a_new_unit_is_not_advised_where_there_is_no_single_long_run():
    states = [S.LaggedAction(), S.Trait("town", [0, 1]), PRICE]
    model = ddc.Model(states, 2, {"pay": lambda x, a: a["1"]}, n_types=2, beta=0.9)
    rows = {"time": [0, 1, 3, 4], "lag": [0, 0, 0, 1], "action": [0, 1, 1, 0]}
    with pytest.warns(DataWarning, match="rows up to its first gap"):
        read(pd.DataFrame(rows | {"unit": 0, "town": 1, "price": 0.4}), model)


FATES = [[0.75, 0.15, 0.1], [0.3, 0.4, 0.3], [0.0, 0.0, 1.0]]
GUESS = ddc.Free([[0.4, 0.3, 0.3], [0.3, 0.4, 0.3], [0.0, 0.0, 1.0]])


def patients(moves):
    return ddc.Model(
        [S.Period("year", 0, 5), S.Markov("state_of", moves, ["well", "ill", "dead"])],
        ["treat", "wait"],
        {"relief": lambda x, a: a["treat"] * (1 + (x.state_of == "ill"))},
        available=lambda x, a: (x.state_of != "dead") | (a == "wait"),
        beta=0.9,
    ).with_parameters({"relief": 0.5})


@pytest.fixture(scope="module")
def lives():
    model = patients(FATES)
    return ddc.simulate(model, 400, 6, first_states={"state_of": "well"}).to_frame(model)


@pytest.mark.parametrize("empty", [np.nan, ""])
def test_a_row_of_death_needs_no_choice(lives, empty):
    before = lives.groupby("unit").state_of.shift()
    frame = lives.assign(action=lives.action.mask(lives.state_of == "dead", empty))[
        before != "dead"
    ]
    panel = read(frame.sample(frac=1, random_state=0), patients(GUESS))
    result = ddc.estimate(patients(GUESS), panel)
    died = (lives.state_of[before == "ill"] == "dead").mean()
    assert result.theta[0, result.names.index("state_of.p1_2")] == pytest.approx(died, abs=0.005)
    assert torch.equal(panel.action, read(lives[before != "dead"], patients(GUESS)).action)


def test_an_empty_choice_of_the_living_is_refused(lives):
    frame = lives.assign(action=lives.action.mask((lives.state_of == "dead") | (lives.index == 6)))
    with pytest.raises(PanelError, match=r"row 6, .*where there is a choice \(1 such row"):
        read(frame, patients(FATES))


def test_an_estimate_without_the_rows_of_death_says_so(lives):
    panel = read(lives[lives.state_of != "dead"], patients(GUESS))
    with pytest.warns(DataWarning, match="No unit is seen to reach state_of='dead'"):
        assert ddc.estimate(patients(GUESS), panel).warnings
    known = patients(GUESS).constrain(fixed={"state_of.p0_2": 0.1, "state_of.p1_2": 0.3})
    result = ddc.estimate(known, panel)
    assert result.theta[0, 1:].tolist() == pytest.approx(np.ravel(FATES[:2]), abs=0.06)
    with pytest.warns(DataWarning, match="leave the panel at state_of='dead'"):
        result.fit_paths()


def test_fitted_paths_warn_unless_the_dead_keep_their_rows(lives):
    model = patients(FATES)
    paths = ddc.estimate(model, read(lives, model)).fit_paths()
    assert ((paths.observed - paths.predicted).abs() < 4 * paths.se).all()
    for dropped in (lives.state_of, lives.groupby("unit").state_of.shift()):
        result = ddc.estimate(model, read(lives[dropped != "dead"], model))
        with pytest.warns(DataWarning, match="leave the panel at state_of='dead'"):
            result.fit_paths()
    at_random = lives[lives.time <= 2 + lives.unit % 6]
    assert len(ddc.estimate(model, read(at_random, model)).fit_paths()) == len(paths)


def test_fitted_paths_warn_of_firms_that_leave_after_their_exit():
    model = ddc.Model(
        [S.Period("year", 0, 4), S.Rule("alive", [0, 1], lambda x, a: x.alive * a["stay"])],
        ["exit", "stay"],
        {"margin": lambda x, a: a["stay"]},
        available=lambda x, a: (x.alive > 0) | (a == "exit"),
        beta=0.9,
    )
    frame = ddc.simulate(model, 200, 5, first_states={"alive": 1}).to_frame(model)
    ddc.estimate(model, read(frame, model)).fit_paths()
    with pytest.warns(DataWarning, match="leave the panel at alive=0"):
        ddc.estimate(model, read(frame[frame.alive > 0], model)).fit_paths()


def test_a_cap_that_nobody_reaches_is_no_death():
    model = ddc.Model(
        [S.Period("year", 0, 9), S.Stock("grade", 7, {"study": 1})],
        ["work", "study"],
        {"zeal": lambda x, a: a["study"]},
        available=lambda x, a: (x.grade < 6) | (a == "work"),
        beta=0.9,
    )
    frame = ddc.simulate(model, 100, 4, first_states={"grade": 0}).to_frame(model)
    ddc.estimate(model, read(frame[frame.time <= frame.unit % 4], model)).fit_paths()


def test_jumps_leave_out_the_zeros_of_a_function():
    def wear(theta):
        chance = theta.wear.sigmoid()
        return [[1 - chance, chance], [0.0, 1.0]]

    options = {"parameters": {"wear": 0.0}, "beta": 0.9}
    model = ddc.Model([S.Markov("worn", wear)], 2, {"pay": lambda x, a: a["1"]}, **options)
    worn = [0, 0, 0, 1, 1, 0, 0, 1]
    frame = pd.DataFrame({"unit": 0, "time": range(8), "worn": worn, "action": [0, 1] * 4})
    result = ddc.estimate(model, read(frame, model, jumps=["worn"]), initial_state="conditional")
    assert float(result.theta[0, 1].sigmoid()) == pytest.approx(2 / 5)


def learners(matrix, **options):
    features = {"pay": lambda x, a: a["1"], "gain": lambda x, a: a["1"] * x.knows}
    chain = S.Markov("knows", matrix, hidden=True, **options)
    return ddc.Model([chain], 2, features, beta=0.9).with_parameters({"pay": -1.5, "gain": 3.0})


@pytest.mark.parametrize("initial_state", ["conditional", "stationary"])
@pytest.mark.parametrize("declared", [list, ddc.Free])
def test_a_one_way_hidden_chain_asks_for_first(declared, initial_state):
    matrix = [[0.75, 0.25], [0.0, 1.0]]
    panel = ddc.simulate(learners(matrix, first=[1.0, 0.0]), 300, 8)
    with pytest.raises(ModelError, match=r"leaves the value 0 for good.*first=\["):
        ddc.estimate(learners(declared(matrix)), panel, initial_state=initial_state)
    result = ddc.estimate(learners(declared(matrix), first=[1.0, 0.0]), panel, n_starts=1)
    assert result.theta[0, :2].tolist() == pytest.approx([-1.5, 3.0], abs=0.4)


@pytest.mark.parametrize("seed", range(3))
def test_a_symmetric_chain_with_symmetric_first_values_has_a_positive_loading(seed):
    model = learners(np.eye(3), values=[-1.0, 0.0, 1.0], first=[0.3, 0.4, 0.3])
    panel = ddc.simulate(
        model.with_parameters({"pay": 0.2, "gain": 1.5}), 80, 8, seed=seed, first_states={}
    )
    assert ddc.estimate(model, panel, init={"theta": [[0.0, -1.0]]}).theta[0, 1] > 0


def test_the_remedy_for_a_run_that_was_cut_short_is_more_steps(terms):
    panel = read(terms, students())
    with pytest.warns(ConvergenceWarning, match="raise max_iter") as caught:
        ddc.estimate(students(), panel, max_iter=2)
    assert "spectral" not in str(caught[0].message)
    with pytest.warns(ConvergenceWarning, match="larger tol"):
        ddc.estimate(ddc.models.BusEngine(0.9, 20), buses(), tol=1e-300, max_iter=30)


def buses():
    return ddc.simulate(ddc.models.BusEngine(0.9, 20, theta=[3.0, 100.0]), 100, 10)
