"""Everything of the size of the data: the likelihood's terms, and their sum over what is latent."""

from ddc_torch.likelihood.design import Design as Design
from ddc_torch.likelihood.design import choice_values as choice_values
from ddc_torch.likelihood.latent.mixture import Mixture as Mixture
from ddc_torch.likelihood.observed.observations import Observations as Observations
from ddc_torch.likelihood.observed.sites import ObservationIndex as ObservationIndex
from ddc_torch.likelihood.sample import Sample as Sample
from ddc_torch.likelihood.sample import build_likelihood as build_likelihood
from ddc_torch.likelihood.terms.base import Term as Term
from ddc_torch.likelihood.terms.direct import DirectTerm as DirectTerm
