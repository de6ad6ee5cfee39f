"""What to tell the author of a formula that cannot be evaluated."""

import inspect
from collections.abc import Callable
from typing import Any

from ddc_torch.errors import ModelError

FAILURES = (TypeError, ValueError, RuntimeError, AttributeError, IndexError)

_IN_TORCH = "Write it in torch, as torch.exp for np.exp or math.exp, and make each table a tensor."
_REMEDIES = {
    "used as indices": 'Index a table with x.position_of("name") and a.index, which are integers.',
    "valid indices": 'Index a tensor, not an array, with x.position_of("name") and a.index.',
    "converted to an index": 'Index a tensor, not a list, with x.position_of("name") and a.index.',
    "numpy": _IN_TORCH,
    "doesn't have storage": _IN_TORCH,
    "converted to Python scalars": _IN_TORCH,
    "converted to Scalar": _IN_TORCH,
}
"""By a part of the failure's own message."""


def failure(what: str, error: Exception, usual: str) -> ModelError:
    """With the remedy for this slip if it is a known one, and else the `usual`."""
    remedy = next((text for sign, text in _REMEDIES.items() if sign in str(error)), usual)
    return ModelError(f"{what} failed with {type(error).__name__}: {error}\n{remedy}")


def require_arguments(formula: Callable[..., Any] | None, what: str, *arguments: str) -> None:
    """Refuse a function that cannot be called with these."""
    if not inspect.isfunction(formula):
        return
    signature = inspect.signature(formula, follow_wrapped=False)
    try:
        signature.bind(*arguments)
    except TypeError:
        raise ModelError(
            f"{what} takes ({', '.join(signature.parameters)}), but is called with "
            f"({', '.join(arguments)}). Give it those arguments, even if it does not use them all."
        ) from None
