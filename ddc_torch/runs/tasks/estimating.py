"""The default task: one estimate, with everything that it leaves in the run's directory."""

import inspect
import io
import sys
from contextlib import closing, redirect_stdout
from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from ddc_torch.data.panel import Panel
from ddc_torch.errors import DDCError, FileError, OptionError
from ddc_torch.inference.covariance import KINDS
from ddc_torch.models import Model
from ddc_torch.parts.argument_checks import find_name
from ddc_torch.results.reports.summary import plain_summary
from ddc_torch.results.reports.table import method_name
from ddc_torch.results.result import Result
from ddc_torch.results.storage import container, write_atomically
from ddc_torch.runs.config import settings
from ddc_torch.runs.folder import files, result_json
from ddc_torch.runs.folder.identity import identity_of, read_earlier
from ddc_torch.runs.folder.ownership import is_summary

_RESULT = "result.json"
_FINAL_FIGURES = ("loglik", "converged", "iterations", "seconds")


def run(config: DictConfig, folder: Path) -> None:
    """Estimate the configured model, unless `folder` already holds that estimate."""
    model, panel = settings.load_data(config)
    record = read_earlier(folder / _RESULT, run_identity(config, model, panel))
    same_errors = record is not None and record["standard_error_kind"] == error_kind(config)
    if record is not None and same_errors and _is_whole(folder, record):
        _announce(config, folder, earlier=True)
    else:
        estimate(config, folder, model, panel)


def estimate(config: DictConfig, folder: Path, model: Model, panel: Panel) -> Result:
    """Train or resume as the config says, write the run's files, and print the summary.

    This is the part that another task reuses.
    """
    kind, options = error_kind(config), settings.estimator_options(config)
    # Lightning takes seconds to import, which a mistake above or a finished job need not wait for.
    from ddc_torch.runs.trainers.launch import lightning_settings
    from ddc_torch.runs.trainers.recorder import Recorder

    train, identity = settings.factory(config, "trainer"), run_identity(config, model, panel)
    arguments = dict(train.keywords)
    for_lightning = lightning_settings(arguments, train.func)
    folder.mkdir(parents=True, exist_ok=True)
    earlier = read_earlier(folder / _RESULT, identity)
    with closing(Recorder(folder, identity, **for_lightning)) as recorder:
        with settings.building("trainer"):
            inspect.signature(train.func).bind(model, panel, options, recorder, **arguments)
        files.write_config(folder, settings.plain(config), (files.SUMMARY, files.SAVED_RESULT))
        if settings.sweep_folder() is None:
            resumed = f", resumed after step {recorder.steps}" * (recorder.state is not None)
            print(f"Run directory: {folder}{resumed}\n", flush=True)
        recorder.adopt(options["init"])
        model = model.to(recorder.device)
        result: Result = train.func(model, panel, options, recorder, **arguments)
        record, summary = result_json.estimates(result, kind), plain_summary(result, kind, 0.95)
        final = {key: float(record[key]) for key in _FINAL_FIGURES}
        if panel.true_types is not None:
            record["truth"] = result_json.truth(result, model)
            final["squared_error"] = record["truth"]["squared_error"]
            summary += "\n\n" + result_json.beside_truth(result, record["truth"])
        # TensorBoard opens with the first few columns by name, and a capital sorts first.
        method = {"Method": method_name(result)}
        recorder.describe(method | settings.flat(settings.plain(config)), final)
        recorder.show(result, summary, thorough=kind is not None)
    try:
        record["saved"] = _save(result, folder)
        if earlier is not None and earlier["standard_error_kind"] != kind:
            (folder / _RESULT).unlink()
        write_atomically(folder / files.SUMMARY, summary + "\n")
        # Last, because it marks the run as finished.
        files.write_json(folder / _RESULT, record | {"identity": identity})
    except FileError as error:
        print(summary, flush=True)
        raise FileError(f"{error} Then repeat the command with output={folder}.") from error
    _announce(config, folder)
    return result


def estimate_quietly(config: DictConfig, folder: Path, model: Model, panel: Panel) -> Result:
    """Estimate without printing, for a task that prints a report of its own."""
    with redirect_stdout(io.StringIO()):
        return estimate(config, folder, model, panel)


def error_kind(config: DictConfig) -> str | None:
    """Return the kind of standard errors, checked before any work is done."""
    kind = config.standard_errors
    if kind is None or kind is False:
        return None
    kind = "sandwich" if kind is True else kind
    find_name(kind, KINDS, "kind of standard_errors", OptionError)
    return str(kind)


def run_identity(config: DictConfig, model: Model, panel: Panel, *free: str) -> dict[str, Any]:
    """Return an estimate's identity. The settings `free`, and its standard errors, may differ."""
    return identity_of(settings.identifying(config, "standard_errors", *free), model, panel)


def _save(result: Result, folder: Path) -> bool:
    """Save the result, and say if that was possible. A disk's failure is raised, to be retried."""
    try:
        result.save(folder / files.SAVED_RESULT)
    except DDCError as error:
        if isinstance(error, FileError):
            raise
        print(f"{files.SAVED_RESULT} was not written. {error}", file=sys.stderr)
        return False
    return True


def _is_whole(folder: Path, record: dict[str, Any]) -> bool:
    """Return whether no file of a finished run is missing or damaged."""
    try:
        if record.get("saved", True):
            container.read(folder / files.SAVED_RESULT)
    except FileError as error:
        return isinstance(error, container.NewerFormatError)
    return is_summary(folder / files.SUMMARY) and (folder / "config.yaml").exists()


def _announce(config: DictConfig, folder: Path, earlier: bool = False) -> None:
    record, by_design = files.read_json(folder / _RESULT), config.estimator.steps is not None
    if settings.sweep_folder() is not None:
        prefix = "finished earlier: " if earlier else ""
        print(f"{folder}: {prefix}{result_json.status(record, by_design)}", flush=True)
        return
    if earlier:
        print(f"Run directory: {folder}, finished earlier\n")
    print((folder / files.SUMMARY).read_text("utf-8", "replace"), end="", flush=True)
    if not (record["converged"] or by_design):
        print("\nThe run DID NOT CONVERGE. Do not use these estimates.", file=sys.stderr)
