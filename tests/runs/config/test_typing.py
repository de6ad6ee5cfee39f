"""Commands as people type them: paths, labels and slips."""

import io
import sys
from pathlib import Path

import pytest
from hydra.core.override_parser.overrides_parser import OverridesParser
from omegaconf import OmegaConf

import ddc_torch as ddc
from ddc_torch.runs import cli
from ddc_torch.runs.config.overrides import quoted

BUS = ["model=bus_engine", "model.beta=0.9", "estimator.initial_state=conditional"]
RUN = " ".join([*BUS, "+model.theta=[3,40] data.n_units=60 data.n_periods=20"])


def buses():
    model = ddc.models.BusEngine(beta=0.9, theta=[3.0, 40.0])
    return ddc.simulate(model, 60, 20).to_frame(model)


@pytest.mark.parametrize(
    "path",
    ["été.csv", "a (1).csv", "Kim, J/a.csv", "[old] a.csv", "it's.csv", "2024", r"C:\é\a", "a=b#1"],
)
def test_a_path_arrives_as_it_was_typed(path):
    (argument,) = quoted([f"data.path={path}"])
    assert OverridesParser.create().parse_override(argument).value() == path


@pytest.mark.parametrize(
    "key", ["data.path", "output", "init.path", "study.run", "data.households"]
)
@pytest.mark.parametrize(
    "path", [r"\\server\share\a.csv", r"\\?\C:\a", r"C:\data\(old)\a", r"..\[x]\a", "\\\\nas\\c$\\"]
)
def test_a_windows_path_keeps_its_backslashes(key, path):
    parse = OverridesParser.create().parse_override
    assert parse(*quoted([f"{key}={path}"])).value() == path
    if key != "output":
        swept = parse(quoted(["-m", f"{key}={path},{path}2"])[1])
        assert [item.text for item in swept.value().list] == [path, f"{path}2"]


def test_backslashes_that_are_meant_for_hydra_stay():
    escaped = [r"output=my\ run", r"data.path=\\\\server\\share", r"output='\\server\share'"]
    assert quoted(escaped) == escaped


def test_lists_and_sweeps_keep_their_meaning():
    untouched = ["-m", "seed=range(3)", "data.path=a.csv,b.csv", "output=a", "~data.sheet", "a=f("]
    assert quoted(untouched) == untouched
    assert quoted(["-m", "data.path=é.csv,b (1).csv"])[1] == "data.path='é.csv','b (1).csv'"
    assert quoted(["data.covariates=[région,x]"]) == ["data.covariates=['région',x]"]


def test_an_output_that_looks_like_a_number(command):
    assert quoted(["output=0.90"]) == ["output='0.90'"]
    Path("0.9").mkdir()
    assert quoted(["output=0.90"]) == ["output=0.90"]


@pytest.mark.thorough
def test_the_home_folder_and_odd_names(command, monkeypatch):
    monkeypatch.setenv("HOME", str(Path.cwd()))
    buses().rename(columns={"unit": "${x}", "time": "année"}).to_csv("é (1).csv", index=False)
    names = [r"data.unit='\${x}'", "data.time=année"]
    for _ in range(2):
        assert cli.main([*BUS, "data=table", "data.path=~/é (1).csv", *names, "output=~/à b"]) == 0
    assert OmegaConf.load("à b/config.yaml").data.unit == "${x}"


@pytest.mark.parametrize(
    ("added", "meant"),
    [
        ("+sede=3", "seed"),
        ("+Output=a", "output"),
        ("+estimater.tol=0.1", "estimator"),
        ("+modle=cola", "model"),
        ("+tol=0.1", "estimator.tol"),
        ("+n_unit=5", "data.n_units"),
        ("study=monte_carlo +study.replicatons=2", "study.replications"),
        ("+demand.n_draws=2", "does not use"),
    ],
)
def test_a_slip_is_refused(added, meant, command):
    assert meant in command.refusal(RUN, added).partition("Nothing reads")[2]


@pytest.mark.thorough
def test_a_label_draws_one_warning_and_a_used_key_none(command):
    labels = "+date=2026-01-31 +tag=a +mode=quick +speed=fast"
    assert command(RUN, labels, "+n_units=50 data.n_units=${n_units}") == 0
    assert [line.split()[5] for line in command.err.splitlines()] == [
        "date.",
        "tag.",
        "mode.",
        "speed.",
    ]
    assert command("-m", RUN, "+rep=1,2") == 0
    assert command.err.count("Nothing reads") == 1


@pytest.mark.parametrize("encoding", ["ascii", "cp1252", "cp932"])
def test_a_console_that_is_not_utf8(encoding, command, monkeypatch):
    features = {"η€語ü": lambda x, a: -x.age * a["keep"], "cost": lambda x, a: -a["new"]}
    age = ddc.states.Counter("age", 6, reset="new")
    model = ddc.Model([age], ["keep", "new"], features, beta=0.9, theta=[0.5, 2.0])
    result = ddc.estimate(model, panel := ddc.simulate(model, 100, 10))
    assert "η€語ü" in result.summary()
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(raw := io.BytesIO(), encoding))
    print(result.summary(), result.diagnose(), model, ddc.select_types(model, panel, 1), flush=True)
    assert {"ascii": "eta\\u20ac\\u8a9eu", "cp1252": "eta€\\u8a9eü"}.get(encoding, "η") in (
        raw.getvalue().decode(encoding)
    )
    assert cli.main([*RUN.split(), "output=run"]) == 0
    assert "θ" in Path("run/summary.txt").read_text(encoding="utf-8")
