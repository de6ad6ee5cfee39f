import json
import runpy
import sys
from pathlib import Path

import pytest


@pytest.fixture
def script(command, monkeypatch):
    """Runs a file of experiments/ as its command does, and gives the exit status."""
    folder = Path(__file__).parents[2] / "experiments"
    monkeypatch.syspath_prepend(folder)

    def run(name, *arguments):
        words = [word for text in arguments for word in text.split()]
        monkeypatch.setattr(sys, "argv", [name, *words])
        try:
            runpy.run_path(str(folder / name), run_name="__main__")
        except SystemExit as exit:
            return exit.code
        return 0

    return run


@pytest.fixture
def files(data_dir, tmp_path):
    for file in data_dir.glob("*/*.*"):
        (tmp_path / file.name).write_bytes(file.read_bytes())


@pytest.fixture
def mixture(files):
    """The arguments that estimate the small two-type mixture."""
    return (
        "model=arrays model.path=model.json model.n_types=2 data=table data.path=panel.csv "
        "data.unit=id data.time=t data.state=x data.action=a estimator.n_starts=1"
    )


@pytest.fixture
def expected(data_dir):
    return json.loads((data_dir / "small_mixture" / "expected.json").read_text())


@pytest.fixture
def scalars():
    """Reads a run's TensorBoard curves."""
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    def read(folder):
        events = EventAccumulator(str(folder)).Reload()
        return {tag: events.Scalars(tag) for tag in events.Tags()["scalars"]}

    return read
