"""Released modules that have moved. Programs, configs and pickles may name them by the old path."""

import importlib
import sys
from importlib.abc import Loader
from importlib.machinery import ModuleSpec
from types import ModuleType

_REHOUSED = {
    ("counterfactuals", "demand"): "market",
    ("estimation", "estimation.m_step"): "curvature direction",
    ("estimation", "likelihood"): "mixture",
    ("estimation", "estimation.starts"): "pooled",
    ("estimation", "estimation.method"): "updates",
    ("models", "process"): "bellman dynamics policy",
    ("models", "parts"): "constraints declaration recipe states views",
    ("models", "likelihood"): "shares sites",
    ("results", "results.reports"): "latex plots summary table",
    ("runs", "runs.trainers"): "coordinates gradient recorder",
    ("runs", "runs.tasks"): "demand estimating monte_carlo",
    ("runs", "runs.config"): "failures settings sources",
}
"""(old package, new package): the modules that kept their names."""
_MOVED = {
    "counterfactuals.activity": "results.counterfactual",
    "counterfactuals.pricing": "demand.responses",
    "data.report": "data.findings",
    "data.sample": "likelihood.counts",
    "data.support": "data.possible_moves",
    "demand.policy": "demand.price_changes",
    "demand.report": "demand.study_report",
    "estimation.choice": "estimation.method.options",
    "estimation.guess": "estimation.iterate",
    "estimation.starts.features": "estimation.starts.state_features",
    "estimation.starts.moves": "estimation.starts.split_merge",
    "estimation.starts.probabilities": "estimation.starts.from_probabilities",
    "estimation.starts.refit": "estimation.starts.nonlinear_refit",
    "estimation.trial": "estimation.method.solver_race",
    "models.checks": "parts.arguments",
    "models.likelihood": "process.warm_start",
    "models.prices": "parts.price_process",
    "models.published": "parts.held_values",
    "models.space": "parts.grid",
    "models.stationary": "process.long_run",
    "models.utility": "parts.formulas",
    "results.text": "results.reports.escaping",
    "runs.digest": "runs.folder.identity",
    "runs.outer": "runs.trainers.em",
    "runs.report": "runs.folder.outcome",
    "runs.starts": "runs.config.saved_start",
} | {f"{a}.{m}": f"{b}.{m}" for (a, b), names in _REHOUSED.items() for m in names.split()}
_PATHS = {f"ddc_torch.{old}": f"ddc_torch.{new}" for old, new in _MOVED.items()}


def present_name(name: str) -> str:
    """The dotted name that a module's member has today. Any other text stays as it is."""
    module, dot, member = name.rpartition(".")
    return _PATHS.get(module, module) + dot + member


class _Aliases(Loader):
    def find_spec(self, name: str, *_: object, **__: object) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in _PATHS else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(_PATHS[module.__name__])


def keep_importable() -> None:
    """Let each old path give the module itself."""
    sys.meta_path.append(_Aliases())
