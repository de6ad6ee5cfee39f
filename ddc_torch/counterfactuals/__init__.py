"""What any model says of a change: paths, welfare, and their derivatives in the estimate."""

from ddc_torch import lazy

lazy.offer(__name__)
