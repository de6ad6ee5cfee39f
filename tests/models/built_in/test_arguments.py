"""A built-in model hands each further argument to `Model`, and drops none in silence."""

from functools import partial

import pytest
import torch

import ddc_torch as ddc
from ddc_torch.errors import DDCWarning, ModelError

pytestmark = pytest.mark.filterwarnings("ignore:Tauchen's grid")

PRICES = {"mean": [1.0, 0.8], "persistence": 0.5, "shock_covariance": 0.02}
GAME = partial(ddc.models.EntryGame, n_firms=2, shifters=[])
MODELS = [
    partial(ddc.models.BrandChoice, ["a", "b"], PRICES, n_grid=2),
    partial(ddc.models.BusEngine, n_states=5),
    partial(ddc.models.ClubStores, [[3, 1], [1, 3]], n_firms=2),
    partial(ddc.models.Cola, n_grid=2),
    partial(ddc.models.EntryExit, n_grid=2),
    GAME,
]
each_model = pytest.mark.parametrize("build", MODELS, ids=lambda build: build.func.__name__)


@each_model
def test_further_parameters_follow_the_designs(build):
    plain = build(n_types=2)
    model = build(n_types=2, parameters={"odds": 1.5}, beta=lambda theta: theta.odds.sigmoid())
    assert model.names == (*plain.names, "odds")
    assert torch.equal(model.theta[:, :-1], plain.theta)
    assert model.theta[:, -1].tolist() == [1.5, 1.5]


@each_model
def test_a_parameter_that_nothing_reads_is_refused(build):
    with pytest.raises(ModelError, match=r"Nothing can read the parameters \['odds'\]"):
        build(parameters=["odds"])


@each_model
def test_shares_and_restrictions_reach_the_model(build):
    first, second, third = build().names[:2] + build().names[-1:]
    model = build(n_types=2, pi=[0.9, 0.1], fixed={first: 7.0}, bounds={second: (20, 30)})
    assert model.pi.tolist() == pytest.approx([0.9, 0.1])
    assert model.theta[:, :2].tolist() == [[7.0, 20.0]] * 2
    assert build(n_types=2, shared=[third]).constraints.shared == (third,)


def test_a_competition_that_theta_overrules_is_named():
    with pytest.warns(DDCWarning, match="competition=4 has no effect.* the value 1.5"):
        GAME(4.0, theta=[1.0, 1.5, 1.0, 1.9, 1.8])
    for agreeing in (GAME(4.0, theta=[1.0, 4.0, 1.0, 1.9, 1.8]), GAME(4.0)):
        assert agreeing.theta[0, 1] == 4
