"""Checks of arguments, which `ddc_torch.support.misuse` also offers."""

from ddc_torch.parts.argument_checks import require_keywords
from ddc_torch.support.misuse import accepts, checked_call, refuse_arrays

__all__ = ["accepts", "checked_call", "refuse_arrays", "require_keywords"]
