"""The demand experiments of the command."""

import json

import pandas as pd
import pytest

from ddc_torch.runs.cli import main


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs the command in a scratch directory, and gives its status and all that it printed."""
    monkeypatch.chdir(tmp_path)

    def run(arguments):
        status = main([*arguments.split(), "output=run"])
        return status, "".join(capsys.readouterr())

    return run


@pytest.mark.thorough
def test_brand_choice_reads_catsup_by_default(command, data_dir, tmp_path):
    (tmp_path / "catsup.csv").write_bytes((data_dir / "scanner" / "catsup.csv").read_bytes())
    status, printed = command(
        "experiment=brand_choice data.path=catsup.csv model.beta=0 demand.add={heinz32:0.25}"
    )
    assert status == 0, printed
    result = json.loads((tmp_path / "run" / "result.json").read_text())
    assert result["loglik"] == pytest.approx(-2143.4851, abs=1e-4)
    assert "5 points each, which gives 2,500 states" in printed
    assert "heinz32 changes by +0.25" in (tmp_path / "run" / "report" / "report.md").read_text()


def test_cola_says_that_it_is_simulated(command):
    status, printed = command("experiment=cola model.n_grid=2 model.n_types=1 demand.report=false")
    assert status == 0, printed
    assert "SIMULATED" in printed


@pytest.mark.parametrize("layout", ["long", "raw"])
def test_every_layout_is_read(command, wide_frame, layout):
    frame = wide_frame().assign(trip=range(720), date=pd.date_range("2020-01-01", periods=720))
    rows = frame.melt(["id", "trip", "date", "choice"], var_name="brand", value_name="price")
    rows["brand"] = rows["brand"].str.removeprefix("price.")
    rows["chosen"] = (rows["brand"] == rows["choice"]).astype(int)
    (rows if layout == "long" else rows[rows["chosen"] == 1]).to_csv("rows.csv", index=False)
    status, printed = command(
        f"experiment=brand_choice data=purchases_{layout} data.path=rows.csv data.price=price "
        "model.n_grid=2 demand.report=false"
    )
    assert status == 0, printed
    assert "60 households, 720 trips" in printed


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("demand.add={z:1}", "There is no brand 'z'"),
        ("demand.errors=exact", "errors is 'exact'"),
        ("model.prices=ar2", "no price process 'ar2'"),
        ("model=cola", "model=brand_choice goes with"),
    ],
)
def test_mistakes_end_before_the_estimate(command, wide_frame, tmp_path, arguments, message):
    wide_frame().to_csv("trips.csv", index=False)
    status, printed = command(f"experiment=brand_choice data.path=trips.csv {arguments}")
    assert status == 1
    assert message in printed
    assert not (tmp_path / "run").exists()


@pytest.mark.slow
def test_a_study_has_a_directory_for_each_fit_and_resumes(command, wide_frame, tmp_path):
    wide_frame().to_csv("trips.csv", index=False)
    pd.DataFrame({"id": range(60), "income": range(60)}).to_csv("homes.csv", index=False)
    arguments = (
        "experiment=demand_study data.path=trips.csv data.households=homes.csv model.n_grid=2 "
        "model.n_types=1 demand.by=income demand.cuts=[30]"
    )
    tables = []
    for _ in range(2):
        status, printed = command(arguments)
        assert status == 0, printed
        tables.append(pd.read_csv(tmp_path / "run" / "report" / "elasticities.csv"))
    pd.testing.assert_frame_equal(*tables, rtol=1e-5)
    assert tables[0]["group"].unique().tolist() == ["income < 30", "income >= 30"]
    assert len(list(tmp_path.glob("run/fits/*/result.json"))) == 2
