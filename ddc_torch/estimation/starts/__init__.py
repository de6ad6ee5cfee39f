"""Starting points, for the `init` argument of `estimate`."""

from ddc_torch.estimation.starts.auto import Auto
from ddc_torch.estimation.starts.base import Proposal, Start
from ddc_torch.estimation.starts.ccp_estimates.frequency import Frequency
from ddc_torch.estimation.starts.ccp_estimates.neural_sieve import NeuralSieve
from ddc_torch.estimation.starts.ccp_estimates.sieve import Sieve
from ddc_torch.estimation.starts.earlier import Earlier
from ddc_torch.estimation.starts.given import Given
from ddc_torch.estimation.starts.kmeans import KMeans
from ddc_torch.estimation.starts.npl import NPL
from ddc_torch.estimation.starts.random import Perturbed, Random
from ddc_torch.support import lazy_imports

__all__ = [
    "NPL",
    "Auto",
    "Earlier",
    "Frequency",
    "Given",
    "KMeans",
    "NeuralSieve",
    "Perturbed",
    "Proposal",
    "Random",
    "Sieve",
    "Start",
]

lazy_imports.offer(__name__)
