"""Dynamic discrete choice models and games with unobserved types, by EM-NPL(q)."""

from typing import TYPE_CHECKING

from ddc_torch.support import lazy_imports, old_paths
from ddc_torch.version import __version__

if TYPE_CHECKING:
    from ddc_torch import demand, equations, models, operators, shocks, solvers
    from ddc_torch.api import estimate
    from ddc_torch.api.counterfactual import counterfactual, paths
    from ddc_torch.api.type_selection import select_types
    from ddc_torch.data import datasets, transitions
    from ddc_torch.data.files import read_matrix, read_table
    from ddc_torch.data.panel import Panel
    from ddc_torch.data.purchases import Purchases
    from ddc_torch.data.simulation.simulate import simulate
    from ddc_torch.equations.multiplicity import equilibria
    from ddc_torch.equations.solve import solve
    from ddc_torch.errors import ConvergenceWarning, DataWarning, DDCError, DegenerateFitWarning
    from ddc_torch.estimation import starts
    from ddc_torch.estimation.method import updates
    from ddc_torch.inference.resampling.bootstrap import bootstrap
    from ddc_torch.inference.resampling.likelihood_ratio import likelihood_ratio_test
    from ddc_torch.models import LinearModel, Model
    from ddc_torch.parts import states
    from ddc_torch.parts.firms.industry import Firms
    from ddc_torch.parts.parameters.free import Free
    from ddc_torch.results.reports.escaping import write_csv
    from ddc_torch.results.reports.latex import latex_table
    from ddc_torch.results.result import Result, load
    from ddc_torch.support.finding import Finding

__all__ = [
    "ConvergenceWarning",
    "DDCError",
    "DataWarning",
    "DegenerateFitWarning",
    "Finding",
    "Firms",
    "Free",
    "LinearModel",
    "Model",
    "Panel",
    "Purchases",
    "Result",
    "__version__",
    "bootstrap",
    "counterfactual",
    "datasets",
    "demand",
    "equations",
    "equilibria",
    "estimate",
    "latex_table",
    "likelihood_ratio_test",
    "load",
    "models",
    "operators",
    "paths",
    "read_matrix",
    "read_table",
    "select_types",
    "shocks",
    "simulate",
    "solve",
    "solvers",
    "starts",
    "states",
    "transitions",
    "updates",
    "write_csv",
]

old_paths.keep_importable()
lazy_imports.offer(
    __name__,
    {
        "api": "estimate",
        "data": "datasets transitions",
        "data.files": "read_matrix read_table",
        "data.panel": "Panel",
        "data.purchases": "Purchases",
        "data.simulation.simulate": "simulate",
        "equations.multiplicity": "equilibria",
        "equations.solve": "solve",
        "errors": "ConvergenceWarning DataWarning DDCError DegenerateFitWarning",
        "estimation": "starts",
        "estimation.method": "updates",
        "inference.resampling.bootstrap": "bootstrap",
        "inference.resampling.likelihood_ratio": "likelihood_ratio_test",
        "models": "LinearModel Model",
        "parts": "states",
        "parts.firms.industry": "Firms",
        "parts.parameters.free": "Free",
        "api.counterfactual": "counterfactual paths",
        "results.reports.escaping": "write_csv",
        "results.reports.latex": "latex_table",
        "results.result": "Result load",
        "support.finding": "Finding",
        "api.type_selection": "select_types",
    },
)
