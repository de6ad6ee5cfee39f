"""The types' probabilities, a logit in a constant and the units' covariates."""

from collections.abc import Mapping

import torch
from torch import Tensor

from ddc_torch.errors import PanelError
from ddc_torch.likelihood.observations import Primitives


def covariate_matrix(model: Primitives, covariates: Mapping[str, Tensor], n_units: int) -> Tensor:
    """A constant beside those covariates that the model's types depend on, (units, ·)."""
    missing = [name for name in model.type_covariates if name not in covariates]
    if missing:
        raise PanelError(
            f"the model's types depend on {missing}, which the panel lacks. Pass "
            f"covariates={list(model.type_covariates)} to Panel.from_frame."
        )
    columns = [covariates[name].to(model.origin) for name in model.type_covariates]
    return torch.stack([model.origin.new_ones(n_units), *columns], 1)


def log_shares(covariates: Tensor, logits: Tensor) -> Tensor:
    """(types, units), from `covariate_matrix` and the logits (types, 1 + covariates)."""
    return torch.log_softmax(logits @ covariates.T, 0)
