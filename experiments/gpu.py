"""Check and time a device: each job runs there and on the CPU, and the numbers must agree.

    python experiments/gpu.py --device cuda --out logs/gpu

It writes gpu.csv after each job, and ends within eight minutes, with status 1 unless all is well.
It needs no Hydra, no TensorBoard and no data, and the package need not be installed.
"""

import argparse
import copy
import csv
import json
import math
import platform
import subprocess
import sys
import time
import traceback
import warnings
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[1]
sys.path[:0] = [str(ROOT), str(ROOT / "experiments")]

import numpy as np  # noqa: E402
import torch  # noqa: E402
from gpu_jobs import JOBS, Job  # noqa: E402

import ddc_torch as ddc  # noqa: E402
from ddc_torch.support.device_transfers import on_cpu  # noqa: E402

SECONDS = 460
"""For all jobs together. None may take more than half, so that one that hangs spares the rest."""
COLUMNS = (
    *("job", "status", "states", "cpu_seconds", "device_seconds", "speed_up", "difference"),
    *("tolerance", "device", "cpu_threads", "torch", "python", "error"),
)


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--device", default="cuda", help="cuda, cuda:1, cpu, or the tests' standin")
    parser.add_argument("--out", type=Path, default=Path("logs/gpu"), help="the folder of gpu.csv")
    parser.add_argument("--quick", action="store_true", help="small versions of the jobs")
    parser.add_argument("--only", default="", help="only the jobs whose name holds this text")
    parser.add_argument("--worker", type=int, help=argparse.SUPPRESS)
    options = parser.parse_args(arguments)
    if options.worker is not None:
        print(f"\n{json.dumps(attempt(JOBS[options.worker], options.device, options.quick))}")
        return 0
    if options.device.startswith("cuda") and not torch.cuda.is_available():
        parser.error(f"torch {torch.__version__} sees no GPU. Install a CUDA build of torch.")
    if not (chosen := [number for number, job in enumerate(JOBS) if options.only in job.name]):
        parser.error(f"no job has {options.only!r} in its name: {[job.name for job in JOBS]}")

    options.out.mkdir(parents=True, exist_ok=True)
    deadline, rows = time.monotonic() + SECONDS, []
    print(f"{'Job':<20}{'CPU, s':>9}{'Device, s':>11}{'Difference':>12}  Status", flush=True)
    with (options.out / "gpu.csv").open("w", newline="", encoding="utf-8") as file:
        table = csv.DictWriter(file, COLUMNS)
        table.writeheader()
        for number in chosen:
            limit = min(SECONDS / 2, deadline - time.monotonic())
            rows.append({"job": JOBS[number].name} | in_own_process(number, options, limit))
            table.writerow(rows[-1])
            file.flush()
            print(line(rows[-1]), flush=True)
    return int(any(row["status"] != "ok" for row in rows))


def in_own_process(number: int, options: argparse.Namespace, limit: float) -> dict[str, Any]:
    """Return a job's row. After a failed kernel, CUDA is of no more use to its process."""
    command = [sys.executable, __file__, "--worker", str(number), "--device", options.device]
    command += ["--quick"] * options.quick
    try:
        done = subprocess.run(command, stdout=subprocess.PIPE, timeout=limit, check=True)
    except subprocess.TimeoutExpired:
        return {"status": "out of time", "error": "Run it alone, with --only."}
    except subprocess.CalledProcessError as error:
        return {"status": "failed", "error": f"Its process ended with status {error.returncode}."}
    return json.loads(done.stdout.splitlines()[-1])


def attempt(job: Job, device_name: str, quick: bool) -> dict[str, Any]:
    """Return the row of a job that runs in this process."""
    if device_name.startswith("standin"):
        sys.path.append(str(ROOT / "tests" / "device"))
        import stand_in  # noqa: F401
    warnings.simplefilter("ignore", ddc.errors.DDCWarning)
    row = {"tolerance": f"{job.tolerance:g}", "cpu_threads": torch.get_num_threads()}
    row |= {"torch": torch.__version__, "python": platform.python_version()}
    try:
        device = torch.device(device_name)
        row["device"] = torch.cuda.get_device_name(device) if device.type == "cuda" else device_name
        # The first pass loads the kernels, and is not counted.
        for small in (True,) if quick else (True, False):
            arguments = job.prepare(small)
            expected, cpu_seconds = timed(job, arguments, torch.device("cpu"))
            numbers, device_seconds = timed(job, arguments, device)
        difference = largest_difference(numbers, expected)
    except Exception as error:
        traceback.print_exc()
        return row | {"status": "failed", "error": f"{type(error).__name__}: {error}"}
    return row | {
        "status": "ok" if difference <= job.tolerance else "differs",
        "states": getattr(arguments[0], "model", arguments[0]).n_states,
        "cpu_seconds": round(cpu_seconds, 3),
        "device_seconds": round(device_seconds, 3),
        "speed_up": round(cpu_seconds / device_seconds, 2),
        "difference": f"{difference:.1e}",
    }


def timed(job: Job, arguments: tuple[Any, ...], device: torch.device) -> tuple[torch.Tensor, float]:
    """Return the job's numbers and its seconds. Reading the numbers waits for the device."""
    subject = copy.deepcopy(arguments[0]).to(device)
    started = time.perf_counter()
    parts = job.work(subject, *arguments[1:])
    flat = np.concatenate([np.ravel(on_cpu(part)) for part in parts])
    return torch.from_numpy(flat), time.perf_counter() - started


def largest_difference(numbers: torch.Tensor, expected: torch.Tensor) -> float:
    """It is relative for numbers above 1, and NaN if only one side has a NaN."""
    if numbers.shape != expected.shape:
        return math.inf
    gaps = (numbers - expected).abs() / expected.abs().clamp_min(1)
    return float(gaps.masked_fill(numbers.isnan() & expected.isnan(), 0).max())


def line(row: dict[str, Any]) -> str:
    cpu, device, gap = (row.get(key, "") for key in ("cpu_seconds", "device_seconds", "difference"))
    return f"{row['job']:<20}{cpu:>9}{device:>11}{gap:>12}  {row['status']} {row.get('error', '')}"


if __name__ == "__main__":
    sys.exit(main())
