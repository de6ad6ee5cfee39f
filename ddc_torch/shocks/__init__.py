"""The distribution of the private shocks to each action's utility, with a file for each family."""

from ddc_torch.shocks.base import Shocks
from ddc_torch.shocks.logit import LOGIT as LOGIT
from ddc_torch.shocks.logit import Logit

__all__ = ["Logit", "Shocks"]
