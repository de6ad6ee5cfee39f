"""Everything of the size of the data: the likelihood's terms, and their mixture over types."""

from ddc_torch.likelihood.choices import Design, choice_values
from ddc_torch.likelihood.counts import Sample
from ddc_torch.likelihood.first_state import check_first_states, first_state_terms
from ddc_torch.likelihood.mixture import Mixture
from ddc_torch.likelihood.observations import Observations
from ddc_torch.likelihood.row_terms import RowTerm
from ddc_torch.likelihood.sites import ObservationIndex
from ddc_torch.likelihood.terms import Term

__all__ = [
    "Design",
    "Mixture",
    "ObservationIndex",
    "Observations",
    "RowTerm",
    "Sample",
    "Term",
    "check_first_states",
    "choice_values",
    "first_state_terms",
]
