"""`study=device`: the same work on the CPU and on a device, compared and timed."""

import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from omegaconf import DictConfig
from torch import Tensor

from ddc_torch import api
from ddc_torch.data.panel import Panel
from ddc_torch.equations.solve import solve
from ddc_torch.errors import SolverError, silently
from ddc_torch.models import Model
from ddc_torch.runs.config import settings


def run(config: DictConfig, folder: Path) -> None:
    """Print both timings, and fail if the device's numbers are not the CPU's."""
    device, (model, panel) = settings.plain_device(config), settings.load_data(config)
    options = settings.estimator_options(config) | {"progress": False}
    allowed = max(1e-6, 10 * options.get("tol", 1e-6))
    with silently():
        on_cpu = _timed(model, panel, options, torch.device("cpu"))
        on_device = _timed(model, panel, options, device)
    print(f"{'Job':<18}{'CPU, s':>10}{f'{device}, s':>14}{'Speed-up':>10}{'Difference':>12}")
    wrong = []
    for job, (expected, before) in on_cpu.items():
        computed, after = on_device.get(job, (expected + torch.inf, torch.inf))
        # Relative for large numbers. A NaN on one side only stays, and fails.
        gaps = ((computed - expected) / expected.abs().clamp_min(1)).abs()
        gap = float(gaps.masked_fill(computed.isnan() & expected.isnan(), 0).max())
        print(f"{job:<18}{before:>10.3f}{after:>14.3f}{before / after:>10.1f}{gap:>12.1e}")
        wrong += [] if gap <= allowed else [job]
    if wrong:
        raise SolverError(
            f"{device} differs from the CPU by more than {allowed:g} in: {', '.join(wrong)}. Use "
            "the CPU, and report this output."
        )
    print(f"\n{device} gives the CPU's numbers, to within {allowed:g}.")


def _timed(
    model: Model, panel: Panel, options: dict[str, Any], device: torch.device
) -> dict[str, tuple[Tensor, float]]:
    """Return each job's numbers and seconds. The second pass counts, as the first loads kernels."""
    placed, timings = model.with_parameters().to(device), {}
    for _ in range(2):
        started = time.perf_counter()
        for job, numbers in _jobs(placed, panel, options):
            timings[job] = numbers.detach().cpu(), time.perf_counter() - started
            started = time.perf_counter()
    return timings


def _jobs(model: Model, panel: Panel, options: dict[str, Any]) -> Iterator[tuple[str, Tensor]]:
    result = api.estimate(model, panel, **options)
    yield "estimate", torch.cat([result.theta.flatten(), result.pi])
    if result.converged:
        yield "standard errors", result.standard_errors()
    # At the estimate itself the gradient is zero on any device.
    near = result._model.with_parameters(0.99 * result.theta)
    yield "solution", solve(near).ccp
    loglik = near(panel, initial_state="conditional") / panel.n_units
    yield "gradient", torch.autograd.grad(loglik, near.theta)[0]
