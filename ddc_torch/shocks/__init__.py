"""The distribution of the private shocks to each action's utility, with a file for each family."""

from ddc_torch.shocks.base import Shocks
from ddc_torch.shocks.logit import LOGIT as LOGIT
from ddc_torch.shocks.logit import Logit
from ddc_torch.shocks.nested_logit import NestedLogit
from ddc_torch.shocks.normal.family import Normal
from ddc_torch.shocks.wage import Wage

__all__ = ["Logit", "NestedLogit", "Normal", "Shocks", "Wage"]
