"""Everything of the size of the data: the likelihood's terms, and their mixture over types."""

from ddc_torch.likelihood.design import Design, choice_values
from ddc_torch.likelihood.mixture import Mixture
from ddc_torch.likelihood.observed.observations import Observations
from ddc_torch.likelihood.observed.sites import ObservationIndex
from ddc_torch.likelihood.sample import Sample
from ddc_torch.likelihood.terms.base import Term
from ddc_torch.likelihood.terms.direct import DirectTerm
from ddc_torch.likelihood.terms.first_state import check_first_states, first_state_terms

__all__ = [
    "Design",
    "DirectTerm",
    "Mixture",
    "ObservationIndex",
    "Observations",
    "Sample",
    "Term",
    "check_first_states",
    "choice_values",
    "first_state_terms",
]
