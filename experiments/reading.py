"""read_table against pandas.read_csv: time and peak memory. Run it on an idle machine.

    python experiments/reading.py [--rows 10000000] [--repeats 3]

Each reading has a process of its own, and the best of the repeats counts. Memory is the peak above
that of the imports. The benchmark includes the clean file.
"""

import argparse
import multiprocessing
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import timing

import ddc_torch as ddc


def write(kind: str, rows: int, path: Path) -> None:
    rng, (firm, year) = np.random.default_rng(0), np.divmod(np.arange(rows), 20)
    frame = pd.DataFrame({"firm": firm, "year": 2000 + year, "size": rng.integers(90, size=rows)})
    frame = frame.assign(active=rng.integers(2, size=rows), price=rng.uniform(1, 9, rows).round(4))
    if kind == "text ids and actions":
        frame["firm"] = "F" + frame.firm.astype(str)
        frame["active"] = np.array(["out", "active"])[frame.active]
    if kind == "17 digits, with gaps":
        frame["price"] = np.where(rng.random(rows) < 0.3, np.nan, rng.lognormal(size=rows))
    frame.to_csv(path, index=False)


def measure(read: Callable[[Path], pd.DataFrame], path: Path) -> tuple[float, float]:
    before, started = timing.peak_gigabytes(), time.perf_counter()
    read(path)
    return time.perf_counter() - started, max(timing.peak_gigabytes() - before, 1e-3)


def apart(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


@cache
def compared(kind: str, rows: int, repeats: int) -> np.ndarray:
    """Seconds and GB: ours, and then those of pandas."""
    with tempfile.TemporaryDirectory() as folder:
        apart(write, kind, rows, path := Path(folder, "firms.csv"))
        readers = [ddc.read_table, pd.read_csv] * repeats
        return np.reshape([apart(measure, read, path) for read in readers], (-1, 2, 2)).min(0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=10**7)
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    print("| File | Seconds | × pandas | GB | × pandas |\n|---|--:|--:|--:|--:|")
    for kind in ("clean numbers", "text ids and actions", "17 digits, with gaps"):
        ours, theirs = compared(kind, arguments.rows, arguments.repeats)
        ratios = ours / theirs
        print(f"| {kind} | {ours[0]:.1f} | {ratios[0]:.2f} | {ours[1]:.2f} | {ratios[1]:.2f} |")


if __name__ == "__main__":
    main()
