"""What a preset's name promises, against what its settings give for the model at hand."""

import math
from collections.abc import Mapping
from typing import Any

from ddc_torch.errors import DDCWarning, warn
from ddc_torch.likelihood.terms.first_state import USUAL
from ddc_torch.models import Model


def warn_unless_likelihood(options: Mapping[str, Any], model: Model) -> None:
    """Say so where the settings of `estimator=nfxp` do not maximise the likelihood."""
    chosen = tuple(options.get(key) for key in ("equation", "solver", "q", "steps"))
    if chosen not in [("bellman", "newton", q, None) for q in (math.inf, "inf")]:
        return
    if model.n_players > 1:
        warn(
            "In a game estimator=nfxp holds the rivals' choice probabilities fixed, so it gives "
            "the NPL estimate. For maximum likelihood use estimator=epl_gmres.",
            DDCWarning,
        )
    elif model.is_mixture and options.get("initial_state") == model.first_state(USUAL) == USUAL:
        warn(
            "With types or hidden states, estimator=nfxp holds the first state's density fixed, "
            "as EM-NPL does. For maximum likelihood add estimator.initial_state=stationary_ml.",
            DDCWarning,
        )
