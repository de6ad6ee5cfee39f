"""Frequencies in a run, and the bootstrap that a run's folder holds."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ddc_torch as ddc
from ddc_torch.errors import FileError
from ddc_torch.runs.folder.identity import panel_digest
from ddc_torch.runs.tasks.bootstrap import load_draws
from ddc_torch.runs.training import PanelDataModule

SMALL = "model.n_grid=3 model.n_types=1 data.n_units=100 data.n_periods=4"


def test_held_out_units_are_drawn_from_the_counts():
    panel = replace(ddc.simulate(ddc.models.BusEngine(), 3, 2), frequency=[500, 300, 200])
    data = PanelDataModule(panel, validation=0.2)
    assert (data.train_panel.sample_size, data.val_panel.sample_size) == (800, 200)
    assert (data.train_panel.frequency + data.val_panel.frequency).tolist() == [500, 300, 200]
    weighted = replace(panel, frequency=None, weight=panel.frequency)
    assert panel_digest(panel) != panel_digest(weighted)


@pytest.mark.parametrize(
    "trainer",
    ["trainer=em", pytest.param("trainer=gradient trainer.tol=0.01", marks=pytest.mark.thorough)],
)
def test_a_table_with_counts_gives_the_run_of_its_units(command, mixture, trainer):
    frame = pd.read_csv("panel.csv").assign(n=lambda f: 1 + 5 * (f.id % 3))
    frame.to_csv("panel.csv", index=False)
    counted = command.result(mixture, trainer, "model.n_types=1 data.frequency=n")
    copies = (frame[frame.n > k].assign(id=lambda f, k=k: 11 * f.id + k) for k in range(11))
    pd.concat(copies).to_csv("panel.csv", index=False)
    right = command.result(mixture, "model.n_types=1", output="repeated")
    errors = [[*each["standard_errors"].values()] for each in (counted, right)]
    np.testing.assert_allclose(*errors, 1e-3)
    assert (abs(np.subtract(counted["theta"], right["theta"])) < 0.02 * np.array(errors[1])).all()


@pytest.mark.thorough
def test_a_bootstrap_that_is_cut_short_is_refused_until_it_is_finished(command):
    study = (SMALL, "study=bootstrap study.replications=4 output=fit")
    policy = "study=counterfactual study.run=fit +study.theta.EC0=0 standard_errors=bootstrap"
    assert command(*study) == 0, command.err
    result, path = ddc.load("fit/result.ddc"), Path("fit/draws.json")
    whole, saved = load_draws("fit", result), json.loads(path.read_text())
    path.write_text(json.dumps(saved | {"draws": saved["draws"][:3]}))
    assert "only 3 of the bootstrap's 4 draws" in command.refusal(policy, "output=policy")
    assert command(*study) == 0, command.err
    assert load_draws("fit", result).theta.equal(whole.theta)
    clustered = replace(result, panel=replace(result.panel, cluster=np.arange(100) // 2))
    with pytest.raises(FileError, match="other data"):
        load_draws("fit", clustered)
