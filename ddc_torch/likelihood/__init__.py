"""Everything of the size of the data: the likelihood's terms, and their sum over what is latent."""

from ddc_torch.likelihood.design import Design, choice_values
from ddc_torch.likelihood.mixture import Mixture, build_likelihood
from ddc_torch.likelihood.observed.observations import Observations
from ddc_torch.likelihood.sample import Sample
from ddc_torch.likelihood.terms.base import Term
from ddc_torch.likelihood.terms.direct import DirectTerm
from ddc_torch.likelihood.terms.first_state import check_first_states, first_state_terms

ObservationIndex = Sample  # SHIM

__all__ = [
    "Design",
    "DirectTerm",
    "Mixture",
    "ObservationIndex",
    "Observations",
    "Sample",
    "Term",
    "build_likelihood",
    "check_first_states",
    "choice_values",
    "first_state_terms",
]
