"""The fixed-point equations Y = G(θ, Y, P), and the solution of a model at given θ."""

from ddc_torch.equations.base import Equation, System
from ddc_torch.equations.beliefs import Beliefs as Beliefs
from ddc_torch.equations.bellman import Bellman
from ddc_torch.equations.epl import EPL
from ddc_torch.equations.euler import Euler
from ddc_torch.equations.policy_valuation import VALUATION as VALUATION
from ddc_torch.equations.policy_valuation import PolicyValuation
from ddc_torch.support import lazy_imports

EQUATIONS: dict[str, type[Equation]] = {
    equation.name: equation for equation in (PolicyValuation, Bellman, Euler, EPL)
}

__all__ = ["EPL", "EQUATIONS", "Bellman", "Equation", "Euler", "PolicyValuation", "System"]

lazy_imports.offer(__name__)
