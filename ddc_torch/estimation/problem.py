"""A model and a panel, checked against each other."""

from ddc_torch.data.checks import require_lags
from ddc_torch.data.panel import Panel
from ddc_torch.errors import OptionError, PanelError
from ddc_torch.likelihood import Sample, check_first_states
from ddc_torch.models import Model, require_model
from ddc_torch.parts.arguments import find_name

_CHUNK_ENTRIES = 4_000_000
"""Types are batched while their Y stays this small. Larger arrays fall out of the cache."""


class Problem:
    """What is to be estimated. The θ that the model holds is never read."""

    def __init__(self, model: Model, panel: Panel, initial_state: str = "stationary") -> None:
        require_model(model)
        find_name(initial_state, ("stationary", "conditional"), "initial_state", OptionError)
        self.model, self.panel, self.initial_state = model, panel, initial_state
        self.sample = Sample(model, panel)
        require_lags(panel, model)
        if model.n_types > panel.n_units:
            raise PanelError(
                f"the model has {model.n_types} types, but the panel has only {panel.n_units} "
                "unit(s). Use fewer types, or more units."
            )
        if self.stationary:
            check_first_states(model.uniform_policy(), panel)

    @property
    def stationary(self) -> bool:
        """Whether the likelihood includes the first state's ergodic density."""
        return self.initial_state == "stationary"

    def chunks(self, n_types: int) -> list[slice]:
        """Groups of types whose work on the grid is done together."""
        entries = self.model.n_states * self.model.n_players * (len(self.model.names) + 1)
        size = max(1, _CHUNK_ENTRIES // entries) if self.model.origin.is_cpu else n_types
        return [slice(first, first + size) for first in range(0, n_types, size)]
