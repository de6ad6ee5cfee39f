"""What an estimation returns, with its reports and its file."""

from ddc_torch.support import lazy_imports

lazy_imports.offer(__name__)
