"""Simulated categories, and the random numbers of a seed."""

import threading
from dataclasses import replace

import numpy as np
import pytest
import torch
from torch import distributions as D

import ddc_torch as ddc
from ddc_torch.errors import DataWarning, OptionError

pytestmark = pytest.mark.filterwarnings("error::ddc_torch.errors.DDCWarning")
S, WORK = ddc.states, {"taste": lambda x, a: a["work"]}
PLAIN = ddc.Model([S.LaggedAction("lag")], ["home", "work"], WORK, beta=0.9, theta=[[-1], [1]])
DECLARED = PLAIN.with_type_covariates(["region"])
REGIONS = np.array(["north", "south", "west"])[np.arange(900) % 3]
EFFECTS = ("region=south", "region=west")


def regional(regions=REGIONS):
    frame = ddc.simulate(PLAIN, len(regions), 1).to_frame(PLAIN).assign(region=regions)
    frame["region"] = frame.region.astype("category")
    panel = ddc.Panel.from_frame(frame, unit="unit", time="time", action="action", model=DECLARED)
    return DECLARED.for_panel(panel).with_parameters(type_effects=[[30.0, -30.0], [0, 0]])


def test_a_category_keeps_its_base():
    truth = regional()
    panel = ddc.simulate(truth, 900, 2, covariates={"region": REGIONS})
    assert list(panel.covariates) == ["region=north", *EFFECTS]
    assert np.array_equal(panel.covariates["region=north"], REGIONS == "north")
    assert DECLARED.for_panel(panel).type_covariates == EFFECTS
    again = ddc.simulate(truth, 900, 2, covariates=panel.covariates)
    assert torch.equal(again.action, panel.action)
    dummies = ddc.simulate(truth, 900, 2, covariates={n: panel.covariates[n] for n in EFFECTS})
    assert DECLARED.for_panel(dummies).type_covariates == EFFECTS


def test_labels_are_read_as_in_a_panel():
    panel = ddc.simulate(regional(), 60, 1, covariates={"region": ["South", " west "] * 30})
    assert panel.true_types.tolist() == [0, 1] * 30
    coded = ddc.simulate(regional([1, 2, 3]), 60, 1, covariates={"region": [2.0, 3.0] * 30})
    assert coded.true_types.tolist() == [0, 1] * 30


@pytest.mark.parametrize(("label", "words"), [("sooth", "'sooth'.*'north'"), (None, "missing")])
def test_an_unknown_label_is_refused(label, words):
    with pytest.raises(OptionError, match=words):
        ddc.simulate(regional(), 2, 1, covariates={"region": ["west", label]})


def test_a_loaded_model_knows_its_labels(tmp_path):
    truth = regional().with_parameters(type_effects=[[1.0, -1.0], [0, 0]])
    panel = ddc.simulate(truth, 900, 6, covariates={"region": REGIONS})
    ddc.estimate(truth, panel, init=truth, n_starts=1, tol=1e-3).save(tmp_path / "fit")
    with pytest.raises(OptionError, match="'east'"):
        ddc.simulate(ddc.load(tmp_path / "fit").model, 1, 1, covariates={"region": ["east"]})


def test_declared_dummies_take_one_other_label_for_the_base():
    model = PLAIN.with_type_covariates(EFFECTS)
    assert (
        "region=north" in ddc.simulate(model, 3, 1, covariates={"region": REGIONS[:3]}).covariates
    )
    with pytest.warns(DataWarning, match="'north', 'sooth'"):
        ddc.simulate(model, 3, 1, covariates={"region": ["north", "sooth", "west"]})


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng: rng.binomial(1, 0.3, 400),
        lambda rng: rng.uniform(20, 60, 400),
        lambda rng: rng.choice([0, 1, 0], 400, p=[0.3, 0.4, 0.3]),
        lambda rng: rng.random((3, 400))[2] < 0.5,
    ],
)
def test_inputs_from_the_seeds_own_numbers_are_noticed(draw):
    model, values = PLAIN.with_type_covariates(["x"]), draw(np.random.default_rng(5))
    with pytest.warns(DataWarning, match="'x' was drawn from the same .* seed=5"):
        ddc.simulate(model, 400, 2, 5, covariates={"x": values})
    for seed in range(6, 26):
        ddc.simulate(model, 400, 2, seed, covariates={"x": values})


def test_first_states_from_a_panel_of_the_same_seed_are_noticed():
    """They came from the numbers that now decide the first choices."""
    model = PLAIN.with_parameters([[0.0]])
    first = ddc.simulate(model, 400, 1).state
    with pytest.warns(DataWarning, match="first 'lag'"):
        tied = ddc.simulate(model, 400, 1, first_states=first)
    assert torch.equal(tied.action[:, 0], first)
    cured = ddc.simulate(model, 400, 1, seed=1, first_states=first)
    assert abs(np.corrcoef(cured.action[:, 0], first)[0, 1]) < 0.15
    # With one type the seed's first numbers decide nothing.
    ddc.simulate(model, 400, 1, first_states=np.random.default_rng(0).binomial(1, 0.5, 400))


@pytest.mark.parametrize("law", [D.Normal, D.Gamma, D.Beta, D.Gumbel, D.Laplace, D.Weibull])
def test_outcomes_neither_use_nor_move_the_global_generator(law):
    def model(disturbed):
        class ParametricTable(law):
            def sample(self, shape=()):
                if disturbed:
                    (other := threading.Thread(target=torch.rand, args=(7,))).start()
                    other.join()
                return super().sample(shape)

        outcomes = {"y": lambda theta, x, a: ParametricTable(theta.level + a["work"], 1.0)}
        options = {"outcomes": outcomes, "parameters": {"level": 1.0}, "beta": 0.9}
        return ddc.Model([S.LaggedAction("lag")], ["home", "work"], WORK, **options)

    before = torch.get_rng_state()
    alone = ddc.simulate(model(False), 20, 2).outcomes["y"]
    assert torch.equal(torch.get_rng_state(), before) and len(alone.unique()) == 40
    assert torch.equal(ddc.simulate(model(True), 20, 2).outcomes["y"], alone)


def test_a_level_of_forward_mode_does_not_change_a_panel():
    """Torch has one such level for all threads."""
    states = [S.Markov(name, ddc.Free([[0.6, 0.4], [0.3, 0.7]])) for name in "yz"]
    model = ddc.Model(states, ["home", "work"], WORK, beta=0.9)
    with torch.autograd.forward_ad.dual_level():
        beside = ddc.simulate(model, 50, 4)
    assert torch.equal(beside.state, ddc.simulate(model, 50, 4).state)


def test_a_panel_is_built_from_lists_and_arrays():
    panel = ddc.simulate(PLAIN, 3, 2)
    again = replace(panel, time=panel.time.numpy(), action=panel.action[:, 0].tolist())
    assert again.to_frame(PLAIN).equals(panel.to_frame(PLAIN))
