"""The scripts behind the paper's tables and the convergence figures."""

import importlib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from ddc_torch.runs.tally import squared_errors, tally

SIZE = "model.n_grid=3 model.n_types=1 data.n_units=300 data.n_periods=8"


@pytest.mark.thorough
def test_table_shows_each_rows_count_beside_the_paper(script):
    common = f"beta_0.8 --workers 1 --q 4 --designs true {SIZE}"
    assert script("tables.py", common, "--replications 2 --methods pv_gmres ee_sa") == 0
    assert script("tables.py", common, "--replications 4 --methods ee_sa --clock cpu") == 0
    folder = Path("logs/tables/beta_0.8")
    table = pd.read_csv(folder / "table.csv")
    shown = table[["method", "replications", "paper_seconds"]].to_numpy().tolist()
    assert shown == [["pv_gmres", 2, 2.84], ["ee_sa", 4, 3.98]]
    row = f"| EE_SA | 4 | 4 | 0 | {table.cpu_seconds[1]:.2f} ("
    assert row in (folder / "table.md").read_text()
    assert r"EE\_SA & 4 & 4 & 0 &" in (folder / "table.tex").read_text()

    squares = squared_errors(folder).set_axis(tally(folder)["estimator.equation"])
    long, short = squares.loc["euler"].to_numpy(), squares.loc["policy_valuation"].to_numpy()[:2]
    assert table.mse.tolist() == pytest.approx([short.mean(), long.mean()])
    paired = long.mean() + (short - long[:2]).mean()
    assert table.paired_mse.tolist() == pytest.approx([paired, long.mean()])
    assert table.paired_mse_se[1] == pytest.approx(table.mse_se[1])
    assert script("tables.py", common, "--replications 1 --methods ee_sa model.n_types=2") == 1


@pytest.mark.thorough
def test_game_table(script):
    rows = "--q inf --designs 4.0 --methods epl_gmres pv_epl_gmres"
    assert script("tables.py", f"game --workers 1 --replications 1 {rows} model.n_firms=2") == 0
    table = pd.read_csv("logs/tables/game/table.csv")
    assert table.method.tolist() == ["epl_gmres", "pv_epl_gmres"]
    assert table.mse[0] == pytest.approx(table.mse[1], rel=0.02)


@pytest.mark.thorough
def test_convergence_figures(script):
    assert script("convergence.py", f"entry_exit {SIZE} --methods pv_gmres --q 2 inf") == 0
    traces = pd.read_csv("logs/figures/entry_exit_traces.csv")
    assert (traces.groupby("q").distance.last() <= 1e-6).tolist() == [True, True]
    assert len([*Path("logs/figures").glob("*.png")]) == 2


@pytest.mark.thorough
def test_the_paired_error_is_the_paired_mses_own(script):
    paired = importlib.import_module("tables").paired
    rows = pd.DataFrame({"design": "true", "method": ["pv_gmres", "bm_sa", "bm_ad"]})
    rng, found = np.random.default_rng(0), []
    for _ in range(150):
        long = rng.chisquare(8, 400)
        other = 1.3 * long + rng.normal(size=400)
        squares = pd.DataFrame([long, other, np.where(np.arange(400) < 40, other, np.nan)])
        found.append(paired(rows, squares))
    assert found[-1].paired_mse[1] == pytest.approx(other.mean())
    assert found[-1].paired_mse_se[1] == pytest.approx(other.std(ddof=1) / 20)
    short = pd.concat(found).loc[2]
    assert short.paired_mse.mean() == pytest.approx(1.3 * 8, abs=0.1)
    assert short.paired_mse_se.mean() == pytest.approx(short.paired_mse.std(), rel=0.15)
