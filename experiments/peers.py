"""ddc_torch beside econirl and NumPy baselines, on the same data and tolerance.

    python -m venv peer && peer/bin/pip install econirl==0.1.1
    python experiments/peers.py --econirl-python peer/bin/python

The problems condition on the first state, as the peers do. The benchmark times those beside
which NumPy is quick.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import timing
import torch
from baselines import TOL
from benchmark_jobs import buses
from life_cycle_models import JOBS, bus_routes, careers, careers_with_wages, route_transitions

import ddc_torch as ddc

_DRAWS, _MOST_BYTES = 500, 5e9


@dataclass(frozen=True)
class Problem:
    """`ours` gives the numbers that the function `baseline` gives from the `arrays`."""

    name: str
    data: Callable[[], tuple[ddc.Model, ddc.Panel]]
    ours: Callable[[ddc.Model, ddc.Panel], torch.Tensor]
    baseline: str
    arrays: Callable[[ddc.Model, ddc.Panel], dict[str, Any]]
    target: float | None = None
    """The most that ours may take in the benchmark, as a multiple of the baseline's time."""


def problems(grids: list[int]) -> Iterator[Problem]:
    if real := os.environ.get("DDC_TORCH_DATA"):
        yield Problem("buses", buses, estimated, "npl", dense)
        yield Problem(f"buses, {_DRAWS} draws", buses, bootstrapped, "bootstrap", dense)
        routes = partial(bus_routes, Path(real), seen=True)
        yield Problem("bus routes, a life cycle", routes, estimated, "bus_routes", by_route, 1)
        plain, paid = (partial(read, Path(real), 40) for read in (careers, careers_with_wages))
        yield Problem("careers to age 40", plain, estimated, "careers", by_career)
        yield Problem("careers to age 40, with wages", paid, estimated, "wages", by_career)
    for n_types, name, baseline in ((1, "", "npl"), (3, ", three types", "mixture")):
        for n_grid in grids if n_types == 1 else grids[:2]:
            label, data = f"entry and exit{name}, grid of {n_grid}", partial(firms, n_grid, n_types)
            yield Problem(label, data, estimated, baseline, dense)


def firms(n_grid: int, n_types: int) -> tuple[ddc.Model, ddc.Panel]:
    model = ddc.models.EntryExit(0.95, False, n_grid, n_types=n_types)
    return model, ddc.simulate(model, 5000, 20)


def fitted(model: ddc.Model, panel: ddc.Panel, **options: Any) -> ddc.Result:
    return ddc.estimate(
        model, panel, initial_state="conditional", tol=TOL, progress=False, **options
    )


def estimated(model: ddc.Model, panel: ddc.Panel) -> torch.Tensor:
    """From one start, which for a mixture is the truth."""
    init = model if model.n_types > 1 else "auto"
    return fitted(model, panel, n_starts=1, init=init).theta.flatten()


def bootstrapped(model: ddc.Model, panel: ddc.Panel) -> torch.Tensor:
    return ddc.bootstrap(fitted(model, panel), _DRAWS).standard_errors()


def dense(model: ddc.Model, panel: ddc.Panel) -> dict[str, Any]:
    """The arrays of a stationary model."""
    grid = (model.n_actions, *model.space.shape)
    features = [term[0, 0].expand(grid).flatten(1).T for term in model.flow.slopes(model.theta)]
    states = torch.arange(model.n_states)
    rows = [model.dynamics.post_state(states, 0 * states[:, None] + a) for a in range(grid[0])]
    tensors = {
        "features": torch.stack(features, -1),
        "transitions": model.dynamics.operator.to_dense()[torch.stack(rows)],
        "theta": model.theta,
        "pi": model.pi,
        "unit": panel.unit,
        "state": panel.state,
        "action": panel.action[:, 0],
    }
    arrays = {name: tensor.detach().numpy() for name, tensor in tensors.items()}
    return arrays | {"beta": model.beta, "n_draws": _DRAWS}


def by_route(model: ddc.Model, panel: ddc.Panel) -> dict[str, Any]:
    """Those of the bus routes."""
    names, (mileage, _, keep) = ("period", "route", "mileage", "brand"), route_transitions()
    rows = [*(model.space.position(name, panel.state) for name in names), 1 - panel.action[:, 0]]
    return {"keep": keep, "mileage": mileage, "beta": model.beta, "rows": torch.stack(rows).numpy()}


