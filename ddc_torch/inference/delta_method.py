"""Functions of the estimate: the delta method, intervals, Wald tests and asymptotic draws."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import torch
from scipy import special
from torch import Tensor

from ddc_torch.errors import OptionError
from ddc_torch.inference.parameters import Parameters
from ddc_torch.parts.argument_checks import positive_integer, seeded
from ddc_torch.parts.user_formulas import call_on
from ddc_torch.support.memory_limits import require_memory

Function = Callable[[Tensor, Tensor], Any]
"""Of θ (types, d) and π (types,). It returns a tensor, or a list of numbers as tensors."""

_SHOWN = 6


@dataclass(frozen=True)
class WaldTest:
    """Under the hypothesis, `statistic` is chi-squared with `df` degrees of freedom."""

    statistic: float
    df: int
    p_value: float


@dataclass(frozen=True, repr=False)
class Delta:
    """A function's value at the estimate, and its asymptotic distribution."""

    value: Tensor
    jacobian: Tensor
    """Of the flattened value in (θ flattened, π)."""
    parameter_covariance: Tensor
    """Of (θ flattened, π), with every share and every fixed or shared entry."""

    @property
    def covariance(self) -> Tensor:
        """Of the flattened value."""
        return self.jacobian @ self.parameter_covariance @ self.jacobian.T

    @property
    def standard_errors(self) -> Tensor:
        """Shaped like `value`."""
        variance = (self.jacobian @ self.parameter_covariance * self.jacobian).sum(1)
        return variance.clamp_min(0).sqrt().view(self.value.shape)

    def interval(self, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """The lower and the upper ends of pointwise confidence intervals."""
        half = critical_value(level) * self.standard_errors
        return self.value - half, self.value + half

    def __repr__(self) -> str:
        if self.value.numel() > _SHOWN:
            return f"Delta(value of shape {tuple(self.value.shape)})"
        pairs = zip(
            self.value.flatten().tolist(), self.standard_errors.flatten().tolist(), strict=True
        )
        return f"Delta({', '.join(f'{value:.6g} (se {error:.3g})' for value, error in pairs)})"

    def wald(self) -> WaldTest:
        """Test that the whole value is zero. Redundant restrictions count once."""
        value, errors = self.value.flatten(), self.standard_errors.flatten()
        # Against what the error would be without cancellation, as in the sum of all shares.
        ceiling = self.jacobian.abs() @ self.parameter_covariance.diagonal().clamp_min(0).sqrt()
        if bool((certain := errors <= 1e-7 * ceiling).any()):
            raise OptionError(
                f"Restriction {int(certain.nonzero()[0]) + 1} has no sampling variance: it is "
                "constant, or holds only fixed parameters or ones at a bound. Leave it out."
            )
        sizes, vectors = torch.linalg.eigh(self.covariance / errors / errors[:, None])
        distinct, rotated = sizes > 1e-12 * len(sizes), (value / errors) @ vectors
        if bool((rotated[~distinct].abs() > 1e-5 * (1 + rotated.norm())).any()):
            raise OptionError("The restrictions contradict each other. Leave one out.")
        statistic, df = float((rotated.square() / sizes)[distinct].sum()), int(distinct.sum())
        return WaldTest(statistic, df, float(special.chdtrc(df, statistic)))


class Draws(NamedTuple):
    """Parameters drawn from the estimate's asymptotic distribution."""

    theta: Tensor
    """(draws, types, d)"""
    pi: Tensor
    """(draws, types)"""

    def __repr__(self) -> str:
        count, n_types, d = self.theta.shape
        return f"Draws({count:,} of theta and pi, {n_types} type(s), {d} parameter(s))"


def critical_value(level: float) -> float:
    """The normal quantile of a two-sided interval."""
    if not isinstance(level, Real | float) or not 0 < level < 1:
        raise OptionError(f"level is {level!r}. Give a number between 0 and 1, such as 0.95.")
    return float(special.ndtri((1 + level) / 2))


@torch.inference_mode(False)
def delta(function: Function, theta: Tensor, pi: Tensor, covariance: Tensor) -> Delta:
    """Linearise `function`. `covariance` is that of (θ flattened, π)."""
    with torch.enable_grad():
        point = torch.cat([theta.flatten(), pi]).detach().requires_grad_()
        try:
            parts = point[: theta.numel()].view_as(theta), point[theta.numel() :]
            value = call_on(theta.device, function, *parts)
        except (TypeError, RuntimeError) as error:
            raise OptionError(
                f"The function failed ({error}). Give a function of (theta, pi), written in torch."
            ) from error
        if isinstance(value, list | tuple) and value and all(isinstance(v, Tensor) for v in value):
            value = torch.cat([part.flatten() for part in value])
        if not isinstance(value, Tensor) or not value.requires_grad or not value.numel():
            raise OptionError(
                "The function's value is not a tensor that depends on its arguments. Compute it "
                "from theta and pi in torch, without .item(), .detach() or torch.tensor(...)."
            )
        rows = [
            torch.autograd.grad(entry, point, retain_graph=True, materialize_grads=True)[0]
            for entry in value.flatten()
        ]
    value, jacobian = value.detach().double(), torch.stack(rows)
    bad = ~(value.flatten().isfinite() & jacobian.isfinite().all(1))
    if bool(bad.any()):
        raise OptionError(
            f"Entry {int(bad.nonzero()[0])} of the function, or its derivative, is not finite at "
            "the estimate. Give a function that is smooth there."
        )
    return Delta(value.clone(), jacobian, covariance)


def draws(layout: Parameters, covariance: Tensor, n: int, seed: int) -> Draws:
    """Normal in θ and in the types' logits, so that π stays in the simplex. θ keeps its bounds."""
    n, (n_types, d) = positive_integer(n, "n", OptionError), layout.theta.shape
    require_memory(5 * n * len(layout.jacobian), f"Keeping {n:,} draws", "Draw fewer.")
    errors = covariance.diagonal().clamp_min(0).sqrt()
    scale = torch.where(errors > 0, errors, 1.0)
    sizes, vectors = torch.linalg.eigh(covariance / scale / scale[:, None])
    root = (vectors * sizes.clamp_min(0).sqrt()) @ vectors.T * errors
    noise = torch.from_numpy(seeded(seed).standard_normal((n, len(root)))).to(root)
    sizes_of_parts = [n_types * d, n_types, layout.logits.numel()]
    of_theta, of_pi, of_logits = (noise @ root @ layout.jacobian.T).split(sizes_of_parts, 1)
    low, high = layout.model.constraints.limits(layout.theta)
    theta = (layout.theta + of_theta.view(n, n_types, d)).clamp(low, high)
    for group in layout.model.constraints.simplexes:
        columns = [layout.model.names.index(name) for name in group]
        theta[..., columns] /= theta[..., columns].sum(-1, keepdim=True)
    if layout.model.type_covariates:
        logits = layout.logits + of_logits.view(n, n_types, -1)
        return Draws(theta, torch.stack([layout.shares(table) for table in logits]))
    pi = layout.pi.clamp_min(math.ulp(0.0))
    return Draws(theta, torch.softmax(pi.log() + of_pi / pi, 1))
