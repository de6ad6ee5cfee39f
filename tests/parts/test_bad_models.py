import math

import numpy as np
import pytest
import scipy.sparse
import torch
from cases import random_arrays

import ddc_torch as ddc
from ddc_torch import states
from ddc_torch.errors import ModelError, SizeError


def linear(change=None, beta=0.9, **options):
    features, transitions = random_arrays()
    if change:
        features, transitions = change(features, transitions) or (features, transitions)
    return ddc.LinearModel(features, transitions, beta, **options)


def short_row(features, transitions):
    transitions[1, 7] *= 0.9


def nan_feature(features, transitions):
    features[5, 2, 1] = np.nan


def declared(features, variables=None, **options):
    variables = [states.AR1("z", 0.5)] if variables is None else variables
    return ddc.Model(variables, ["out", "in"], features, beta=0.9, **options)


def constant(x, a):
    return a["in"]


def nonlinear(utility):
    model = declared(None, utility=utility, parameters=["b"])
    return model.flow.slopes(model.theta)


TABLE = torch.eye(2, dtype=torch.float64)
LAG = [states.LaggedAction()]

CASES = {
    r"row 7.*action 1|action 1.*row 7": lambda: linear(short_row),
    r"beta is 1\b": lambda: linear(beta=1),
    r"beta is -0.1": lambda: linear(beta=-0.1),
    r"beta is nan": lambda: linear(beta=float("nan")),
    r"'theta2' is nan in state 5 for action '2'": lambda: linear(nan_feature),
    r"transitions has shape \(2,\).*\(12, 3, 2\)": lambda: linear(lambda f, t: (f, t[:2])),
    r"transitions\[0\] has shape \(12, 12\)": lambda: linear(lambda f, t: (f[:10], t)),
    r"features has shape \(12, 3\)": lambda: linear(lambda f, t: (f[..., 0], t)),
    r"for each of the 3 actions": lambda: linear(lambda f, t: (f, scipy.sparse.csr_array(t[0]))),
    r"theta has shape \(1, 3\)": lambda: linear(theta=[1, 2, 3]),
    r"sum to 1": lambda: linear(n_types=2, pi=[0.5, 0.6]),
    r"n_types must be a positive integer": lambda: linear(n_types=0),
    r"Two parameters are named 'a'": lambda: linear(names=["a", "a"]),
    r"No action is available in state 0": lambda: linear(available=np.zeros((12, 3))),
    r"no parameter 'c'": lambda: linear(fixed={"c": 1}),
    r"bounds of 'theta1'": lambda: linear(bounds={"theta1": (1, 0)}),
    r"outside its bounds": lambda: linear(bounds={"theta1": (0, 1)}, fixed={"theta1": 2}),
    r"no state variable 'y'.*'z'": lambda: declared({"b": lambda x, a: x.y}),
    r"no action 'up'": lambda: declared({"b": lambda x, a: a["up"]}),
    r"'b' has shape \(5,\)": lambda: declared({"b": lambda x, a: torch.ones(5)}),
    r"'b' is nan in state 0 \(z=": lambda: declared({"b": lambda x, a: x.z.log()}),
    r"either `features`": lambda: declared(None),
    r"Two state variables": lambda: declared({"b": constant}, [states.AR1("z", 0.5)] * 2),
    r"has 1 transitions": lambda: declared({"b": constant}, [states.Controlled("w", [np.eye(2)])]),
    r"'b' failed with RuntimeError": lambda: declared({"b": lambda x, a: 1 if a["in"] else 0}),
    r"(?s)'b' failed.*Index a table with x.position_of": lambda: declared(
        {"b": lambda x, a: TABLE[x.lag, a.index]}, LAG
    ),
    r"(?s)'b' failed.*Index a tensor, not a list": lambda: declared(
        {"b": lambda x, a: [1.0, 2.0][a.index]}
    ),
    r"(?s)'b' failed.*torch.exp for": lambda: declared({"b": lambda x, a: math.exp(x.z)}),
    r"(?s)utility failed.*torch.exp for": lambda: nonlinear(lambda t, x, a: np.exp(t.b) * a["in"]),
    r"'b' takes \(x\), but is called with \(x, a\)": lambda: declared({"b": lambda x: x.z}),
    r"takes \(x, a\), but is called with \(theta, x, a\)": lambda: nonlinear(constant),
    r"rule of 'r' takes \(x\)": lambda: declared(
        {"b": constant}, [states.Rule("r", [0, 1], lambda x: x.r)]
    ),
    r"Nothing can read the parameters \['c'\]": lambda: declared({"b": constant}, parameters=["c"]),
    r"player 2\. Players count from 0": lambda: declared(
        {"b": lambda x, a: a.of_player(2, "in")}, LAG, n_players=2
    ),
    r"player 3\. Players count from 0": lambda: declared(
        {"b": lambda x, a: x.of_player(3, "lag")}, LAG, n_players=3
    ),
    r"Name 'theta1', not 'theta1\[2\]'": lambda: linear(n_types=2, shared=["theta1[2]"]),
    r"one value for all types.*For one type alone": lambda: linear(
        n_types=2, fixed={"theta1": [None, 0]}
    ),
    r"'z' holds numbers": lambda: declared({"b": lambda x, a: x.z == "high"}),
    r"need float64": lambda: ddc.solve(linear().float()),
    r"shock distribution": lambda: ddc.models.BusEngine(increments=[0.5, 0.4]),
    r"not unique": lambda: (
        ddc.solve(declared({"b": constant}, [states.Trait("t", [0, 1])])).ergodic
    ),
}


@pytest.mark.parametrize("message", CASES)
def test_one_clear_error(message):
    with pytest.raises(ModelError, match=message):
        CASES[message]()


@pytest.mark.parametrize(
    "build",
    [
        lambda: ddc.models.EntryExit(n_grid=87),
        lambda: ddc.models.EntryGame(n_firms=14),
        lambda: ddc.models.EntryGame(n_firms=400),
        lambda: ddc.models.BusEngine(n_states=10**10),
        lambda: states.AR1("z", 0.5, n=10**6),
    ],
)
def test_what_cannot_fit_is_refused_with_its_size(build):
    with pytest.raises(SizeError, match=r"needs about .* GB.*Use fewer"):
        build()


def test_an_infinite_derivative_is_laid_to_its_own_parameter():
    model = ddc.Model(
        [ddc.states.Counter("age", 4, reset="replace")],
        ["keep", "replace"],
        utility=lambda t, x, a: -t["cost"] * a["replace"] - t["wear"].sqrt() * (1 + x.age),
        parameters={"cost": 1.0, "wear": 1.0},
        beta=0.9,
    )
    with pytest.raises(ModelError, match="derivative in 'wear' is -inf"):
        model.flow.slopes(torch.tensor([[1.0, 0.0]], dtype=torch.float64))
