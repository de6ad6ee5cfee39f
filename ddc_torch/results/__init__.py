"""What an estimation returns, with its reports and its file."""

from ddc_torch import lazy

lazy.offer(__name__)
