"""Whatever is passed to a declaration, it works or ends in one of the package's own errors."""

import inspect
import warnings

import numpy as np
import pytest
import torch

import ddc_torch as ddc

S = ddc.states
CHAIN = [[0.8, 0.2], [0.3, 0.7]]
FEATURES = {"pay": lambda x, a: a["work"]}
PRICES = {"mean": [1.0, 1.2], "persistence": 0.5, "shock_covariance": 0.01}
WRONG = [
    None,
    True,
    -1,
    1.5,
    float("nan"),
    "text",
    [],
    [None],
    [1.5, 2.5],
    ["a", 1],
    [["a"], ["b"]],
    [[1.0], [1.0, 2.0]],
    {},
    {"pay": None},
    {"pay": "a"},
    {"pay": [1, 2]},
    {"work": "a"},
    {1: 2},
    {"a", "b"},
    np.array(2.0),
    np.ones((2, 2)),
    torch.ones(2),
    object(),
    S.Markov,
    S.LaggedAction(),
    ddc.Free(0.5),
    ddc.Free("a"),
    ddc.Free([0.5, 0.5]),
    lambda x, a: 1.0,
    lambda theta: None,
    lambda theta: 0.5,
]


def model_with(*states, **options):
    return ddc.Model(states or [S.LaggedAction()], ["rest", "work"], FEATURES, beta=0.9, **options)


MODEL = model_with()
PARTS = {
    S.Markov: {"name": "z", "matrix": CHAIN},
    S.AR1: {"name": "z", "rho": 0.5},
    S.Joint: {"grids": {"z": [0, 1]}, "transition": CHAIN},
    S.Continuous: {"names": "z", "rho": 0.5},
    S.Trait: {"name": "z", "values": [0, 1]},
    S.Controlled: {"name": "z", "matrices": [CHAIN, CHAIN]},
    S.LaggedAction: {},
    S.Stock: {"name": "z", "n": 3, "moves": {"work": 1}},
    S.Counter: {"name": "z", "n": 3, "reset": "work"},
    S.Rule: {"name": "z", "values": [0, 1], "f": lambda x, a: x.z},
    S.Period: {"name": "z", "first": 0, "last": 2},
}
CALLS = {
    ddc.Model: {
        "states": [S.LaggedAction()],
        "actions": ["rest", "work"],
        "features": FEATURES,
        "beta": 0.9,
    },
    ddc.LinearModel: {"features": np.ones((2, 2, 1)), "transitions": [CHAIN] * 2, "beta": 0.9},
    ddc.models.BusEngine: {"n_states": 5},
    ddc.models.EntryGame: {"n_firms": 2, "shifters": []},
    ddc.models.EntryExit: {"n_grid": 2},
    ddc.models.ClubStores: {"size_transition": CHAIN, "n_firms": 2},
    ddc.models.BrandChoice: {"brands": ["a", "b"], "prices": PRICES, "n_grid": 2},
    ddc.models.Cola: {"n_grid": 1, "n_types": 1},
    ddc.Free: {"start": 0.5},
    MODEL.constrain: {},
    MODEL.with_parameters: {},
    MODEL.with_type_covariates: {"names": ["urban"]},
}


def bare_errors(function, sound, then=lambda made: made):
    """The wrong values of each argument, and the wrong calls, that end in another exception."""
    names = list(inspect.signature(function).parameters)
    if "options" in names:
        names = list(dict.fromkeys([*names, *inspect.signature(ddc.Model).parameters]))
    calls = [sound | {name: value} for name in names for value in WRONG]
    calls += [{key: value for key, value in sound.items() if key != name} for name in sound]
    failures = []
    with warnings.catch_warnings(action="ignore"):
        then(function(**sound))
    for arguments in [*calls, sound | {"unknown": 1}]:
        try:
            with warnings.catch_warnings(action="ignore"):
                then(function(**arguments))
        except ddc.DDCError:
            pass
        except Exception as error:
            changed = {k: v for k, v in arguments.items() if k not in sound or v is not sound[k]}
            failures.append(f"{changed}: {error!r:.90}")
    return failures


@pytest.mark.parametrize("variable", PARTS)
def test_a_state_variable(variable):
    assert not bare_errors(variable, PARTS[variable], lambda made: (repr(made), model_with(made)))


SLOW = [getattr(ddc.models, name) for name in ("EntryExit", "EntryGame", "BrandChoice", "Cola")]


@pytest.mark.parametrize(
    "function",
    [pytest.param(each, marks=[pytest.mark.thorough] * (each in SLOW)) for each in CALLS],
    ids=lambda function: function.__name__,
)
def test_a_model(function):
    assert not bare_errors(function, CALLS[function], repr)


def test_replacing_a_variable():
    for value in WRONG:
        if not isinstance(value, S.LaggedAction):
            with pytest.raises(ddc.DDCError):
                MODEL.with_states(value)


def test_reading_a_table(tmp_path):
    (path := tmp_path / "rows.csv").write_text("unit,day\n1,2020-01-31\n2,2020-02-29\n")
    assert not bare_errors(ddc.read_table, {"path": path})
    with pytest.raises(ddc.errors.OptionError, match=r"no argument 'sep'\. Use separator="):
        ddc.read_table(path, sep=";")


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: S.LaggedAction(hidden=True), "LaggedAction has no .*'hidden'.*Markov"),
        (lambda: S.Counter("age", 4, "work", given=["z"]), "Counter has no argument 'given'"),
        (lambda: S.Markov("z", CHAIN, interpolated=True), "Did you mean interpolate"),
        (lambda: S.Trait("z"), "values of the trait 'z', or continuous=True"),
        (lambda: S.Period("z", 0), r"missing.*'last'.*Period\(name, first, last\)"),
        (lambda: model_with(terminal=lambda x, a: x.lag), "terminal=a function.*such as death"),
        (lambda: ddc.Model(None, 2, FEATURES, beta=0.9), "states=None.*ddc.states"),
        (lambda: ddc.models.BusEngine(n_type=2), "BusEngine has no .*Did you mean n_types"),
    ],
)
def test_the_message_names_the_argument_and_programs_still_catch_a_type_error(call, words):
    with pytest.raises(ddc.errors.ModelError, match=words) as caught:
        call()
    assert isinstance(caught.value, TypeError)


def test_a_rule_with_more_values_than_fit_in_memory():
    with pytest.raises(ddc.errors.SizeError, match="'debt'"):
        S.Rule("debt", range(10**14), lambda x, a: x.debt)


def test_variables_and_models_print_in_one_line():
    hidden = S.Markov("mood", ddc.Free(CHAIN), hidden=True)
    assert repr(hidden) == "Markov('mood', 2 values, hidden, estimated)"
    assert repr(S.Period("age", 16, 65)) == "Period('age', 16, 65)"
    assert repr(S.Counter("miles", 90, "work")) == "Counter('miles', 90 values)"
    assert repr(S.LaggedAction()) == "LaggedAction('lag')"
    assert repr(S.AR1("z", lambda theta: theta.r)) == "AR1('z', a function of theta)"
    large = ddc.Free(np.full((9, 9), 1 / 9))
    assert repr(large) == "Free(array of shape (9, 9))"
    for model in (model_with(S.Markov("z", large)), ddc.models.EntryGame(n_firms=2)):
        assert len(repr(model).splitlines()) == 1
        assert len(repr(model)) < 300
