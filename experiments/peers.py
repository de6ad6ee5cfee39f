"""ddc_torch beside a NumPy NPL and econirl, on the same data and tolerance, until each gives out.

    python -m venv peer && peer/bin/pip install econirl==0.1.1
    python experiments/peers.py --econirl-python peer/bin/python

The problems have one type and condition on the first state, as the peers do.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from benchmark_jobs import buses
from peer_worker import TOL

import ddc_torch as ddc


def problems(grids: list[int]) -> Iterator[tuple[str, ddc.Model, ddc.Panel]]:
    if "DDC_TORCH_DATA" in os.environ:
        yield "buses", *buses()
    for n_grid in grids:
        model = ddc.models.EntryExit(0.95, finite_dependence=False, n_grid=n_grid, n_types=1)
        yield "entry and exit", model, ddc.simulate(model, 5000, 20)


def export(model: ddc.Model, panel: ddc.Panel, path: Path) -> None:
    """The dense arrays that the peers need."""
    grid = (model.n_actions, *model.space.shape)
    features = [term[0, 0].expand(grid).flatten(1).T for term in model.flow.slopes(model.theta)]
    states = torch.arange(model.n_states)
    rows = [model.dynamics.post_state(states, 0 * states[:, None] + a) for a in range(grid[0])]
    np.savez(
        path,
        features=torch.stack(features, -1).numpy(),
        transitions=model.dynamics.operator.to_dense()[torch.stack(rows)].numpy(),
        beta=model.beta,
        state=panel.state.numpy(),
        action=panel.action[:, 0].numpy(),
    )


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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--econirl-python", help="the Python of an environment with econirl")
    parser.add_argument("--limit", type=float, default=60, help="seconds before a peer gives out")
    parser.add_argument(
        "--grids", nargs="+", type=int, default=[3, 4, 5, 6, 10], help="points for each variable"
    )
    arguments = parser.parse_args()
    peers = {"numpy": sys.executable}
    if arguments.econirl_python:
        peers |= dict.fromkeys(("econirl_npl", "econirl_nfxp"), arguments.econirl_python)
    print("Each peer's cell: seconds (times ours; largest difference in θ)\n")
    print("| Problem | States | ddc_torch |", " | ".join(peers), "|")
    print("|---|--:|--:|" + "---|" * len(peers))
    running = set(peers)
    for name, model, panel in problems(arguments.grids):
        fits = [ddc.estimate(model, panel, initial_state="conditional", tol=TOL) for _ in range(7)]
        ours, cells = min(fit.seconds for fit in fits), []
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "problem.npz"
            dense_bytes = 8 * model.n_actions * model.n_states**2
            if running and dense_bytes < 5e9:
                export(model, panel, path)
            for peer, python in peers.items():
                found: dict | str = (
                    f"needs {dense_bytes / 1e9:.0f} GB" if dense_bytes >= 5e9 else ""
                )
                if peer in running and not found:
                    found = run_peer(python, peer, path, arguments.limit)
                if isinstance(found, str):
                    running.discard(peer)
                    cells.append(found)
                    continue
                gap = np.abs(fits[0].theta[0].numpy() - found["theta"]).max()
                cells.append(f"{found['seconds']:.3g} ({found['seconds'] / ours:.3g}×; {gap:.0e})")
        print(f"| {name} | {model.n_states:,} | {ours:.3f} |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
