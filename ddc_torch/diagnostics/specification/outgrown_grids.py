"""An estimated AR(1) process whose ergodic distribution reaches far beyond its grid."""

from collections.abc import Iterator

from ddc_torch.diagnostics.evidence import Evidence
from ddc_torch.errors import DDCWarning
from ddc_torch.parts.states import AR1
from ddc_torch.parts.states.autoregression import Tauchen
from ddc_torch.parts.states.properties import is_hidden, laws_of, name_of
from ddc_torch.support.finding import Finding

_MOST_OUTSIDE = 0.2


def check(evidence: Evidence) -> Iterator[Finding]:
    """Yield a finding for each, unless the user has chosen the grid for data that can be seen."""
    model, theta = evidence.model, evidence.fit.state.theta
    for variable in model.declaration.states:
        if not isinstance(variable, AR1) or not (variable.has_own_grid or is_hidden(variable)):
            continue
        name, grid = name_of(variable), variable.axes[0].values
        for law in laws_of(variable):
            if not isinstance(law, Tauchen) or all(map(model.constraints.is_determined, law.reads)):
                continue
            coefficients = law.inputs(theta, model.names)
            share = float(law.beyond(coefficients).max()) if len(grid) > 1 else 0.0
            if share > _MOST_OUTSIDE:
                message = (
                    f"An estimated AR(1) has outgrown its grid. At the estimate, {share:.0%} of "
                    f"the long run of {name!r} lies outside the grid from {grid[0]:.3g} to "
                    f"{grid[-1]:.3g}. The chain stops it at the ends, so its coefficients are not "
                    "those of an AR(1). Give a wider grid=, with more points."
                )
                data = {"variable": name, "share": share}
                yield Finding("outgrown_grid", DDCWarning, message, data)
