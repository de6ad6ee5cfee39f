"""EM-NPL(q): the E-step, the M-step, the outer step, starts and the choice of method."""

from ddc_torch import lazy

lazy.offer(__name__)
