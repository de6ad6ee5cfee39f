"""Released modules that have moved. Programs, configs and pickles may name them by the old path."""

import importlib
import sys
from importlib.abc import Loader
from importlib.machinery import ModuleSpec
from types import ModuleType

_MOVED = {
    ("", "support"): "host:device_transfers limits:memory_limits modes:torch_modes",
    ("counterfactuals", "api"): "activity:counterfactual",
    ("counterfactuals", "counterfactuals.initial_conditions"): "population",
    ("counterfactuals", "demand"): "market:logit_market pricing:responses",
    ("data", "data"): "variables:state_columns",
    ("data", "data.reading"): "columns ids times",
    ("data", "data.simulation"): "simulate",
    ("data", "data.validation"): "checks findings:checks report:checks support:impossible_moves",
    ("data", "likelihood"): "sample",
    ("data.files", "data.files"): "source:decoding typed:typed_formats",
    ("demand", "demand"): "findings:study_results policy:price_changes report:study_report",
    ("equations", "process.games"): "equilibrium",
    ("estimation", "diagnostics.identification"): "degenerate:degenerate_types",
    ("estimation", "estimation"): "job:multistart_job problem:estimation_problem run:single_run "
    "search:start_search",
    ("estimation", "estimation.m_step"): "curvature direction",
    ("estimation", "estimation.method"): "choice:options trial:solver_race updates",
    ("estimation", "estimation.outer_step"): "guess:iterate step",
    ("estimation", "estimation.starts"): "pooled",
    ("estimation", "likelihood.latent"): "mixture",
    ("estimation.starts", "estimation.starts"): "moves:split_merge perturbed:random "
    "refit:nonlinear_refit",
    ("estimation.starts", "estimation.starts.ccp_estimates"): "features:state_features frequency "
    "neural_sieve probabilities:from_probabilities sieve",
    ("inference", "inference"): "functions:delta_method",
    ("inference", "inference.resampling"): "bootstrap labels:label_matching likelihood_ratio "
    "replicates resimulate",
    ("models", "likelihood"): "shares",
    ("models", "likelihood.observed"): "sites",
    ("models", "models.built_in"): "brand_choice bus_engine club_stores cola entry_exit entry_game "
    "published",
    ("models", "parts"): "checks:argument_checks declaration prices:price_process recipe states",
    ("models", "parts.parameters"): "constraints",
    ("models", "parts.states"): "space:grid",
    ("models", "parts.utility"): "utility:flow_utility views:formula_arguments",
    ("models", "process"): "bellman dynamics likelihood:warm_start policy",
    ("models", "process.ergodic"): "stationary:distribution",
    ("parts", "parts.parameters"): "constraints free laws:parametric_tables",
    ("parts", "parts.states"): "autoregression axis estimated:estimated_transitions grid "
    "waiting:deferred_states",
    ("parts", "parts.utility"): "formulas:flow_utility",
    ("process", "process"): "branch:warm_start",
    ("results", "api"): "selection:type_selection",
    ("results", "results"): "comparison:counterfactual",
    ("results", "results.reports"): "latex plots summary table text:escaping",
    ("runs", "runs.config"): "failures settings sources starts:saved_start",
    ("runs", "runs.folder"): "digest:identity report:result_json",
    ("runs", "runs.tasks"): "demand estimating monte_carlo",
    ("runs", "runs.trainers"): "coordinates gradient outer:em recorder",
}
"""For each old and new package, the modules that moved. One that was renamed is "old:new"."""
_PATHS = {
    ".".join(filter(None, ("ddc_torch", old, names[0]))): f"ddc_torch.{new}.{names[-1]}"
    for (old, new), modules in _MOVED.items()
    for names in (module.split(":") for module in modules.split())
}


def present_name(name: str) -> str:
    """Return the dotted name that a module's member has today. Any other text stays as it is."""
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
