"""A batch of draws or starts gives what each of them gives alone."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from cases import FIRM, assert_close, duopoly, firms, machines, owners, patents

import ddc_torch as ddc
from ddc_torch.estimation import batched_runs as batch
from ddc_torch.estimation.starts import candidates
from ddc_torch.inference.resampling.bootstrap import bootstrap_draws
from ddc_torch.inference.resampling.replicates import Replicates

pytestmark = pytest.mark.filterwarnings("ignore::ddc_torch.errors.DDCWarning")
ONE = {"theta": [[1.0, -0.5, 1.0]]}


def curved():
    def utility(theta, x, a):
        return a["active"] * (theta.scale * (theta.bend * x.z).exp() - theta.entry * (1 - x.lag))

    options = {"utility": utility, "parameters": {"scale": 1.0, "bend": 0.3, "entry": 1.0}}
    return firms(None, theta=[[0.5, 0.6, 1.5]], **options)


def free_steps():
    """Plain noise would put some of its probabilities on their bound."""
    features = {"wear": lambda x, a: -0.3 * x.age * a["keep"], "RC": lambda x, a: -a["new"]}
    age = ddc.states.Counter("age", 6, "new", ddc.Free([0.3, 0.4, 0.3]))
    theta = [[1, 2, 0.3, 0.5, 0.2], [0.4, 1, 0.3, 0.5, 0.2]]
    return ddc.Model([age], ["keep", "new"], features, beta=0.9, theta=theta)


def sampled(panel):
    rng = np.random.default_rng(0)
    weight = torch.from_numpy(rng.uniform(0.5, 3, panel.n_units))
    return replace(panel, weight=weight, cluster=torch.arange(panel.n_units) // 4)


CASES = {
    "one type": (lambda: firms(**ONE), {}),
    "types and the long run": (firms, {}),
    "maximum likelihood": (firms, {"initial_state": "stationary_ml"}),
    "covariates": (firms, {"initial_state": "correlated"}),
    "one EM step": (firms, {"m_step": "em", "max_iter": 2000, "tol": 1e-4}),
    "shared": (lambda: firms().constrain(shared=["profit"]), {}),
    "on a bound": (lambda: firms(**ONE).constrain(bounds={"entry": (1.0, None)}), {}),
    "weights and clusters": (firms, {"panel": sampled}),
    "far from its centre": (
        lambda: firms(
            FIRM | {"profit": lambda x, a: a["active"] * (x.z + 200)}, theta=[[1, 199.5, 1]]
        ),
        {},
    ),
    "nonlinear": (curved, {}),
    "Bellman": (lambda: firms(**ONE), {"equation": "bellman"}),
    "truncated steps": (lambda: firms(z=ddc.states.AR1("z", 0.6, n=160), **ONE), {}),
    "NPL in a game": (duopoly, {}),
    "EPL in a game": (duopoly, {"equation": "epl"}),
    "a life cycle": (patents, {}),
    "laws and outcomes": (owners, {"initial_state": "conditional"}),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.thorough
def test_a_draw_is_the_estimate_on_its_units_whatever_its_batch(name):
    build, options = CASES[name]
    model, options = build(), {"tol": 1e-7, "n_starts": 1} | options
    panel = options.pop("panel", lambda panel: panel)(ddc.simulate(model, 400, 12))
    result = ddc.estimate(model, panel, init=model, **options)
    draws = bootstrap_draws(result, seed=0)
    assert draws.size > 4
    together = draws.of_batch(range(5))
    for number, theta in ((0, draws.of_batch([0])[0][0]), (3, draws.of_batch([7, 3])[1][0])):
        assert_close(theta, together[number][0], 1e-10)

    picks = np.random.default_rng(0).spawn(2)[1].integers(panel.n_clusters, size=panel.n_clusters)
    groups = np.arange(panel.n_units) if panel.cluster is None else panel.cluster.numpy()
    units = np.concatenate([np.flatnonzero(groups == pick) for pick in picks])
    expected = ddc.estimate(model, panel.select(units), init=result, **options)
    order = together[1][1].argsort(descending=True)
    assert_close(together[1][0][order], expected.theta, 300 * options["tol"])
    assert_close(together[1][1][order], expected.pi, 300 * options["tol"])


@pytest.mark.parametrize("size", [1, 2, 8, 16, 128])
def test_every_draw_is_in_one_batch(size):
    draws = Replicates(list, 0, size)
    batches = [*dict.fromkeys(map(draws.batch_with, range(256)))]
    assert [number for own in batches for number in own] == [*range(256)]
    assert len(batches[0]) <= 8 and len(batches[-1]) == size


def test_limits_on_beta_come_from_no_other_draw():
    model = patents(0, beta=ddc.Free(0.8), theta=[[0.6, 0.9, 0.8]])
    result = ddc.estimate(model, ddc.simulate(model, 3000, 10, first_states=1), init=model)
    assert bootstrap_draws(result, seed=0).size == 1


@pytest.mark.parametrize("failure", [batch.Apart, torch.linalg.LinAlgError])
def test_a_step_that_a_batch_cannot_take_is_taken_alone(failure, monkeypatch):
    result = ddc.estimate(firms(), ddc.simulate(firms(), 300, 12), n_starts=1)
    expected, sizes = ddc.bootstrap(result, 6).theta, []

    def refusing(problem, method, state, memory, steps=batch.outer_steps):
        sizes.append(problem.sample.units.fits[0])
        if sizes[-1] > 3:
            raise failure(np.arange(sizes[-1]) == 1 if failure is batch.Apart else "no")
        return steps(problem, method, state, memory)

    monkeypatch.setattr(batch, "outer_steps", refusing)
    assert_close(ddc.bootstrap(result, 6).theta, expected, 1e-10)
    assert min(sizes) <= 3 < sizes[0]


@pytest.mark.parametrize(
    "model", [firms(), machines().constrain(shared=["wear"]), owners(2), free_steps()]
)
@pytest.mark.thorough
def test_starts_climb_as_they_do_alone(model, monkeypatch):
    panel, options = ddc.simulate(model, 300, 10), {"n_starts": 7, "tol": 1e-4}
    together = ddc.estimate(model, panel, **options).optima
    monkeypatch.setattr(candidates, "_BATCH_ENTRIES", 0)
    alone = ddc.estimate(model, panel, **options).optima
    assert together[["starts", "moves"]].equals(alone[["starts", "moves"]])
    assert_close(together.screened.tolist(), alone.screened.tolist(), 1e-7)
