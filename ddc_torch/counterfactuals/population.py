"""The types' shares by which outcomes are averaged."""

from torch import Tensor

from ddc_torch.errors import OptionError
from ddc_torch.estimation.estimated import Estimate
from ddc_torch.models import Model


def type_shares(source: object, model: Model) -> Tensor:
    """A result's shares, which are weighted means over its units, or else the model's own."""
    if isinstance(source, Estimate):
        return source.pi
    if model.type_covariates and model.n_types > 1:
        raise OptionError(
            f"The types' shares depend on {list(model.type_covariates)}, whose values a model "
            "does not hold. Pass the result itself, not its model or solution."
        )
    return model.pi.detach()
