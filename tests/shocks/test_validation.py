"""A family of shocks with a mistake is refused when a model is built, and a sound one is not."""

import numpy as np
import pytest
import torch
from cases import assert_close

import ddc_torch as ddc
from ddc_torch.errors import ModelError
from ddc_torch.shocks import Logit, Shocks

S = ddc.states


class Nested(Shocks):
    """The first action stands alone, and the others share a nest."""

    def __init__(self, dissimilarity=0.5):
        self.dissimilarity = dissimilarity

    def parts(self, values, dim):
        first, nest = values.split([1, values.shape[dim] - 1], dim)
        inner = nest / self.dissimilarity
        return inner, torch.cat([first, self.dissimilarity * inner.logsumexp(dim, True)], dim)

    def surplus(self, values, dim):
        return self.parts(values, dim)[1].logsumexp(dim)

    def log_ccp(self, values, dim):
        inner, outer = self.parts(values, dim)
        first, nest = outer.log_softmax(dim).split(1, dim)
        return torch.cat([first, nest + inner.log_softmax(dim)], dim)


def changed(base=Nested, **methods):
    return type("Mine", (base,), methods)()


def upkeep(shocks, states=(), **options):
    wear = S.Stock("wear", 4, {"repair": -1, "replace": -3}, shocks={0: 0.4, 1: 0.6})
    features = {"wear": lambda x, a: -a["keep"] * x.wear, "new": lambda x, a: -a["replace"]}
    options = {"beta": 0.9, "theta": [0.4, 1.0], "shocks": shocks} | options
    return ddc.Model([*states, wear], ["keep", "repair", "replace"], features, **options)


def worn_only(x, a):
    return (a != "repair") | (x.wear > 0)


SOUND = Nested()
MISTAKES = {
    "the logit's surplus": (changed(surplus=lambda _, v, dim: v.logsumexp(dim)), "gradient of"),
    "probabilities": (changed(log_ccp=lambda _, v, dim: SOUND.ccp(v, dim)), "sum to 1"),
    "a kept dimension": (changed(surplus=lambda _, v, dim: v.logsumexp(dim, True)), "of shape"),
    "the last dimension": (changed(log_ccp=lambda _, v, dim: v.log_softmax(-1)), "sum to 1"),
    "float32": (changed(surplus=lambda _, v, dim: SOUND.surplus(v, dim).float()), "float64"),
    "no dim": (changed(log_ccp=lambda _, v: v.log_softmax(-1)), "TypeError"),
    "detached": (changed(log_ccp=lambda _, v, dim: SOUND.log_ccp(v.detach(), dim)), "detach"),
    "a fixed dim": (changed(surplus=lambda _, v, dim: v.logsumexp(1)), "of shape"),
    "a lost maximum": (
        changed(surplus=lambda _, v, dim: SOUND.surplus(v - v.detach().amax(dim, True), dim)),
        "Detach nothing",
    ),
    "clamped values": (
        changed(surplus=lambda _, v, dim: SOUND.surplus(v.clamp(-700, 700), dim)),
        "only their differences",
    ),
    "two large scales": (
        changed(
            surplus=lambda _, v, dim: 1000 * SOUND.surplus(v / 1000, dim),
            log_ccp=lambda _, v, dim: SOUND.log_ccp(v / 1400, dim),
        ),
        "gradient of",
    ),
    "a sign": (Nested(-0.5), "does not rise"),
    "trained": (Nested(torch.tensor(0.5, requires_grad=True)), "cannot be estimated"),
    "free": (Nested(ddc.Free(0.5)), "plain numbers"),
    "the logit's closed forms": (
        changed(
            Logit,
            surplus=lambda _, v, dim: 2 * (v / 2).logsumexp(dim),
            log_ccp=lambda _, v, dim: (v / 2).log_softmax(dim),
        ),
        "Subclass Shocks itself",
    ),
}


@pytest.mark.parametrize("name", MISTAKES)
def test_a_mistake_is_named(name):
    shocks, words = MISTAKES[name]
    with pytest.raises(ModelError, match=f"The shocks .*{words}"):
        upkeep(shocks)


def test_only_a_model_with_choice_sets_needs_a_family_that_bears_them():
    shocks = changed(log_ccp=lambda _, v, dim: SOUND.ccp(v, dim).log())
    model = upkeep(shocks)
    assert_close(ddc.solve(model).ccp, ddc.solve(upkeep(SOUND)).ccp, 1e-12)
    with pytest.raises(ModelError, match=r"not on offer.*not finite"):
        upkeep(shocks, available=worn_only)
    with pytest.raises(ModelError, match=r"not on offer.*not finite"):
        ddc.counterfactual(model, available=worn_only)


def test_a_floor_under_an_action_that_is_not_on_offer_is_refused():
    shocks = changed(log_ccp=lambda _, v, dim: SOUND.log_ccp(v, dim).clamp_min(-20))
    with pytest.raises(ModelError, match="no floor"):
        upkeep(shocks, available=worn_only)


@pytest.mark.parametrize("scale", [0.01, 1000.0])
def test_a_family_of_any_scale_has_the_same_errors(scale):
    shocks = changed(
        surplus=lambda _, v, dim: scale * SOUND.surplus(v / scale, dim),
        log_ccp=lambda _, v, dim: SOUND.log_ccp(v / scale, dim),
    )
    panel = ddc.simulate(upkeep(SOUND, available=worn_only), 200, 10, seed=0)
    fits = [ddc.estimate(upkeep(each, available=worn_only), panel) for each in (shocks, SOUND)]
    assert_close(fits[0].standard_errors() / scale, fits[1].standard_errors(), 1e-5)


def test_an_approximate_family_states_its_accuracy():
    def rough(_, values, dim):
        return SOUND.surplus(1.01 * values, dim)

    with pytest.raises(ModelError, match="accuracy"):
        upkeep(changed(surplus=rough))
    assert upkeep(changed(surplus=rough, accuracy=0.05)).shocks.accuracy == 0.05


@pytest.mark.parametrize("states", [(), (S.Period("age", 0, 3),)], ids=["infinite", "finite"])
def test_a_surplus_that_autograd_saves_has_its_gradient(states):
    with torch.inference_mode():
        upkeep(SOUND, states, available=worn_only)
    model = upkeep(SOUND, states, available=worn_only)
    panel = ddc.simulate(model, 50, 4, seed=0, start={"wear": 0})
    model(panel).backward()
    theta, steps = model.theta.detach(), 1e-6 * torch.eye(2, dtype=torch.float64)
    ends = [[model.with_parameters(theta + s * h)(panel).item() for h in steps] for s in (1, -1)]
    assert_close(model.theta.grad[0], np.subtract(*ends) / 2e-6, 1e-5)


def test_a_result_has_its_own_copy_of_the_family_and_names_it():
    shocks = Nested()
    model = upkeep(shocks)
    result = ddc.estimate(model, ddc.simulate(model, 200, 10, seed=0))
    shocks.dissimilarity = result.model.shocks.dissimilarity = 0.9
    assert "Nested shocks" in result.summary()
    assert_close(result.predict().loglik, result.loglik, 1e-6)
