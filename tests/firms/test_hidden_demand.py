"""An industry whose demand only the firms see, against a forward pass over its markets' counts."""

import numpy as np
import pytest
from scipy.stats import binom

import ddc_torch as ddc
from ddc_torch.errors import ModelError

pytestmark = pytest.mark.filterwarnings("ignore::ddc_torch.errors.DataWarning")
CHAIN = np.array([[0.85, 0.15], [0.25, 0.75]])


def industry(theta=(1.5, 0.9, 1.5), chain=CHAIN, **more):
    features = {
        "profit": lambda x, a: a["stay"] * (0.3 + 2 * x.boom) / (1 + 0.5 * x.rivals()),
        "fixed": lambda x, a: -a["stay"],
        "entry": lambda x, a: -a["stay"] * x.entrant,
    }
    demand = ddc.states.Markov("boom", chain, [0, 1], hidden=True)
    options = {"terminal": ["leave"], "firms": ddc.Firms(4, 2), "beta": 0.8, "theta": list(theta)}
    return ddc.Model([demand], ["leave", "stay"], features, **options, **more)


def forward_pass(theta, counts):
    chain = np.array([[1 - theta[3], theta[3]], CHAIN[1]]) if len(theta) > 3 else CHAIN
    stay = ddc.solve(industry(theta[:3], chain)).to_frame()["stay"].to_numpy().reshape(2, 4, 2)
    n, exits, entries = (
        counts[name].to_numpy(int)[:, None] for name in ("firms", "exits", "entries")
    )
    chances = binom.pmf(exits, n, 1 - stay[0, n[:, 0] - 1])
    chances = chances * binom.pmf(entries, np.minimum(2, 4 - n), stay[1, n[:, 0].clip(max=3)])
    belief, total = chain[[1, 0], [0, 1]] / (2 - chain.trace()), 0.0
    for chance in chances.reshape(counts.unit.nunique(), -1, 2).transpose(1, 0, 2):
        joint = belief * chance
        total += np.log(joint.sum(1)).sum()
        belief = joint / joint.sum(1, keepdims=True) @ chain
    return total


@pytest.fixture(scope="module")
def counts():
    return ddc.simulate(industry(), 200, 6, start={"firms": 1}).to_counts(industry())


def free_chain(theta):
    return [[1 - theta.rise, theta.rise], [0.25, 0.75]]


@pytest.mark.parametrize("is_free", [False, True])
def test_epl_is_maximum_likelihood(counts, is_free):
    model = industry()
    if is_free:
        more = {"parameters": {"rise": 0.15}, "bounds": {"rise": (0, 1)}}
        model = industry([1.5, 0.9, 1.5, 0.15], free_chain, **more)
    roles = {name: name for name in ("unit", "time", "firms", "exits", "entries")}
    panel = ddc.Panel.from_counts(counts, **roles, model=model)
    result = ddc.estimate(model, panel, equation="epl", initial_state="conditional", tol=1e-8)
    point = result.theta[0].numpy()
    assert result.loglik == pytest.approx(forward_pass(point, counts), abs=1e-6)
    score = [
        forward_pass(point + h, counts) - forward_pass(point - h, counts)
        for h in 1e-5 * np.eye(len(point))
    ]
    assert np.abs(np.array(score) / 2e-5 * result.standard_errors().numpy()).max() < 1e-5


def test_net_changes_are_refused_before_any_work(counts):
    roles = {name: name for name in ("unit", "time", "firms")}
    panel = ddc.Panel.from_counts(counts, **roles, exits=None, entries=None, model=industry())
    with pytest.raises(ModelError, match="exits and entries"):
        ddc.estimate(industry(), panel)


def test_a_prediction_does_not_learn_from_the_rivals_of_its_own_period(counts):
    roles = {name: name for name in ("unit", "time", "firms", "exits", "entries")}
    panel = ddc.Panel.from_counts(counts, **roles, model=industry())
    stay = ddc.estimate(industry(), panel, init=industry()).predict().choices["stay"]
    assert stay.groupby(["unit", "time", "entrant"]).std().max() < 1e-12
