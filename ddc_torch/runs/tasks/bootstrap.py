"""`study=bootstrap`: the estimate, and the draws of `ddc.bootstrap` in blocks."""

import os
from collections.abc import Sequence
from pathlib import Path

import yaml
from hydra.utils import instantiate
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from ddc_torch.errors import FileError, OptionError
from ddc_torch.estimation.estimated import require_estimate
from ddc_torch.inference.resampling.bootstrap import Bootstrap, bootstrap_draws, bootstrap_from
from ddc_torch.inference.resampling.replicates import check_counts
from ddc_torch.results.reports.summary import plain_summary
from ddc_torch.results.result import Result
from ddc_torch.runs.folder import files
from ddc_torch.runs.folder.identity import panel_digest
from ddc_torch.runs.tasks.blocks import DRAWS, BlockStudy, Record, require_around
from ddc_torch.runs.tasks.estimating import estimate_quietly

_PARTS = ("theta", "pi", "logits")


def run(config: DictConfig, folder: Path) -> None:
    """Add the draws that `folder` lacks. With all of them, report."""
    check_counts(config.study.replications)
    study, target = BlockStudy(config, folder), config.study.transitions
    transitions = None if target is None else instantiate({"_target_": target}, _partial_=True)
    result = estimate_quietly(config, folder, study.model, study.panel)
    draw = bootstrap_draws(result, config.seed, transitions).one_by_one()

    def work(number: int) -> Record:
        if isinstance(outcome := draw(number), str):
            return {"error": outcome}
        return {name: part.tolist() for name, part in zip(_PARTS, outcome, strict=True)}

    if (records := study.records(work, result.theta.flatten().tolist())) is not None:
        bootstrap = _assembled(result, records)
        table = bootstrap.to_frame()
        figures = {str(name): table[name].to_dict() for name in table if name != "note"}
        summary = plain_summary(result, bootstrap, 0.95)
        study.report(summary, figures | {"failures": bootstrap.failures})


def load_draws(folder: str | os.PathLike[str], result: Result) -> Bootstrap:
    """Load what `ddc.bootstrap` returns, from a bootstrap's directory and the result in it.

    A bootstrap that lacks some of its `study.replications`, or is of other data, is refused.
    """
    require_estimate(result)
    if not isinstance(folder, str | os.PathLike):
        raise OptionError(f"folder is {folder!r:.80}. Give the directory of the bootstrap.")
    path = Path(folder).expanduser() / DRAWS
    if not path.exists():
        raise FileError(f"{folder} holds no {DRAWS}. Run study=bootstrap without study.block.")
    saved = files.read_json(path)
    require_around(path, saved, result.theta.flatten().tolist(), 10 * result.method.tol)
    if saved["identity"]["panel"] != panel_digest(result.panel):
        raise FileError(
            f"{path} holds draws from other data, weights, frequencies or clusters than this "
            "result's. Load the result of that directory, or run study=bootstrap for this one."
        )
    by_number = {record["number"]: record for record in saved["draws"]}
    wanted = range(_replications(path.with_name("config.yaml")))
    if missing := sum(number not in by_number for number in wanted):
        raise FileError(
            f"{path} holds only {len(wanted) - missing:,} of the bootstrap's {len(wanted):,} "
            "draws: it was cut short, is still running, or is one block. Repeat its command "
            "without study.block, which keeps those draws and adds the rest."
        )
    return _assembled(result, [by_number[number] for number in wanted])


def _replications(config: Path) -> int:
    """Read how many draws the folder's last command asked for."""
    try:
        return int(OmegaConf.load(config).study.replications)
    except (OSError, OmegaConfBaseException, TypeError, ValueError, yaml.YAMLError) as error:
        raise FileError(
            f"{config} is missing or damaged, so the bootstrap's number of draws is unknown. "
            "Repeat the bootstrap's command, which keeps its draws and writes that file again."
        ) from error


def _assembled(result: Result, records: Sequence[Record]) -> Bootstrap:
    new = result.theta.new_tensor
    outcomes = [r.get("error") or tuple(new(r[name]) for name in _PARTS) for r in records]
    return bootstrap_from(result, outcomes)
