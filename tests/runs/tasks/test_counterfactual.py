"""`study=counterfactual`."""

import json
from pathlib import Path

import pandas as pd
import pytest
from cases import assert_close

import ddc_torch as ddc
from ddc_torch.runs.tasks.bootstrap import load_draws

SMALL = "model.n_grid=3 model.n_types=1 data.n_units=200 data.n_periods=6"
ASK = "study=counterfactual study.run=fit study.n_periods=4"
POLICY = """
import ddc_torch as ddc

def firms(beta):
    features = {"c": lambda x, a: a["in"], "stay": lambda x, a: a["in"] * x.lag}
    return ddc.Model([ddc.states.LaggedAction()], ["out", "in"], features, beta=beta, theta=[-1, 1])

def subsidy(theta, x, a, rate):
    return rate * theta.stay * a["in"]

def lag(x, a):
    return x.lag
"""


def same(folder, outcome):
    assert_close(
        pd.read_csv(Path(folder, "paths.csv"))["se"].tolist(),
        outcome.to_frame()["se"].tolist(),
        1e-9,
    )
    welfare = json.loads(Path(folder, "counterfactual.json").read_text())["welfare"]["all"]
    assert_close([*welfare.values()], outcome.welfare.loc["all"].tolist(), 1e-9)


@pytest.mark.thorough
def test_a_sweep_over_taxes_from_a_bootstrap(command):
    assert command(SMALL, "study=bootstrap study.replications=3 output=fit") == 0, command.err
    held = {path: path.read_bytes() for path in Path("fit").rglob("*") if path.is_file()}
    sweep = "+study.add.active=-1,-2 study.first=1 study.last=2 standard_errors=bootstrap"
    assert command("-m", ASK, sweep, "output=sweep") == 0, command.err
    result = ddc.load("fit/result.ddc")
    asked = {"during": [1, 2], "n_periods": 4, "kind": load_draws("fit", result)}
    (folder,) = Path("sweep").glob("*active=-2*")
    same(folder, ddc.counterfactual(result, utility=lambda x, a: -2 * a["active"], **asked))
    assert command.out.count("welfare -") == 2 and (folder / "paths.png").stat().st_size

    assert command(ASK, "+study.theta.EC0=0 output=fit") == 1
    assert "another output" in command.err
    assert held == {path: path.read_bytes() for path in held}


def test_a_users_model_and_functions(command):
    Path("own_policy.py").write_text(POLICY)
    fit = "model=custom model._target_=own_policy.firms +model.beta=0.9 data.n_units=200 output=fit"
    assert command(fit) == 0, command.err
    words = "study.utility=own_policy.subsidy +study.measures.lag=own_policy.lag study.start=panel"
    assert command(ASK, words, "+study.arguments.rate=0.5 output=one") == 0, command.err
    import own_policy

    result = ddc.load("fit/result.ddc", own_policy.firms(0.9))
    asked = {"start": result.panel, "n_periods": 4, "measures": {"lag": own_policy.lag}}
    same("one", ddc.counterfactual(result, utility=lambda t, x, a: 0.5 * t.stay * a["in"], **asked))
    assert command(ASK, words, "+study.arguments.rate=0.6 output=one") == 1
    assert "rate was 0.5" in command.err


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("", "Nothing is changed"),
        ("model.beta=0.5", "study.beta"),
        ("study.beta=0.5 study.first=5 study.last=2", "in order"),
        ("study.run=nowhere", "finished estimate"),
        ("+study.add.enter=1", "no action 'enter'"),
        ("study.utility=no.such", "cannot be imported"),
        ("study.beta=0.5 +study.arguments.rate=1", "No function takes"),
        ("study.beta=0.5 +study.period=3", "study.n_periods"),
    ],
)
def test_slips(command, words, message):
    model = ddc.models.EntryExit(n_grid=3, n_types=1)
    Path("fit").mkdir()
    ddc.estimate(model, ddc.simulate(model, 100, 5)).save("fit/result.ddc")
    assert command(ASK, words) == 1
    assert message in command.err
