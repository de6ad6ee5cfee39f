"""A panel reduced once to what the likelihood needs: counts of units × (action, site)."""

import numpy as np
import scipy.sparse

from ddc_torch.data.checks import require_lags
from ddc_torch.data.panel import Panel
from ddc_torch.models import Model
from ddc_torch.models.sites import Sites
from ddc_torch.operators import as_operator


class Sample(Sites):
    """The E-step is one product with `counts`, and the M-step's weights one with its adjoint."""

    def __init__(self, model: Model, panel: Panel) -> None:
        super().__init__(model, panel)
        if panel.grid is None:
            require_lags(panel, model)
        self.n_units, self.n_choices = panel.n_units, self.cell.numel()
        units = np.repeat(panel.unit.numpy(), model.n_players)
        matrix = scipy.sparse.csr_array(
            (np.ones(self.n_choices), (units, self.cell.cpu().numpy().ravel())),
            shape=(self.n_units, model.n_actions * model.n_players * self.size),
        )
        self.counts = as_operator(matrix).to(self.cell.device)
        totals = self.cell.flatten().bincount(minlength=matrix.shape[1])
        self.totals = totals.to(model.origin).view(model.n_actions, -1)
        """All units' counts, (actions, players × sites)."""
