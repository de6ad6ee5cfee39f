"""A model is a module like any other."""

import copy
import io
import pickle
import warnings

import numpy as np
import pytest
import torch
from cases import FIRM, ROOT, assert_close, bent_machine, duopoly, firms, machines, neural_machine
from torch import nn

import ddc_torch as ddc
from ddc_torch.errors import ConvergenceWarning, DDCWarning, ModelError, OptionError

MODELS = {
    "buses": lambda: ddc.models.BusEngine(n_states=12, theta=[[3.0, 200.0]]),
    "entry": lambda: ddc.models.EntryExit(n_grid=3),
    "cola": lambda: ddc.models.Cola(2, 3),
    "clubs": lambda: ddc.models.ClubStores([[0.8, 0.2], [0.2, 0.8]]),
    "game": duopoly,
    "lambdas": machines,
    "network": lambda: neural_machine(dtype=torch.float32),
}


@pytest.fixture(params=MODELS)
def case(request):
    model = MODELS[request.param]()
    return model, ddc.simulate(model, 20, 5), MODELS[request.param]


def loglik(model, panel):
    return model(panel, initial_state="conditional")


def test_copies_have_the_same_likelihood(case):
    model, panel, _ = case
    (expected := loglik(model, panel)).backward()
    torch.save(model, file := io.BytesIO())
    loaded = torch.load(io.BytesIO(file.getvalue()), weights_only=False)
    for other in (loaded, pickle.loads(pickle.dumps(model)), copy.deepcopy(model)):
        assert_close(loglik(other, panel), expected, 1e-8)
        assert not set(map(id, other.parameters())) & set(map(id, model.parameters()))


def test_a_state_dict_holds_all_that_the_likelihood_depends_on(case):
    model, panel, build = case
    model.beta, other = 0.7, build()
    for parameter in model.parameters():
        parameter.data += 0.1
    expected = loglik(model, panel)
    assert loglik(other, panel) != expected
    torch.save(model.state_dict(), file := io.BytesIO())
    other.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert_close(loglik(other, panel), expected, 1e-8)


def test_a_state_dict_brings_its_transitions():
    model, other = (firms(FIRM, ddc.states.Markov("z", m)) for m in ([[0.5] * 2] * 2, np.eye(2)))
    panel = ddc.simulate(model, 20, 5)
    other(ddc.simulate(other, 3, 2, first_states=0), initial_state="conditional")
    other.load_state_dict(model.state_dict())
    assert_close(other(panel), model(panel), 1e-9)


@pytest.mark.parametrize("name", ["cola", "game", "lambdas"])
def test_modes_leave_no_trace(name):
    model = MODELS[name]()
    panel = ddc.simulate(model, 20, 5)
    expected = loglik(fresh := MODELS[name](), panel)
    with torch.inference_mode():
        assert_close(loglik(model, panel), expected, 1e-9)
    with torch.autocast("cpu"):
        found = loglik(model, panel)
        found.backward()
    expected.backward()
    assert_close(found, expected, 1e-9)
    assert_close(model.theta.grad, fresh.theta.grad, 1e-7)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_a_lower_precision_is_refused(dtype):
    panel = ddc.simulate(machines(), 20, 5)
    with pytest.raises(ModelError, match="float64"):
        machines().to(dtype)(panel)


def test_estimate_says_what_it_does_not_fit():
    panel, network = ddc.simulate(bent_machine(), 200, 10), neural_machine(dropout=0.5)
    patient = bent_machine()
    patient.beta = nn.Parameter(torch.tensor(0.5, dtype=torch.float64))
    for model, part in ((network, "network"), (patient, "discount factor")):
        with pytest.warns(DDCWarning, match=f"{part}.*frozen"):
            held = ddc.estimate(model, panel, initial_state="conditional")
        with warnings.catch_warnings(action="error", category=DDCWarning):
            known = ddc.estimate(model.requires_grad_(False), panel, initial_state="conditional")
        assert torch.equal(held.theta, known.theta)
    assert network.training


@pytest.mark.filterwarnings("ignore::ddc_torch.errors.DDCWarning")
def test_a_saved_result_brings_its_networks_weights(tmp_path):
    model, panel = neural_machine(), ddc.simulate(bent_machine(), 100, 10)
    for weight in model.own_parameters().values():
        weight.data *= 1.5
    ddc.estimate(model, panel).save(tmp_path / "fit")
    for path in (tmp_path / "fit", ROOT / "tests/fixtures/result_3_network.ddc"):
        result = ddc.load(path, model=neural_machine())
        assert result.model(result.panel).item() == pytest.approx(result.loglik, abs=1e-5)


def rivals(strength):
    """With strong competition either firm may be the one that is usually active."""
    features = {"gain": lambda x, a: a["in"], "rival": lambda x, a: -a["in"] * a.rivals("in")}
    options = {"beta": 0.5, "n_players": 2, "theta": [[strength / 2, strength]]}
    return ddc.Model([ddc.states.LaggedAction()], ["out", "in"], features, **options)


def test_a_game_stays_at_the_equilibrium_that_it_was_given():
    """The dynamics pay nothing, so each firm's chance p solves logit p = gain − rival · other's."""
    game, panel = rivals(8.0), ddc.simulate(rivals(8.0), 10, 3)
    for lead in (0, 1):
        game.equilibrium = next(
            s for s in ddc.equilibria(rivals(8.0)) if s.ccp[0, lead, :, 1].min() > 0.9
        )
        for theta in ([4.0, 8.0], [3.2, 6.0], [6.0, 12.0]):
            game.theta.data[0] = torch.tensor(theta, dtype=torch.float64)
            found, chance = loglik(game, panel), np.eye(2)[lead]
            for _ in range(500):
                chance = 1 / (1 + np.exp(theta[1] * chance[::-1] - theta[0]))
            assert_close(found, np.log(np.where(panel.action, chance, 1 - chance)).sum(), 1e-7)
        assert_close(loglik(copy.deepcopy(game), panel), found, 1e-7)
        game.theta.data[0] = torch.tensor([4.0, 8.0])


def test_a_branch_that_ends_is_a_warning():
    game, panel = rivals(8.0), ddc.simulate(rivals(8.0), 10, 3)
    uneven = {"first": lambda x, a: a["in"] * (a.player == 0)} | game.declaration.features
    game = ddc.Model(game.declaration.states, game.actions, uneven, beta=0.5, n_players=2)
    game = game.with_parameters([[0.0, 4.0, 8.0]])
    game.equilibrium = next(s for s in ddc.equilibria(game) if s.ccp[0, 1, :, 1].min() > 0.9)
    loglik(game, panel)
    game.theta.data[0, 0] = 5.0
    with pytest.warns(ConvergenceWarning, match="jumped"):
        loglik(game, panel)
    assert game.equilibrium[0, 0, :, 1].min() > 0.9


def test_an_agent_has_no_equilibrium_to_set():
    with pytest.raises(OptionError, match="one solution"):
        machines().equilibrium = np.ones((2, 15, 2)) / 2
