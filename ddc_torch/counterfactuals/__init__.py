"""What any model says of a change: paths, welfare, and their derivatives in the estimate."""

from ddc_torch.support import lazy_imports

lazy_imports.offer(__name__)
