"""Every config under conf/ runs, and gives the estimate that it stands for."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from cases import assert_close

import ddc_torch as ddc
from ddc_torch.runs.config.settings import CONF

CONFIGS = sorted(f"{file.parent.name}={file.stem}" for file in CONF.glob("*/*.yaml"))
AGENT = "model.n_grid=3 model.n_types=1 data.n_units=300 data.n_periods=8 standard_errors=null"
CATSUP = "experiment=brand_choice model.n_grid=2 demand.report=false standard_errors=null"
COLA = "experiment=cola model.n_grid=2 model.n_types=1 data.n_units=60 data.n_periods=20"
RUNS = [
    f"experiment=entry_exit model=entry_exit data=simulated trainer=em {AGENT}",
    "experiment=entry_game model=entry_game model.n_firms=2 data.n_units=600",
    "experiment=bus_engine model=bus_engine data=bus_engine data.path=rust_bus.csv",
    (
        "experiment=club_stores model=club_stores data=club_stores data.path=clubstore_county.csv "
        "data.transitions=ptrans.txt"
    ),
    "experiment=cinemas model=cinemas data=cinemas standard_errors=null",
    "model=custom model._target_=ddc_torch.models.BusEngine data.n_units=200",
    (
        "model=arrays model.path=model.json data=table data.path=panel.csv data.unit=id "
        "data.time=t data.state=x data.action=a"
    ),
    f"trainer=gradient trainer.optimizer=lbfgs {AGENT}",
    f"study=monte_carlo study.replications=1 {AGENT}",
    f"study=bootstrap study.replications=2 {AGENT}",
    f"study=starts study.replications=1 {AGENT}",
    f"{CATSUP} model=brand_choice data=purchases data.path=catsup.csv",
    f"{CATSUP} data=purchases_long data.path=long.csv",
    f"{CATSUP} data=purchases_raw data.path=raw.csv data.price=price data.min_trips=3",
    "experiment=entry_exit_continuous model.degree=2 model.n_types=1 data.n_units=200",
    (
        "experiment=cola_continuous model.degree=2 model.n_types=1 data.n_units=60 "
        "data.n_periods=20 demand.report=false standard_errors=null"
    ),
    f"{COLA} model=cola demand.report=false standard_errors=null",
    (
        "experiment=demand_study data.path=catsup.csv model.n_grid=2 model.n_types=1 "
        "demand.errors=null standard_errors=null"
    ),
]
ESTIMATORS = [name for name in CONFIGS if name.startswith("estimator=")]
STARTS = [name for name in CONFIGS if name.startswith("init=")]


def test_no_config_is_left_out():
    covered = {*ESTIMATORS, *STARTS, *(word for run in RUNS for word in run.split())}
    # Those are run in tasks/, in device/on_device.py and in shocks/test_kept_families.py.
    elsewhere = {"study=likelihood_ratio", "study=counterfactual", "study=device"}
    elsewhere |= {"shocks=nested_logit", "shocks=normal", "shocks=scaled_logit"}
    # And these in test_firm_files.py.
    elsewhere |= {"data=firm_counts", "data=firm_rows"}
    assert set(CONFIGS) - covered == elsewhere


def write_other_layouts():
    wide = pd.read_csv("catsup.csv").filter(regex="^(id|choice|price)")
    wide["trip"] = wide.groupby("id").cumcount()
    long = pd.wide_to_long(wide, "price", ["id", "trip"], "brand", sep=".", suffix=r"\w+")
    long = long.reset_index().assign(chosen=lambda f: (f.brand == f.choice).astype(int))
    long.to_csv("long.csv", index=False)
    raw = long[long.chosen == 1]
    raw = raw.assign(date=pd.Timestamp("2020-01-06") + pd.to_timedelta(7 * raw.trip, "D"))
    raw[raw.trip < 8].to_csv("raw.csv", index=False)


@pytest.mark.parametrize("arguments", RUNS, ids=lambda text: ",".join(text.split()[:1]))
@pytest.mark.thorough
def test_config_runs(arguments, command, request):
    if ".csv" in arguments or "cinemas" in arguments:
        request.getfixturevalue("files")
    if "purchases_" in arguments:
        write_other_layouts()
    assert command(arguments, "output=run") == 0, command.err
    written = [*Path("run").rglob("result.json"), *Path("run").glob("replications.json")]
    assert written
    for file in written:
        found = json.loads(file.read_text())
        assert found.get("replications", [found])[0]["converged"]


@pytest.fixture(scope="module")
def agent_estimate():
    model = ddc.models.EntryExit(n_grid=3, n_types=1)
    return ddc.estimate(model, ddc.simulate(model, 300, 8), tol=1e-9)


@pytest.mark.parametrize("preset", ESTIMATORS)
@pytest.mark.thorough
def test_presets_at_a_full_solve_agree(preset, command, agent_estimate):
    found = command.result(preset, AGENT, "estimator.q=inf estimator.tol=1e-7")
    steps = {"estimator=hotz_miller": 1, "estimator=npl_k": 3}.get(preset)
    if steps is None:
        assert found["converged"]
        assert_close(found["theta"], agent_estimate.theta, 1e-5)
    else:
        assert found["iterations"] == steps
        assert "NOT CONVERGE" not in command.out + command.err
        assert_close(found["theta"], agent_estimate.theta, 0.5 if steps == 1 else 0.01)
    assert ("NPL converged" in command.out) == (preset == "estimator=pv_epl_gmres")


@pytest.mark.parametrize("start", STARTS)
@pytest.mark.thorough
def test_starts_reach_the_expected_mixture(start, command, mixture, expected):
    extra = {
        "init=given": "init.theta=[[1,0,0],[0,1,1]]",
        "init=earlier": "init.path=first",
        "init=neural_sieve": "init.steps=30",
    }
    if start == "init=earlier":
        command.result(mixture, "estimator.max_iter=1 standard_errors=null", output="first")
    found = command.result(mixture, start, extra.get(start, ""), "standard_errors=null")
    assert_close(found["theta"], expected["stationary"]["theta"], 1e-5)


@pytest.mark.parametrize(
    ("options", "theta", "loglik"),
    [
        ("data.groups=[4]", [10.074942, 2.293093], -163.584284),
        ("data.groups=[4] estimator=nfxp", [10.074942, 2.293093], -163.584284),
        ("estimator=pv_gmres", [9.755720, 2.627614], -300.250171),
    ],
)
def test_buses(options, theta, loglik, command, files):
    found = command.result("experiment=bus_engine data.path=rust_bus.csv", options)
    assert_close([*found["theta"][0], found["loglik"]], [*theta, loglik], 1e-5)


NPL = [-0.134605, -0.128596, -0.196705, 0.105501, 0.138516, 8.861575, -1639.151840]
EPL = [-0.136416, -0.129881, -0.197107, 0.105594, 0.136754, 8.855497, -1639.130153]


@pytest.mark.parametrize(
    ("preset", "values"), [("pv_gmres", NPL), ("epl_gmres", EPL), ("pv_epl_gmres", EPL)]
)
def test_club_stores(preset, values, command, files):
    found = command.result(
        "experiment=club_stores data.path=clubstore_county.csv data.transitions=ptrans.txt",
        f"estimator={preset} standard_errors=null",
    )
    assert_close([*found["theta"][0], found["loglik"]], values, 1e-5)


def test_file_as_a_spreadsheet_saves_it(command, files):
    frame = pd.read_csv("rust_bus.csv").rename(columns=str.upper).sample(frac=1, random_state=0)
    frame.to_csv("saved.csv", sep=";", decimal=",", index=False, encoding="utf-16")
    found = command.result("experiment=bus_engine data.path=saved.csv data.groups=4")
    assert np.allclose(found["theta"], [[10.074942, 2.293093]], atol=1e-5)
