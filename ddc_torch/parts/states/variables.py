"""All classes of state variables, which `ddc_torch.parts.states` also offers."""

from ddc_torch.parts.states.axis import Axis
from ddc_torch.parts.states.endogenous import Controlled, Endogenous, LaggedAction, Rule
from ddc_torch.parts.states.exogenous import AR1, Exogenous, Markov, Period, Trait
from ddc_torch.parts.states.properties import Variable

__all__ = [
    "AR1",
    "Axis",
    "Controlled",
    "Endogenous",
    "Exogenous",
    "LaggedAction",
    "Markov",
    "Period",
    "Rule",
    "Trait",
    "Variable",
]
