"""Families of shocks in files, copies and pickles, in the command, and under gradient steps."""

import copy
import pickle
from functools import partial

import pytest
import torch
from torch import nn

import ddc_torch as ddc
from ddc_torch.errors import FileError
from ddc_torch.models.formula_probes import same_shocks
from ddc_torch.runs.folder.identity import model_digest
from ddc_torch.shocks import Logit, NestedLogit, Normal, Wage

Free = ddc.Free
WORKSHOP = {"workshop": ["repair", "replace"]}


def shop(shocks, **options):
    features = {
        "wear": lambda x, a: -a["run"] * x.wear / 3,
        "repair": lambda x, a: -a["repair"] * (1 + x.wear / 10),
        "replace": lambda x, a: -a["replace"],
    }
    wear = ddc.states.Stock("wear", 6, {"run": 1, "repair": -2, "replace": -6})
    actions = ["run", "repair", "replace"]
    return ddc.Model([wear], actions, features, beta=0.8, shocks=shocks, theta=[1, 1, 2], **options)


def job(mean=lambda theta, x: theta.level + x.z / 2, start=0.5, points="auto", **wage):
    offer = Wage("log_wage", mean, **{"error": 0.2, "logs": True} | wage)
    return ddc.Model(
        [ddc.states.Markov("z", [[0.7, 0.2, 0.1], [0.2, 0.6, 0.2], [0.1, 0.2, 0.7]])],
        ["home", "work"],
        {"leisure": lambda x, a: a["home"]},
        beta=0.8,
        parameters={"level": 0.0},
        shocks=Normal([1.0, Free(start)], wages={"work": offer}, points=points),
    )


def saved(model, path):
    result = ddc.estimate(model, ddc.simulate(model, 200, 5))
    result.save(path)
    return result


@pytest.mark.parametrize(
    "build",
    [
        lambda: shop(NestedLogit(WORKSHOP, {"workshop": 0.6})),
        lambda: shop(Normal(1, [[1, 0.2, 0], [0.2, 1, 0], [0, 0, 1]], points=64)),
        lambda: ddc.models.BusEngine(
            0.9, 9, theta=[2, 200], shocks=Logit(Free(1)), fixed={"RC": 2}
        ),
    ],
)
def test_a_family_of_numbers_loads_by_itself(build, tmp_path):
    result, loaded = saved(build(), tmp_path / "r.ddc"), ddc.load(tmp_path / "r.ddc")
    assert loaded.model.names == result.model.names
    assert torch.equal(ddc.solve(loaded.model).ccp, ddc.solve(result.model).ccp)


def test_a_file_knows_its_nests(tmp_path):
    saved(shop(NestedLogit(WORKSHOP, 0.6)), path := tmp_path / "r.ddc")
    ddc.load(path, model=shop(NestedLogit({"shop": ["replace", "repair"]}, 0.6)))
    others = [NestedLogit({"keep": ["run", "repair"]}, 0.6), NestedLogit(WORKSHOP, 0.61)]
    for other in [*others, Logit(), Normal()]:
        with pytest.raises(FileError, match="in the shocks"):
            ddc.load(path, model=shop(other))


def test_a_file_knows_its_wages_but_not_where_the_search_began(tmp_path):
    result = saved(job(), path := tmp_path / "r.ddc")
    assert ddc.load(path, model=job(start=0.9)).predict().loglik == pytest.approx(result.loglik)
    for change in ({"logs": False}, {"error": 0.21}, {"worth": 2.0}):
        with pytest.raises(FileError, match="in the shocks"):
            ddc.load(path, model=job(**change))
    with pytest.raises(FileError, match="in the mean log wages"):
        ddc.load(path, model=job(lambda theta, x: theta.level + x.z**2 / 2))
    with pytest.raises(FileError, match="code of your own"):
        ddc.load(path)
    again = pickle.loads(pickle.dumps(result))
    assert again.predict().loglik == pytest.approx(result.loglik)


def test_models_are_told_apart_by_their_shocks_and_not_by_first_values():
    assert same_shocks(job(), job(start=0.9).with_parameters(n_types=2))
    assert not same_shocks(job(), job(worth=2.0))
    others = [{}, {"points": 64}, {"logs": False}, {"mean": lambda theta, x: theta.level}]
    digests = [model_digest(job(**change)) for change in others]
    assert len({*digests}) == len(others) and digests[0] == model_digest(job())


class Skill(nn.Linear):
    def __init__(self):
        super().__init__(1, 1, bias=False, dtype=torch.float64)

    def forward(self, theta, x):
        return theta.level + super().forward(x.z[..., None].double())[..., 0]


def test_a_network_in_a_wage_is_trained_copied_and_saved(tmp_path):
    network, panel = Skill(), ddc.simulate(job(), 50, 3)
    nn.init.constant_(network.weight, 0.3)
    model = job(network)
    (loglik := model(panel)).backward()
    copies = [copy.deepcopy(model), pickle.loads(pickle.dumps(model))]
    with torch.no_grad():
        network.weight += 1e-6
        assert float(model(panel) - loglik) / 1e-6 == pytest.approx(
            network.weight.grad.item(), 1e-4
        )
        network.weight += 0.2
        for other in copies:
            assert other(panel) == loglik
            other.load_state_dict(model.state_dict())
            assert other(panel) == model(panel)
    result = saved(model.requires_grad_(False), path := tmp_path / "r.ddc")
    assert ddc.load(path, model=job(Skill())).predict().loglik == pytest.approx(result.loglik)


def test_a_step_keeps_the_correlations_positive_definite():
    import lightning

    from ddc_torch.runs.training import LikelihoodModule, PanelDataModule

    corr = [[1, 0.6, Free(0.0)], [0.6, 1, 0.6], [0, 0.6, 1]]
    model = shop(Normal(1, corr, points=16), fixed={"wear": 1, "repair": 1, "replace": 2})
    panel = ddc.simulate(model.with_parameters({"corr.run.replace": -0.25}), 500, 4)
    module = LikelihoodModule(model, optimizer=partial(torch.optim.Adam, lr=0.9))
    quiet = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar"), False)
    trainer = lightning.Trainer(max_epochs=1, accelerator="cpu", **quiet)
    trainer.fit(module, PanelDataModule(panel))
    # The matrix is singular at −0.28, so the step of 0.9 was halved three times.
    assert model.theta[0, -1].item() == pytest.approx(-0.1125)


BUS = "model=bus_engine model.beta=0.9 model.n_states=9 +model.theta=[2,200] data.n_units=100"


@pytest.mark.parametrize(
    ("options", "shocks"),
    [
        ("shocks=normal model.shocks.sd=2", Normal(2)),
        ("shocks=scaled_logit model.fixed={RC:2}", Logit(Free(1.0))),
        (
            "shocks=nested_logit model.shocks.nests={all:[keep,replace]} model.fixed={RC:2}",
            NestedLogit({"all": ["keep", "replace"]}, Free(0.8)),
        ),
    ],
)
def test_the_command_takes_a_family(command, options, shocks):
    assert command.result(BUS, options)["converged"]
    model = ddc.load("run/result.ddc").model
    assert same_shocks(model, ddc.models.BusEngine(0.9, 9, shocks=shocks))
    assert "other settings" in command.refusal(BUS, "output=run")
