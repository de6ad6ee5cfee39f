"""What TensorBoard is given."""

from pathlib import Path

import pytest
from lightning.pytorch.utilities import rank_zero_only
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.custom_scalar import layout_pb2
from tensorboard.plugins.hparams import metadata

SMALL = "model=custom model._target_=cases.bent_machine data.n_units=100"


@pytest.mark.thorough
def test_a_run_has_its_settings_layout_figure_and_summary(command, monkeypatch):
    # What Lightning makes of SLURM_PROCID=1 when it is imported.
    monkeypatch.setattr(rank_zero_only, "rank", 1)
    assert command("-m", SMALL, "trainer=em,gradient output=sweep") == 0
    logged = set()
    for folder in (file.parent for file in Path("sweep").glob("*/result.json")):
        events = EventAccumulator(str(folder)).Reload()
        plugins = {tag: data.plugin_data.content for tag, data in events.summary_metadata.items()}
        # If any run declared its columns, TensorBoard would show only those.
        assert metadata.EXPERIMENT_TAG not in plugins
        start = plugins[metadata.SESSION_START_INFO_TAG]
        logged |= set(metadata.parse_session_start_info_plugin_data(start).hparams)
        layout, text = (
            events.Tensors(tag)[0].tensor_proto.string_val[0]
            for tag in ("custom_scalars__config__", "summary/text_summary")
        )
        assert layout_pb2.Layout.FromString(layout).category[0].title == "Convergence"
        assert (folder / "summary.txt").read_text().split() == text.decode().split()
        assert events.Images("fit")[0].width > 300
    assert {"trainer.lr", "estimator.q", "Method"} <= logged


def test_logger_false_writes_no_events(command):
    assert command.result(SMALL, "trainer.logger=false")["converged"]
    assert not list(Path("run").glob("events*"))