def by_career(model: ddc.Model, panel: ddc.Panel) -> dict[str, Any]:
    """Those of careers. The baseline is given the list of states too, as our model has it built."""
    everywhere, names = torch.arange(model.n_states), ("age", "school", *JOBS)
    states = np.stack([model.space.position(name, everywhere) for name in names])
    codes, following = np.ravel_multi_index(states, sizes := states.max(1) + 2), []
    for step in np.maximum(np.eye(5, dtype=int)[0], np.eye(5, dtype=int)):
        ahead = np.ravel_multi_index(states + step[:, None], sizes)
        place = np.searchsorted(codes, ahead)
        following.append(np.where(np.isin(ahead, codes), place, len(codes)))
    states[0] += 16
    rows = {"state": panel.state, "action": panel.action[:, 0], **panel.outcomes}
    arrays = {name: column.numpy() for name, column in rows.items()}
    return arrays | {"states": states, "following": np.stack(following), "beta": model.beta}


def run_peer(python: str, peer: str, path: Path, limit: float) -> dict | str:
    """Its best time and estimate, or why there is none."""
    command = [python, str(Path(__file__).with_name("peer_worker.py")), peer, str(path)]
    try:
        finished = subprocess.run(command, capture_output=True, timeout=limit, check=False)
        output, failure = finished.stdout, "failed"
        sys.stderr.write(finished.stderr.decode()[-2000:] if finished.returncode else "")
    except subprocess.TimeoutExpired as expired:
        output, failure = expired.stdout or b"", f"over {limit:g} s"
    lines = [line for line in output.splitlines() if line.startswith(b"{")]
    return json.loads(lines[-1]) if lines else failure


def best_time(work: Callable[[], object]) -> float:
    """By the rule of `peer_worker.py`."""
    times: list[float] = []
    while len(times) < 2 or (len(times) < 7 and sum(times) < 3):
        times.append(timing.seconds(work))
    return min(times)


def main() -> None:
    """Print the table. A peer that gives out is left out from then on."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--econirl-python", help="the Python of an environment with econirl")
    parser.add_argument("--limit", type=float, default=60, help="seconds before a peer gives out")
    parser.add_argument(
        "--grids", nargs="+", type=int, default=[3, 4, 5, 6, 10], help="points for each variable"
    )
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    peers = ["econirl_npl", "econirl_nfxp"] * bool(arguments.econirl_python)
    print("\nEach peer's cell: seconds (times ours; largest difference in the estimates)\n")
    print("| Problem | States | ddc_torch |", " | ".join(["NumPy baseline", *peers]), "|")
    print("|---|--:|--:|" + "---|" * (1 + len(peers)))
    given_out = set()
    for problem in problems(arguments.grids):
        model, panel = problem.data()
        work = partial(problem.ours, model, panel)
        numbers, ours, cells = work().numpy(), best_time(work), []
        size = 0 if model.has_horizon else 8 * model.n_actions * model.n_states**2
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "problem.npz"
            for peer in (problem.baseline, *peers):
                is_baseline = peer == problem.baseline
                if not (is_baseline or problem.baseline == "npl"):
                    cells.append("")
                elif size > _MOST_BYTES or peer in given_out:
                    cells.append(f"needs {size / 1e9:.0f} GB" * (size > _MOST_BYTES))
                else:
                    if not path.exists():
                        np.savez(path, **problem.arrays(model, panel))
                    python = sys.executable if is_baseline else arguments.econirl_python
                    found = run_peer(python, peer, path, arguments.limit)
                    cells.append(_cell(found, ours, numbers))
                    if isinstance(found, str):
                        given_out.add(peer)
        head = f"| {problem.name} | {model.n_states:,} | {ours:.3f} |"
        print(head, " | ".join(cells), "|", flush=True)


def _cell(found: dict | str, ours: float, numbers: np.ndarray) -> str:
    if isinstance(found, str):
        return found
    gap = np.abs(numbers - found["theta"]).max()
    return f"{found['seconds']:.3g} ({found['seconds'] / ours:.3g}×; {gap:.0e})"


if __name__ == "__main__":
    main()
