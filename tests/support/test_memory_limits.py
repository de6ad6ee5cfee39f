"""Jobs that cannot fit are refused by whichever limit is tightest, and others are left alone."""

import gzip
import os
import subprocess
import sys
import zipfile

import pytest
import torch

import ddc_torch as ddc
from ddc_torch.errors import SizeError
from ddc_torch.support import memory_limits as limits

GB = 10**9


@pytest.mark.parametrize(
    ("own", "files"),
    [
        ("0::/slurm/job/step", {"slurm/job/step/memory.max": "max", "slurm/job/memory.max": GB}),
        ("0::/", {"memory.max": GB}),
        ("4:memory:/a/b\n3:cpuset:/\n0::/", {"memory/a/memory.limit_in_bytes": GB}),
    ],
)
def test_a_cgroup_at_any_level_limits_memory(own, files, tmp_path, monkeypatch):
    for name, content in (files | {"own": own}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    monkeypatch.setattr(limits, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(limits, "_GROUPS", tmp_path)
    assert limits.memory_size() == GB
    with pytest.raises(SizeError, match=r"cluster job has 1\.0 GB"):
        ddc.states.AR1("z", rho=0.5, n=8000)


UNDER_ULIMIT = """
import resource, psutil, ddc_torch as ddc
from ddc_torch.errors import SizeError
bus = ddc.models.BusEngine(beta=0.9, theta=[3.0, 40.0])
result = ddc.estimate(bus, ddc.simulate(bus, 50, 20))
cap = psutil.Process().memory_info().vms + 10**9
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
for job in [
    lambda: ddc.operators.tauchen(9000, 0.5),
    lambda: ddc.models.EntryGame(n_firms=12, shifters=[]),
    lambda: ddc.solve(ddc.models.EntryExit(n_grid=19, n_types=1)),
    lambda: ddc.simulate(bus, 10**6, 100),
    lambda: ddc.estimate(bus.with_parameters(n_types=3000), ddc.simulate(bus, 3000, 2)),
    lambda: ddc.bootstrap(result, 500_000),
    lambda: result.draws(10**9),
    lambda: ddc.read_table("big.gz"),
    lambda: ddc.read_table("big.zip"),
]:
    try:
        job()
    except SizeError as error:
        print("needs about" in str(error) and "ulimit -v" in str(error))
print(len(ddc.bootstrap(result, 3).theta))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs ulimit -v")
@pytest.mark.thorough
def test_the_limit_of_the_process_holds_before_anything_is_built(tmp_path):
    block = b"1,2,3\n" * 10**6
    (tmp_path / "big.gz").write_bytes(gzip.compress(block) * 400)
    archive = zipfile.ZipFile(tmp_path / "big.zip", "w", zipfile.ZIP_DEFLATED, compresslevel=1)
    with archive, archive.open("big.csv", "w") as member:
        member.writelines([block] * 60)
    environment = os.environ | {"OMP_NUM_THREADS": "1"}
    run = subprocess.run(
        [sys.executable, "-c", UNDER_ULIMIT], cwd=tmp_path, env=environment, capture_output=True
    )
    assert run.stdout.decode().split() == ["True"] * 9 + ["3"], run.stderr.decode()


def test_absurd_counts_are_refused():
    bus = ddc.models.BusEngine(beta=0.9, theta=[3.0, 40.0])
    result = ddc.estimate(bus, panel := ddc.simulate(bus, 50, 20))
    for job in (
        lambda: ddc.models.EntryExit(n_types=10**12),
        lambda: bus.with_parameters(n_types=10**12),
        lambda: ddc.models.EntryGame(n_firms=10**12),
        lambda: ddc.Model([ddc.states.LaggedAction("lag")], 10**12, {"c": abs}, beta=0.9),
        lambda: ddc.select_types(bus, panel, 10**12),
        lambda: ddc.estimate(bus, panel, n_starts=10**12),
        lambda: ddc.equilibria(bus, n_starts=10**12),
        lambda: ddc.bootstrap(result, 10**12),
        lambda: ddc.bootstrap(result, n_jobs=10**12),
    ):
        with pytest.raises(SizeError, match="1,000,000,000,000, and the limit is"):
            job()


def test_a_failure_that_no_estimate_foresaw_is_a_size_error():
    features = {"cost": lambda x, a: torch.empty(2**58)}
    with pytest.raises(SizeError, match="Building the model ran out of memory"):
        ddc.Model([ddc.states.LaggedAction("lag")], 2, features, beta=0.9)
