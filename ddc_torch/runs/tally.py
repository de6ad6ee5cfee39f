"""A Monte Carlo sweep's replications as one row for each setting, with Monte Carlo errors."""

import math
import os
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ddc_torch.errors import FileError
from ddc_torch.runs.folder import files
from ddc_torch.runs.folder.identity import comparable, same_part
from ddc_torch.runs.tasks.monte_carlo import REPLICATIONS
from ddc_torch.support.spellings import ErrorTable

_NOT_A_SETTING = ("seed", "data.seed", "study.block", "study.block_size")
Records = list[dict[str, Any]]


def tally(folder: str | os.PathLike[str]) -> pd.DataFrame:
    """Tabulate a Monte Carlo sweep: the settings by their dotted keys, and then the figures.

    A figure's `_std_error`, labelled `_se`, is its Monte Carlo standard error. Means are over the
    replications that gave an estimate, converged or not; `converged` is a share of all.
    """
    return ErrorTable([chosen | _figures(records) for chosen, records in _studies(folder)])


def squared_errors(folder: str | os.PathLike[str]) -> pd.DataFrame:
    """Return the rows of `tally`, with a column for each seed. NaN marks a failed estimate."""
    rows = [
        {r["seed"]: np.square(_errors(r)).sum() for r in records if "error" not in r}
        for _, records in _studies(folder)
    ]
    return pd.DataFrame(rows, dtype=float).sort_index(axis=1)


def _studies(folder: str | os.PathLike[str]) -> list[tuple[dict[str, Any], Records]]:
    """Return each distinct setting, with its replications."""
    chosen: dict[str, dict[str, Any]] = {}
    records: dict[str, dict[int, dict[str, Any]]] = defaultdict(dict)
    models: list[dict[str, Any]] = []
    for path in sorted(Path(folder).rglob(REPLICATIONS)):
        saved = files.read_json(path)
        settings = {k: v for k, v in saved["settings"].items() if k not in _NOT_A_SETTING}
        # Blocks that ran on different processors have one model, although its digests differ.
        models.append(saved["identity"])
        first = next(k for k, model in enumerate(models) if same_part("model", model, models[-1]))
        key = repr((sorted(comparable(settings).items()), first))
        chosen[key] = settings
        # Blocks may overlap, and a seed counts once.
        records[key] |= {record["seed"]: record for record in saved["replications"]}
    if not records:
        raise FileError(f"{folder} holds no {REPLICATIONS}. Run a sweep with study=monte_carlo.")
    return [(chosen[key], [*records[key].values()]) for key in records]


def _figures(records: Records) -> dict[str, float]:
    fitted = [record for record in records if "error" not in record]
    figures: dict[str, float] = {"replications": len(records), "failed": len(records) - len(fitted)}
    errors = np.array([_errors(record) for record in fitted]) if fitted else np.empty((0, 0))
    columns = {
        "converged": [record["converged"] for record in records],
        "seconds": [record["seconds"] for record in fitted],
        "cpu_seconds": [record["cpu_seconds"] for record in fitted],
        "iterations": [record["iterations"] for record in fitted],
        "mse": np.square(errors).sum(1),
    }
    for name, column in columns.items():
        values: Any = pd.Series(column, dtype=float)
        figures[name] = values.mean(skipna=False)
        figures[f"{name}_se"] = values.sem(skipna=False)
    return figures | _bias(errors)


def _errors(record: dict[str, Any]) -> np.ndarray:
    """Return the estimate less the truth, with the types in the true order."""
    estimate, true = (
        np.column_stack([np.array(part[key], dtype=float) for key in ("theta", "pi")])
        for part in (record, record["truth"])
    )
    return (estimate - true)[np.argsort(record["truth"]["types"])].ravel()


def _bias(errors: np.ndarray) -> dict[str, float]:
    """Return the mean error's absolute sum, its jackknife error, and its mean under no bias."""
    count = len(errors)
    bias = np.abs(errors.mean(0)).sum() if count else math.nan
    if count < 2:
        return {"bias": bias, "bias_se": math.nan, "bias_noise": math.nan}
    left_out = np.abs((errors.sum(0) - errors) / (count - 1)).sum(1)
    noise = errors.std(0, ddof=1).sum() * math.sqrt(2 / (math.pi * count))
    return {"bias": bias, "bias_se": left_out.std() * math.sqrt(count - 1), "bias_noise": noise}
