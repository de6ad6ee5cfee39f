"""EM-NPL(q): the E-step, the M-step, the outer step, starts and the choice of method."""

from ddc_torch.support import lazy_imports

lazy_imports.offer(__name__)
