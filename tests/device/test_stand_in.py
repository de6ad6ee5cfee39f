"""The checks of on_device.py, in processes of their own, as the stand-in patches torch for good."""

import subprocess
import sys
from pathlib import Path

import pytest
from cases import ROOT


@pytest.mark.parametrize(
    "part",
    ["-kTestEstimates", "-knot TestEstimates", pytest.param("-mslow", marks=pytest.mark.slow)],
)
@pytest.mark.thorough
def test_on_the_stand_in(part):
    checks = Path(__file__).with_name("on_device.py")
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", checks, part]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout[-8000:] + done.stderr
