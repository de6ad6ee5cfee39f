"""The state variables from which a model is declared.

Endogenous variables (`LaggedAction`, `Stock`, `Counter`, `Rule`) follow a player's own action, and
in a game each player has a copy. `Controlled` chains have a transition for each action. The others
are exogenous. With `each_player=True` a chain has copies too. A `Period` gives the model a finite
horizon. `Continuous` variables have no grid.

A matrix, a list of probabilities or an AR(1) coefficient may be `ddc.Free` or a function of theta.
"""

from ddc_torch.parts.states.axis import Axis as Axis
from ddc_torch.parts.states.continuous import Continuous
from ddc_torch.parts.states.endogenous import Controlled, Counter, LaggedAction, Rule, Stock
from ddc_torch.parts.states.endogenous import Endogenous as Endogenous
from ddc_torch.parts.states.exogenous import AR1, Joint, Markov, Period, Trait
from ddc_torch.parts.states.exogenous import Exogenous as Exogenous
from ddc_torch.parts.states.normal_trait import NormalTrait
from ddc_torch.parts.states.properties import Variable as Variable

__all__ = [
    "AR1",
    "Continuous",
    "Controlled",
    "Counter",
    "Joint",
    "LaggedAction",
    "Markov",
    "NormalTrait",
    "Period",
    "Rule",
    "Stock",
    "Trait",
]
