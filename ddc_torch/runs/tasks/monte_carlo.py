"""`study=monte_carlo`: a job estimates a block of simulated panels, and keeps the numbers."""

import copy
import math
import sys
import time
import warnings
from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from ddc_torch import api
from ddc_torch.errors import DDCWarning, OptionError, SizeError
from ddc_torch.moved import present_name
from ddc_torch.parts.arguments import positive_integer, repeat_count
from ddc_torch.runs.config import failures, settings
from ddc_torch.runs.folder import files, outcome
from ddc_torch.runs.folder.identity import model_digest, require_same
from ddc_torch.runs.folder.ownership import require_own
from ddc_torch.runs.tasks.estimating import error_kind

REPLICATIONS = "replications.json"


def run(config: DictConfig, folder: Path) -> None:
    """Add the replications that `folder` lacks. One that fails is recorded, and the rest go on."""
    trainer = present_name(config.trainer._target_), config.trainer.accelerator
    if trainer != ("ddc_torch.runs.trainers.em.train", "cpu"):
        raise OptionError(
            "study=monte_carlo runs trainer=em on the CPU. Drop the trainer settings."
        )
    require_own(folder, config.task, ())
    config = copy.deepcopy(config)
    if config.data.get("cache", "") is None:
        config.data.cache = str(folder / "solutions")
    chosen, seeds, path = settings.plain(config), _seeds(config), folder / REPLICATIONS
    model, panel = settings.load_data(config)
    if panel.true_types is None or config.data.get("seed") != config.seed:
        raise OptionError(
            "study=monte_carlo draws a panel for each seed. Use data=simulated, and set seed "
            "rather than data.seed."
        )
    identity = {"settings": settings.identifying(config), "model": model_digest(model)}
    records: list[dict[str, Any]] = []
    if path.exists():
        saved = files.read_json(path)
        require_same(path, saved, identity)
        records = saved["replications"]
    files.write_config(folder, chosen)
    # JSON has no infinity, which q may be.
    listed = {key: "inf" if v == math.inf else v for key, v in settings.flat(chosen).items()}
    head = {"identity": identity, "settings": listed, "names": list(model.names)}
    missing = sorted(set(seeds) - {record["seed"] for record in records})
    for seed in missing:
        config.seed = seed
        records.append({"seed": seed} | _replicate(config))
        files.write_json(path, head | {"replications": records})
    own = [record for record in records if record["seed"] in seeds]
    failed = [record for record in own if "error" in record]
    print(
        f"{folder}: {len(own)} replication(s), {len(own) - len(missing)} from earlier, "
        f"{sum(record['converged'] for record in own)} converged, {len(failed)} failed",
        flush=True,
    )
    for record in failed[:1]:
        print(f"  seed {record['seed']}: {record['error']}", file=sys.stderr)


def _seeds(config: DictConfig) -> range:
    count = repeat_count(config.study.replications, "study.replications")
    size = positive_integer(config.study.block_size, "study.block_size", OptionError)
    block, seeds = config.study.block, range(config.seed, config.seed + count)
    if block is None:
        return seeds
    if not isinstance(block, int) or not 0 <= block * size < count:
        raise OptionError(
            f"study.block is {block!r}, but {count} replications in blocks of {size} make blocks "
            f"0 to {(count - 1) // size}."
        )
    return seeds[block * size : (block + 1) * size]


def _replicate(config: DictConfig) -> dict[str, Any]:
    (model, panel), options = settings.load_data(config), settings.estimator_options(config)
    kind, started = error_kind(config), time.process_time()
    try:
        with warnings.catch_warnings():
            # The record keeps them.
            warnings.simplefilter("ignore", DDCWarning)
            result = api.estimate(model, panel, progress=False, **options)
            spent = {"cpu_seconds": time.process_time() - started}
            return outcome.numbers(result, kind) | spent | {"truth": outcome.truth(result, model)}
    except (OptionError, SizeError):
        # These would fail on every panel.
        raise
    except Exception as error:
        return {"converged": False, "error": failures.describe(error)}
