import json
import os
import sys
from pathlib import Path

import pytest

from ddc_torch.runs import cli


@pytest.fixture(scope="session")
def data_dir():
    folder = os.environ.get("DDC_TORCH_DATA")
    if not folder:
        pytest.skip(
            "set DDC_TORCH_DATA to the folder of public data sets (see docs/contributing.md)"
        )
    return Path(folder).resolve()


class Command:
    """Runs ddc-torch in this process, in a scratch directory."""

    def __init__(self, capsys):
        self.capsys, self.out, self.err = capsys, "", ""

    def __call__(self, *arguments):
        status = cli.main([word for text in arguments for word in text.split()])
        self.out, self.err = self.capsys.readouterr()
        return status

    def result(self, *arguments, output="run"):
        assert self(*arguments, f"output={output}") == 0, self.err
        with open(f"{output}/result.json") as file:
            return json.load(file)

    def refusal(self, *arguments):
        assert self(*arguments) == 1
        assert "Traceback" not in self.err
        assert "Error executing" not in self.err
        return self.err


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path])
    monkeypatch.delenv("HYDRA_FULL_ERROR", raising=False)
    return Command(capsys)
