"""The likelihood's term for each unit's first state."""

import torch
from torch import Tensor

from ddc_torch.errors import PanelError
from ddc_torch.likelihood.observations import Observations
from ddc_torch.likelihood.sites import Sites
from ddc_torch.process.long_run import recurrent_states
from ddc_torch.process.policy import Policy


def check_first_states(uniform: Policy, panel: Observations) -> None:
    """Refuse a panel whose first states cannot be draws from a unique ergodic distribution."""
    remedy = 'Condition on the first state with initial_state="conditional".'
    bad = torch.zeros_like(panel.state, dtype=torch.bool)
    bad[panel.first_rows] = ~recurrent_states(uniform, remedy).cpu()[panel.state[panel.first_rows]]
    if bool(bad.any()):
        row, place = panel.locate(bad)
        raise PanelError(
            f"the first state is {int(panel.state[row])} in {place}, but the ergodic probability "
            f"of that state is zero. {remedy}"
        )


def first_state_terms(sites: Sites, mass: Tensor | None) -> tuple[Tensor, ...]:
    """log p*(x₁) from each type's distribution, or no term if the first state is given."""
    return () if mass is None else (mass.flatten(1)[:, sites.first_states].clamp_min(1e-300).log(),)
