"""`study=monte_carlo`: a job estimates a block of simulated panels, and keeps the numbers."""

import copy
import math
import sys
import time
import warnings
from functools import partial
from pathlib import Path

import torch
from omegaconf import DictConfig

from ddc_torch import api
from ddc_torch.errors import DDCWarning, OptionError, SizeError
from ddc_torch.runs.config import failures, settings
from ddc_torch.runs.folder import files, result_json
from ddc_torch.runs.folder.identity import identity_of, read_earlier
from ddc_torch.runs.folder.ownership import require_no_foreign_files
from ddc_torch.runs.tasks.blocks import Record, add_records, numbers_of_job
from ddc_torch.runs.tasks.estimating import error_kind

REPLICATIONS = "replications.json"


def run(config: DictConfig, folder: Path) -> None:
    """Add the replications that `folder` lacks. One that fails is recorded, and the rest go on."""
    device, numbers = settings.plain_device(config), numbers_of_job(config)
    require_no_foreign_files(folder, config.task, ())
    config = copy.deepcopy(config)
    if config.data.get("cache", "") is None:
        config.data.cache = str(folder / "solutions")
    chosen, path = settings.plain(config), folder / REPLICATIONS
    model, panel = settings.load_data(config)
    if panel.true_types is None or config.data.get("seed") != config.seed:
        raise OptionError(
            "study=monte_carlo draws a panel for each seed. Use data=simulated, and set seed "
            "rather than data.seed."
        )
    seeds = [config.seed + number for number in numbers]
    identity = identity_of(settings.identifying(config), model)
    records: list[Record] = []
    if saved := read_earlier(path, identity):
        # Version 0.1 took a job's time limit for a failure of the replication.
        cut = "UncompletedJobError"
        records = [r for r in saved["replications"] if not r.get("error", "").startswith(cut)]
    files.write_config(folder, chosen)
    # JSON has no infinity, which q may be.
    listed = {key: "inf" if v == math.inf else v for key, v in settings.flat(chosen).items()}
    head = {"identity": identity, "settings": listed, "names": list(model.names)}
    missing = sorted(set(seeds) - {record["seed"] for record in records})
    work = partial(_replicate, config, device, config.seed)
    add_records(path, head, "replications", records, missing, lambda s: {"seed": s} | work(s))
    of_job = [record for record in records if record["seed"] in seeds]
    failed = [record for record in of_job if "error" in record]
    print(
        f"{folder}: {len(of_job)} replication(s), {len(of_job) - len(missing)} from earlier, "
        f"{sum(record['converged'] for record in of_job)} converged, {len(failed)} failed",
        flush=True,
    )
    for record in failed[:1]:
        print(f"  seed {record['seed']}: {record['error']}", file=sys.stderr)


def _replicate(config: DictConfig, device: torch.device, first_seed: int, seed: int) -> Record:
    config.seed = seed
    model, panel = settings.load_data(config, first_seed)
    options = settings.estimator_options(config)
    kind, started = error_kind(config), time.process_time()
    try:
        with warnings.catch_warnings():
            # The record keeps them.
            warnings.simplefilter("ignore", DDCWarning)
            result = api.estimate(model.to(device), panel, progress=False, **options)
            spent = {"cpu_seconds": time.process_time() - started}
            record = result_json.estimates(result, kind) | spent
            return record | {"truth": result_json.truth(result, model)}
    except (OptionError, SizeError):
        # These would fail on every panel.
        raise
    except Exception as error:
        return {"converged": False, "error": failures.describe(error)}
