"""State variables that keep their real values, and need no grid."""

from collections.abc import Callable, Sequence
from numbers import Integral
from typing import Any

from torch import nn

from ddc_torch.errors import ModelError
from ddc_torch.operators import Identity
from ddc_torch.parts.argument_checks import distinct_names
from ddc_torch.parts.states.axis import Axis
from ddc_torch.parts.states.deferred_states import estimable
from ddc_torch.parts.states.exogenous import Exogenous
from ddc_torch.parts.states.state_arguments import explained_for_continuous
from ddc_torch.parts.states.var_coefficients import VARCoefficients
from ddc_torch.parts.user_formulas import require_arguments
from ddc_torch.support.pickling import picklable
from ddc_torch.support.torch_modes import requiring_grad

HIGHEST_DEGREE = 100


class Continuous(Exogenous):
    """Variables that move by x′ = intercept + rho·x + shift[action] + sigma·ε, without a grid.

    The shocks ε are independent and standard normal. The panel holds the real values, and formulas
    read them by name. The value function is a polynomial in all continuous variables of a model,
    which is fitted on scattered points. Every coefficient may be `ddc.Free` or a function of theta.

    Args:
        names: One variable's name, or a list of names.
        rho: The persistence: a number, one for each variable, or a matrix with a row for each.
        sigma: The shocks' standard deviation, in the same forms. With a matrix, their covariance
            is sigma·sigmaᵀ.
        intercept: A number, or one for each variable.
        shift: What an action adds: a mapping from actions' names, or a list over all actions, of a
            number or one for each variable. In a game a named action counts for each player who
            takes it, and a list runs over the action profiles.
        degree: The total degree of the polynomials. With "auto", `estimate` and `solve` enrich
            them until their result settles.
        basis: A network whose outputs, (rows, features), replace the polynomials or join those of
            a given `degree`. It is given all continuous variables of the model, standardised.
        step: Any other law, in place of the coefficients: a function `f(x, a, noise)` that returns
            the next values. `x` and the standard normal `noise` have a column for each variable.
    """

    motion: VARCoefficients | Callable[..., Any]

    @explained_for_continuous
    @estimable("rho", "sigma", "intercept", "shift", listed=True)
    def __init__(
        self,
        names: str | Sequence[str],
        rho: Any = None,
        sigma: Any = 1.0,
        intercept: Any = 0.0,
        shift: Any = None,
        degree: int | str = "auto",
        basis: nn.Module | None = None,
        *,
        step: Callable[..., Any] | None = None,
    ) -> None:
        names = distinct_names([names] if isinstance(names, str) else names, "state variables")
        if not names:
            raise ModelError("Continuous got no names. Give one for each variable.")
        self.axes, self.operator = [*map(Axis.of_continuous, names)], Identity(1)
        self.degree, self.basis = checked_degree(degree), basis
        if not isinstance(basis, nn.Module | None):
            raise TypeError("basis is no module")
        defaults = all(type(n) is float and n == d for n, d in ((sigma, 1), (intercept, 0)))
        if step is not None and not callable(step):
            raise TypeError("step is no function")
        if (rho is None) == (step is None) or (rho is None and not (defaults and shift is None)):
            raise ModelError(
                f"Give {list(names)} one law of motion: either rho, with any sigma, intercept and "
                "shift, or step=f(x, a, noise), which holds its own coefficients."
            )
        if step is not None:
            require_arguments(step, f"The step of {list(names)}", "x", "a", "noise")
            self.motion = step
            return
        self.motion = table = VARCoefficients(names, rho, sigma, intercept, shift)
        self.tables = (table,) if table.reads else ()
        self.axes[0].constants = requiring_grad(
            rho=rho, sigma=sigma, intercept=intercept, shift=shift
        )

    def __getstate__(self) -> dict[str, Any]:
        is_function = not isinstance(motion := vars(self).get("motion"), VARCoefficients | None)
        return vars(self) | ({"motion": picklable(motion)} if is_function else {})


def checked_degree(degree: Any) -> int | None:
    """Return a degree of the polynomials as a number, or None for "auto"."""
    if isinstance(degree, str) and degree == "auto":
        return None
    if (
        isinstance(degree, bool)
        or not isinstance(degree, Integral)
        or not 1 <= int(degree) <= HIGHEST_DEGREE
    ):
        raise ModelError(
            f'degree is {degree!r:.60}. Give "auto", or a whole number from 1 to {HIGHEST_DEGREE}.'
        )
    return int(degree)
