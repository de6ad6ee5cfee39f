"""`study=counterfactual`: `ddc.counterfactual` of a saved run, and its report."""

import inspect
import io
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.utils import get_object
from omegaconf import DictConfig, OmegaConf

from ddc_torch.api.counterfactual import counterfactual
from ddc_torch.counterfactuals.grid_formula import reads_theta
from ddc_torch.errors import DDCError, DDCWarning, FileError, OptionError
from ddc_torch.parts.argument_checks import find_name
from ddc_torch.parts.utility.formula_arguments import Action, Parameters, State
from ddc_torch.results.counterfactual import Counterfactual
from ddc_torch.results.reports.escaping import write_csv
from ddc_torch.results.result import Result, load
from ddc_torch.results.storage import write_atomically
from ddc_torch.runs.config import settings
from ddc_torch.runs.config.keys import dotted
from ddc_torch.runs.folder import files
from ddc_torch.runs.folder.identity import identity_of, read_earlier
from ddc_torch.runs.folder.ownership import require_no_foreign_files
from ddc_torch.runs.tasks.bootstrap import load_draws
from ddc_torch.runs.tasks.estimating import error_kind

OUTCOME = "counterfactual.json"
_REPORTS = ("paths.csv", "welfare.csv", "counterfactual.txt", "counterfactual.tex", "paths.png")


def run(config: DictConfig, folder: Path) -> None:
    """Compute the counterfactual and write its reports. The saved run is only read."""
    study = settings.plain(config.study)
    _refuse_other_settings()
    source = Path(str(study["run"])).expanduser()
    result = _saved(source)
    by_bootstrap = config.standard_errors == "bootstrap"
    errors = load_draws(source, result) if by_bootstrap else error_kind(config)
    chosen = settings.flat({"study": study, "standard_errors": config.standard_errors})
    stated = {k: str(v) for k, v in chosen.items() if v is not None and k != "study.run"}
    identity = identity_of(stated, result._model, result.panel)
    require_no_foreign_files(folder, config.task, _REPORTS)
    read_earlier(folder / OUTCOME, identity)
    with settings.building("study"):
        arguments = _arguments(study, result)
    with warnings.catch_warnings(record=True) as caught:
        # Among them is the end of an equilibrium, which the command would not show otherwise.
        warnings.simplefilter("always", DDCWarning)
        outcome = counterfactual(result, kind=errors, **arguments)
        summary = outcome.summary()
    ours = [warning for warning in caught if issubclass(warning.category, DDCWarning)]
    messages = list(dict.fromkeys(str(warning.message) for warning in ours))
    summary += "".join(f"\n\nWarning: {message}" for message in messages)
    files.write_config(folder, settings.plain(config), _REPORTS)
    _write(folder, outcome, summary)
    welfare = {str(k): v for k, v in outcome.welfare.to_dict("index").items()}
    record = {"welfare": welfare, "warnings": messages, "identity": identity}
    files.write_json(folder / OUTCOME, record)
    if settings.sweep_folder() is None:
        print(f"Run directory: {folder}\n\n{summary}", flush=True)
    else:
        change, error = outcome.welfare.to_numpy()[-1]
        line = f"{folder}: welfare {change:+.4g}" + f" ({error:.2g})" * bool(error >= 0)
        print(line + "".join(f"\n  Warning: {message}" for message in messages), flush=True)


def _refuse_other_settings() -> None:
    for typed in HydraConfig.get().overrides.task if HydraConfig.initialized() else ():
        key = typed.lstrip("+~").partition("=")[0]
        if key.partition(".")[0] in ("model", "data", "init", "estimator", "trainer", "experiment"):
            raise OptionError(
                f"A counterfactual takes its model and data from study.run, so {key} would do "
                "nothing. Drop it, and state the change as in study.beta=0.9 or +study.theta.RC=8."
            )


def _saved(source: Path) -> Result:
    file = source / files.SAVED_RESULT if source.is_dir() else source
    if not file.is_file():
        raise FileError(f"There is no {file}. Give study.run the directory of a finished estimate.")
    try:
        return load(file)
    except DDCError:
        if not (stored := file.with_name("config.yaml")).is_file():
            raise
    # A model that holds the user's code is not rebuilt from the file.
    config = OmegaConf.load(stored)
    assert isinstance(config, DictConfig)
    return load(file, model=settings.load_data(config)[0])


def _arguments(study: dict[str, Any], result: Result) -> dict[str, Any]:
    for key in ("theta", "add", "arguments", "measures"):
        if not isinstance(study[key], dict):
            raise OptionError(f"study.{key} is {study[key]!r}. Write +study.{key}.NAME=VALUE.")
    values, taken = study["arguments"], set[str]()

    def named(key: str, name: Any) -> Callable[..., Any] | None:
        if name is None:
            return None
        try:
            function = get_object(str(name))
        except (ImportError, ValueError) as error:
            raise OptionError(
                f"study.{key} is {name!r}, which cannot be imported. Give a function's dotted "
                "name, such as my_module.tax."
            ) from error
        keywords = {k: v for k, v in values.items() if k in inspect.signature(function).parameters}
        taken.update(keywords)
        return partial(function, **keywords)

    utility, available, states = (
        named(key, study[key]) for key in ("utility", "available", "states")
    )
    measures = {key: named(f"measures.{key}", name) for key, name in study["measures"].items()}
    if unused := sorted({*values} - taken):
        raise OptionError(f"No function takes study.arguments.{unused[0]}. Check its name.")
    if amounts := study["add"]:
        for action, amount in amounts.items():
            find_name(str(action), result._model.actions, "action", OptionError)
            if not isinstance(amount, Real):
                raise OptionError(f"study.add.{action} is {amount!r}. Give a number.")
        utility = partial(_with_amounts, utility, amounts)
    first, last = study["first"], study["last"]
    ends = [first, first if last is None else last]
    if not all(isinstance(end, int) for end in ends) or not 0 <= ends[0] <= ends[1]:
        raise OptionError(
            f"study.first is {first} and study.last {last}. Give periods from 0, in order."
        )
    return {key: study[key] for key in ("beta", "n_periods", "money")} | {
        # Hydra takes the dot in a name such as "mileage.p0" for a level.
        "theta": dotted(study["theta"]) or None,
        "states": () if states is None else states(),
        "utility": utility,
        "available": available,
        "during": slice(first, None if last is None else last + 1),
        "start": result.panel if study["start"] == "panel" else study["start"],
        "measures": measures,
    }


def _with_amounts(
    utility: Callable[..., Any] | None,
    amounts: Mapping[Any, float],
    theta: Parameters,
    x: State,
    a: Action,
) -> Any:
    total = sum(amount * a[str(action)] for action, amount in amounts.items())
    if utility is None:
        return total
    arguments = (theta, x, a) if reads_theta(utility, "study.utility") else (x, a)
    return total + utility(*arguments)


def _write(folder: Path, outcome: Counterfactual, summary: str) -> None:
    paths, welfare, text, latex, figure = (folder / name for name in _REPORTS)
    write_csv(outcome.to_frame(), paths)
    write_csv(outcome.welfare_by_player, welfare)
    write_atomically(text, summary + "\n")
    write_atomically(latex, outcome.to_latex(digits=None))
    outcome.plot().savefig(image := io.BytesIO(), format="png", dpi=120)
    write_atomically(figure, image.getvalue())
