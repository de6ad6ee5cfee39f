"""Weights, clusters and outcomes in a run: its keys, its identity and its held-out units."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ddc_torch as ddc
from ddc_torch.errors import OptionError
from ddc_torch.runs.config import sources
from ddc_torch.runs.folder.identity import panel_digest
from ddc_torch.runs.training import PanelDataModule


@pytest.fixture
def panel():
    frame = pd.DataFrame({"id": range(20), "t": 0, "x": 1, "a": 0})
    return ddc.Panel.from_frame(frame, unit="id", time="t", state="x", action="a")


def test_the_digest_sees_each_of_them_and_is_otherwise_as_released(panel):
    assert panel_digest(panel) == "f272b600b4b253119712249cbe161c89"
    values, gappy = np.arange(20) % 4, np.array([np.nan, 0] * 10)
    changes = [{}, {"weight": values + 1}, {"weight": values + 2}, {"cluster": values}]
    changes += [{"outcomes": {name: y}} for name in "yz" for y in (gappy, np.zeros(20))]
    digests = [panel_digest(dataclasses.replace(panel, **change)) for change in changes]
    assert len(set(digests)) == len(changes)
    other_bits = np.array([-np.nan, 0] * 10)
    assert panel_digest(dataclasses.replace(panel, outcomes={"y": other_bits})) in digests


def test_clusters_are_held_out_whole(panel):
    panel = dataclasses.replace(panel, cluster=np.arange(20) % 5)
    data = PanelDataModule(panel, validation=0.4)
    trained, held = (set(part.unit_ids % 5) for part in (data.train_panel, data.val_panel))
    assert (len(trained), len(held), trained & held) == (3, 2, set())
    with pytest.raises(OptionError, match="of 5 cluster"):
        PanelDataModule(panel, validation=0.05)


def test_a_table_is_read_with_them(command, mixture):
    frame = pd.read_csv("panel.csv")
    frame.assign(w=1 + frame.id % 2, town=frame.id % 30).to_csv("panel.csv", index=False)
    command.result(mixture, "model.n_types=1 data.weight=w data.cluster=town")
    panel = ddc.load("run/result.ddc").panel
    assert (panel.weight.tolist(), panel.n_clusters) == ((1 + panel.unit_ids % 2).tolist(), 30)
    assert "no column 'mass'" in command.refusal(mixture, "data.weight=mass")


def test_a_table_is_read_with_empty_cells(command, mixture):
    frame = pd.read_csv("panel.csv")
    column = frame.columns[-1]
    frame.assign(**{column: frame[column].mask(frame.index == 1)}).to_csv("panel.csv", index=False)
    assert 'missing="integrate"' in command.refusal(mixture, "model.n_types=1")
    command.result(mixture, "model.n_types=1 data.missing=integrate")
    panel = ddc.load("run/result.ddc").panel
    assert panel.missing == "integrate" and int(panel.unseen.sum()) == 1
    assert panel_digest(panel) != panel_digest(dataclasses.replace(panel, unseen=None))


def test_the_bus_increments_are_weighted(data_dir):
    path, seen = data_dir / "bus_engine" / "rust_bus.csv", {}

    def factory(increments):
        seen["increments"] = increments
        return ddc.models.BusEngine(increments=increments)

    _, panel = sources.bus_engine(factory, str(path), [1, 4], weight="group")
    rows = pd.read_csv(path).query("group in [1, 4] and in_sample == 1")
    repeated = rows.increment.repeat(rows.group)
    assert_allclose(seen["increments"], repeated.value_counts(normalize=True).sort_index())
    assert set(panel.weight.tolist()) == {1, 4}
