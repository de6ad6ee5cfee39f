"""What a newcomer types works on their machine: make, their shell, and a Mac's GPU."""

import re
import shutil
import subprocess
import types

import lightning
import pytest
import torch
from cases import PAGES, ROOT, machines
from lightning.pytorch.strategies import SingleDeviceStrategy

import ddc_torch as ddc
from ddc_torch.errors import OptionError
from ddc_torch.runs.training import LikelihoodModule, PanelDataModule

FAKE_PYTHON = """#!/bin/sh
case "$*" in
  --version) echo Python {version};;
  *version_info*) exit {status};;
  "-m venv"*) rm -rf .venv; mkdir -p .venv/bin; cp "$0" .venv/bin/python;;
  "-m pip"*) echo {version} >> installs;;
esac
"""


@pytest.mark.skipif(shutil.which("make") is None, reason="needs make")
def test_make_refuses_an_unsupported_python_and_recovers(tmp_path):
    for name in ("Makefile", "pyproject.toml", "constraints.txt"):
        shutil.copy(ROOT / name, tmp_path)
    for version, status in (("3.9", 1), ("3.12", 0)):
        (tmp_path / version).write_text(FAKE_PYTHON.format(version=version, status=status))
        (tmp_path / version).chmod(0o755)

    def make(version):
        line = ["make", "install", f"PYTHON=./{version}"]
        return subprocess.run(line, cwd=tmp_path, capture_output=True, text=True, check=False)

    # The Makefile of an earlier release left this environment behind.
    subprocess.run(["./3.9", "-m", "venv"], cwd=tmp_path, check=True)
    refusal = make("3.9")
    assert refusal.returncode and "Python 3.9" in refusal.stderr
    assert "make install PYTHON=python3.12" in refusal.stderr
    assert [make(version).returncode for version in ("3.12", "3.9")] == [0, 0]
    (tmp_path / ".venv/bin/python").unlink()
    assert make("3.12").returncode == 0
    assert (tmp_path / "installs").read_text().split() == ["3.12"] * 4


def test_make_and_the_package_support_the_same_pythons():
    assert '">=3.11,<3.14"' in (ROOT / "pyproject.toml").read_text(encoding="utf-8")
    assert "(3, 11) <= sys.version_info[:2] <= (3, 13)" in (ROOT / "Makefile").read_text("utf-8")


def test_no_documented_command_leaves_a_pattern_or_a_comment_to_the_shell():
    """zsh refuses a pattern that matches no file, and takes a typed comment for arguments."""
    programs = r"ddc-torch(?! estimates)|python|make|pip|tensorboard|\.venv\S*"
    command = rf"^\s*((?:{programs}) .*)$|`(ddc-torch [^`]*)`"
    lines = []
    for page in [*PAGES, ROOT / "conf" / "config.yaml"]:
        text = page.read_text(encoding="utf-8").replace("\\\n", " ")
        lines += [block or inline for block, inline in re.findall(command, text, re.M)]
    assert len(lines) > 40
    unquoted = {line: re.sub(r"""'[^']*'|"[^"]*\"""", "", line) for line in lines}
    assert [line for line, bare in unquoted.items() if re.search(r"[][{}*?#]|\w\(", bare)] == []


@pytest.mark.filterwarnings("ignore")
def test_a_trainer_on_apples_gpu_is_told_of_float64():
    strategy = SingleDeviceStrategy("mps")
    trainer = lightning.Trainer(accelerator="cpu", strategy=strategy, barebones=True, max_epochs=1)
    trainer.accelerator.setup_device = lambda device: None
    with pytest.raises(OptionError, match=r'no float64.*accelerator="cpu"'):
        trainer.fit(LikelihoodModule(machines()), PanelDataModule(ddc.simulate(machines(), 5, 3)))


def test_so_is_any_module_that_moves_a_model_there(monkeypatch):
    module = torch.nn.Sequential(machines())
    on_mps = types.SimpleNamespace(device=torch.device("mps"))
    monkeypatch.setattr(torch.Tensor, "to", lambda *_, **__: on_mps)
    with pytest.raises(OptionError, match="no float64"):
        module.to("mps")
