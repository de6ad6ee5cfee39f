"""The demand experiments: purchase files as data, and tasks that end in a report."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from ddc_torch.data import datasets
from ddc_torch.data.files import read_table
from ddc_torch.data.panel import Panel
from ddc_torch.data.purchases import Purchases
from ddc_torch.demand import build, study
from ddc_torch.demand.price_changes import price_terms
from ddc_torch.demand.study_report import describe_grid
from ddc_torch.demand.study_results import DemandStudy
from ddc_torch.demand.studying import type_counts
from ddc_torch.demand.uncertainty import brand_model, check_errors
from ddc_torch.errors import OptionError, SolverError
from ddc_torch.models import BrandChoice, Model
from ddc_torch.parts.argument_checks import find_name
from ddc_torch.results.reports.escaping import plain
from ddc_torch.results.result import Result
from ddc_torch.runs.config import settings
from ddc_torch.runs.config.sources import file_or_public
from ddc_torch.runs.folder.files import write_config
from ddc_torch.runs.folder.ownership import require_no_foreign_files
from ddc_torch.runs.tasks import estimating

_LAYOUTS = ("wide", "long", "raw")
_READING = ("encoding", "separator", "decimal", "header_row", "sheet", "date_format", "text")


def purchases(
    factory: Callable[[Purchases], Any],
    path: str | None,
    layout: str = "wide",
    households: str | None = None,
    **columns: Any,
) -> Any:
    """Read a purchase file as the `data` target. Further arguments go to the layout's reader."""
    find_name(layout, _LAYOUTS, "layout", OptionError)
    reading = {key: columns.pop(key) for key in _READING if key in columns}
    frame = file_or_public(path, datasets.catsup, **reading)
    extra = None if households is None else read_table(households)
    return factory(getattr(Purchases, f"from_{layout}")(frame, households=extra, **columns))


def run(config: DictConfig, folder: Path) -> None:
    """Make one estimate of demand, and write its report."""
    options = settings.plain(config.demand)
    wanted, compare = options.pop("report"), options.pop("compare") or []
    data, model, panel, source = _load(config)
    count = model.n_types
    counts = type_counts([count, *(compare if isinstance(compare, list) else [compare])])
    check_errors(options["errors"], options["n_draws"], config.seed)
    if options["add"] or options["multiply"]:
        price_terms(model, options["add"], options["multiply"])
    require_no_foreign_files(folder, config.task, ["report"] * bool(wanted))
    _say(describe_grid(model) + "\n")
    result = estimating.estimate(config, folder, model, panel)
    if not wanted:
        return
    others = _Fits(config, folder)

    def estimator(model: Model, panel: Panel, **_: Any) -> Result:
        return result if model.n_types == count else others(model, panel)

    options |= {"types": counts, "benchmark": count, "seed": config.seed, "estimator": estimator}
    analysis = study(data, folder / "report", **source, **options)
    finding = analysis.groups[0].findings[count]
    if finding.elasticities and finding.price_change:
        _say(f"\n{finding.elasticities}\n\nThe policy: {analysis.policy}.\n{finding.price_change}")
    _conclude(analysis, folder)


def run_study(config: DictConfig, folder: Path) -> None:
    """Fit 1 to `model.n_types` types to each group, each in its own directory, and report."""
    data, model, _, source = _load(config)
    options = settings.plain(config.demand)
    options |= {"types": model.n_types, "seed": config.seed}
    require_no_foreign_files(folder, config.task, ["report"])
    if not (folder / "config.yaml").exists():
        # It shows whose the report is. An earlier run's stays until its fits have been accepted.
        write_config(folder, settings.plain(config))
    analysis = study(data, folder / "report", estimator=_Fits(config, folder), **source, **options)
    write_config(folder, settings.plain(config))
    for group in analysis.groups:
        _say(f"{group.label}: {describe_grid(group.model)}")
    _say(f"\n{analysis}\n\nThe policy: {analysis.policy}.")
    _conclude(analysis, folder)


class _Fits:
    """Estimates that can each be resumed, as the command's single run can."""

    def __init__(self, config: DictConfig, folder: Path) -> None:
        self.config, self.folder, self.panels = config, folder, list[Panel]()

    def __call__(self, model: Model, panel: Panel, **_: Any) -> Result:
        if panel not in self.panels:
            self.panels.append(panel)
        name = f"group{len(self.panels)}_types{model.n_types}"
        _say(f"Estimating {name}")
        # The model holds the truth only at the design's own number of types.
        unlabelled = replace(panel, true_types=None)
        place = self.folder / "fits" / name
        return estimating.estimate_quietly(self.config, place, model, unlabelled)


def _load(config: DictConfig) -> tuple[Purchases | Panel, BrandChoice, Panel, dict[str, Any]]:
    """Load the data for `study`, the model, the panel, and the options that describe them."""
    factory: Any = settings.factory(config, "model")
    if (factory.func is build) != (settings.factory(config, "data").func is purchases):  # type: ignore[attr-defined]
        raise OptionError(
            "model=brand_choice goes with a data=purchases…, and model=cola with data=simulated."
        )
    if factory.func is not build:
        design, panel = settings.load_data(config)
        if panel.true_types is None:
            raise OptionError("A design is studied on its own panel. Use data=simulated.")
        _say("The data are SIMULATED. These are not estimates for a real market.")
        return panel, brand_model(design), panel, {"design": design}
    with settings.building("model and data"):
        data: Purchases = settings.factory(config, "data")(lambda read: read)
        model, panel = factory(data)
    _say(f"{data!r}\n{data.dropped}")
    return data, model, panel, {k: v for k, v in factory.keywords.items() if k != "n_types"}


def _conclude(analysis: DemandStudy, folder: Path) -> None:
    print(f"\nReport: {folder / 'report' / 'report.md'}", flush=True)
    if not any(finding.result for group in analysis.groups for finding in group.findings.values()):
        raise SolverError("No fit came through. The warnings above, and the report, say why.")


def _say(text: str) -> None:
    if settings.sweep_folder() is None:
        print("\n".join(map(plain, text.split("\n"))), flush=True)
