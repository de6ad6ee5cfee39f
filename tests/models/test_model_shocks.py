"""A model keeps its shocks through every copy, and no file comes back with other ones."""

import copy
import pickle

import numpy as np
import pytest
import torch
from cases import assert_close
from scipy.special import log_softmax

import ddc_torch as ddc
from ddc_torch.errors import FileError, ModelError, OptionError
from ddc_torch.runs.folder.identity import model_digest

S = ddc.states
pytestmark = pytest.mark.filterwarnings("ignore::ddc_torch.errors.DDCWarning")
PRICES = {"mean": [1.0, 0.75], "persistence": 0.5, "shock_covariance": [0.03, 0.02]}
MOVES = [[0.75, 0.25], [0.5, 0.5]]


class Scaled(ddc.shocks.Shocks):
    """Gumbel shocks of another scale."""

    def __init__(self, scale):
        self.scale = scale

    def surplus(self, values, dim):
        return self.scale * torch.logsumexp(values / self.scale, dim)

    def log_ccp(self, values, dim):
        return torch.log_softmax(values / self.scale, dim)


def buses(**options):
    return ddc.models.BusEngine(0.9, 8, theta=[2.0, 300.0], **options)


def declared(**options):
    features = {"gain": lambda x, a: a["work"] * x.z, "cost": lambda x, a: -a["work"]}
    return ddc.Model([S.Markov("z", MOVES)], ["rest", "work"], features, beta=0.8, **options)


def from_arrays(**options):
    return ddc.LinearModel([[[0.0], [1.0]], [[0.0], [2.0]]], [MOVES, MOVES[::-1]], 0.8, **options)


def fitted(model, **options):
    return ddc.estimate(model, ddc.simulate(model, 60, 6, seed=0), **options)


@pytest.mark.parametrize(
    "build",
    [
        buses,
        declared,
        from_arrays,
        lambda **options: ddc.models.EntryExit(n_grid=2, **options),
        lambda **options: ddc.models.EntryGame(1.0, 2, shifters=[], **options),
        lambda **options: ddc.models.ClubStores(torch.ones(2, 2), 2, **options),
        lambda **options: ddc.models.Cola(1, 1, **options),
        lambda **options: ddc.models.BrandChoice(["a", "b"], PRICES, n_grid=2, **options),
    ],
)
def test_every_model_takes_them(build):
    shocks = Scaled(2.0)
    assert build().shocks == ddc.shocks.Logit()
    assert build(shocks=shocks).shocks is shocks
    for wrong in ("probit", Scaled, None):
        with pytest.raises(ModelError, match=r"shocks is .*Give an instance"):
            build(shocks=wrong)


def test_every_copy_keeps_them():
    model = declared(shocks=Scaled(2.0))
    copies = [
        copy.deepcopy(model),
        pickle.loads(pickle.dumps(model)),
        model.with_parameters({"gain": 1.0}),
        model.with_parameters(n_types=2).with_type_covariates(["age"]),
        model.with_states(S.Markov("z", ddc.Free(MOVES))),
        model.constrain(fixed={"cost": 1.0}).unconstrained(),
    ]
    assert [each.shocks.scale for each in copies] == [2.0] * len(copies)
    assert "shocks=Scaled" in repr(model)
    assert "shocks" not in repr(declared())


def test_a_pickle_from_before_shocks_gets_the_logit():
    model = declared()
    del vars(model.declaration)["shocks"]
    assert pickle.loads(pickle.dumps(model)).shocks == ddc.shocks.Logit()


def test_values_go_through_the_shocks_and_probabilities_do_not():
    model = declared(shocks=Scaled(2.0), available=lambda x, a: (a.index == 0) | (x.z > 0))
    values = torch.tensor([0.5, -1.0]).double().view(1, 1, 2, 1, 1)
    assert_close(model.log_ccp(values)[..., 1].flatten(), log_softmax([0.25, -0.5]), 1e-14)
    assert_close(model.normalised(values)[..., 1].flatten(), 2 * log_softmax([0.25, -0.5]), 1e-14)
    ccp = np.array([[[1.0, 0.0], [0.3, 0.7]]])
    assert_close(model.log_ccp_from(ccp).exp()[0, 0, :, 0].T, ccp[0], 1e-14)
    assert_close(model.uniform_policy().ccp[0, 0, :, 0].T, [[1.0, 0.0], [0.5, 0.5]], 1e-14)


@pytest.mark.parametrize("build", [buses, declared, from_arrays])
def test_a_file_never_comes_back_with_other_shocks(build, tmp_path):
    scaled, logit = tmp_path / "scaled.ddc", tmp_path / "logit.ddc"
    fitted(build(shocks=Scaled(2.0))).save(scaled)
    fitted(build(shocks=ddc.shocks.Logit())).save(logit)
    assert ddc.load(scaled, model=build(shocks=Scaled(2.0))).model.shocks.scale == 2.0
    assert ddc.load(logit).model.shocks == ddc.shocks.Logit()
    with pytest.raises(FileError, match="needs code of your own"):
        ddc.load(scaled)
    pairs = [
        (scaled, build()),
        (scaled, build(shocks=Scaled(2.1))),
        (logit, build(shocks=Scaled(2.0))),
    ]
    for path, other in pairs:
        with pytest.raises(FileError, match="in the shocks"):
            ddc.load(path, model=other)


def test_a_run_folder_tells_shocks_apart():
    families = [ddc.shocks.Logit(), Scaled(2.0), Scaled(2.1), Scaled(2.0)]
    logit, first, second, again = (model_digest(buses(shocks=each)) for each in families)
    assert logit == model_digest(buses())
    assert first == again
    assert len({logit, first, second}) == 3


def test_shocks_that_change_after_the_estimate_are_refused():
    class Shared(Scaled):
        """No copy holds a class's attribute."""

        scale, __init__ = 2.0, object.__init__

    result = fitted(buses(shocks=Shared()))
    Shared.scale = 3.0
    with pytest.raises(ModelError, match="other values than when this estimate was made"):
        result.predict()


def test_fits_with_other_shocks_are_not_compared():
    truth = buses().with_parameters([[1.0, 100.0], [5.0, 500.0]])
    panel = ddc.simulate(truth, 200, 20, seed=0)
    fewer, more = ddc.estimate(buses(shocks=Scaled(2.0)), panel), ddc.estimate(truth, panel)
    with pytest.raises(OptionError, match="differ in shocks"):
        ddc.likelihood_ratio_test(fewer, more, 2)


def test_a_bootstrap_refuses_a_rebuilt_model_with_other_shocks():
    result = fitted(buses(shocks=Scaled(2.0)))
    with pytest.raises(OptionError, match="other shocks"):
        ddc.bootstrap(result, 2, transitions=lambda _: buses())
