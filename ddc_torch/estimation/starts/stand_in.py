"""The data on which starts are screened, where the panel itself suits that badly."""

from contextlib import suppress
from dataclasses import replace

from ddc_torch.data.validation.rows import only_rows
from ddc_torch.errors import DDCError, silently
from ddc_torch.estimation.estimation_problem import Problem
from ddc_torch.estimation.starts.base import Setting


def for_screening(setting: Setting) -> Setting:
    """Return the setting with a cheaper sum over the gaps, or with the complete rows alone.

    Hidden chains need guesses of their paths, which only complete rows give.
    """
    problem, model, panel = setting.problem, setting.model, setting.panel
    if setting.sample.lattice is None:
        return setting
    if model.space.hidden and model.declaration.misreport is None and not model.has_moved_hidden:
        whole = ~(panel.unseen_states | panel.unseen_actions.any(1))
        with suppress(DDCError), silently():
            if 4 * whole.sum() >= panel.n_rows:
                rows = replace(only_rows(panel, whole), unseen=None, missing="skip")
                other = replace(setting, problem=Problem(model, rows, problem.initial_state))
                return other if other.pooled else setting
    sketch = setting.sample.sketched()
    return setting if sketch is setting.sample else replace(setting, problem=problem.on(sketch))
