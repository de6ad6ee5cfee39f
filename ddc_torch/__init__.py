"""Dynamic discrete choice models and games with unobserved types, by EM-NPL(q)."""

import importlib
from typing import Any

_HOMES = {
    "ConvergenceWarning": "errors",
    "DDCError": "errors",
    "LinearModel": "models",
    "Model": "models",
    "Panel": "data.panel",
    "Purchases": "data.purchases",
    "Result": "results.result",
    "bootstrap": "inference.bootstrap",
    "counterfactual": "counterfactuals.activity",
    "equilibria": "equations.solve",
    "estimate": "api",
    "latex_table": "results.latex",
    "load": "results.storage",
    "read_table": "data.files",
    "select_types": "results.selection",
    "simulate": "data.simulate",
    "solve": "equations.solve",
}
_MODULES = {
    "demand": "demand",
    "equations": "equations",
    "models": "models",
    "operators": "operators",
    "solvers": "solvers",
    "starts": "estimation.starts",
    "states": "models.states",
    "updates": "estimation.updates",
}


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"ddc_torch.{_MODULES[name]}")
    if name in _HOMES:
        return getattr(importlib.import_module(f"ddc_torch.{_HOMES[name]}"), name)
    raise AttributeError(name)
