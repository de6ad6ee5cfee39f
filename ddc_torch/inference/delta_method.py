"""Standard errors of a function g of the estimate α: the delta method, Wald tests and draws.

    Var g(α) = G Σ Gᵀ,  where G = ∂g/∂α and Σ is the covariance of α

`delta` serves a user's function, which autograd can differentiate. `propagate_errors` serves
counterfactuals and elasticities, which read a solved model that supplies its own derivatives.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import torch
from scipy import special
from torch import Tensor
from torch.nn.functional import pad

from ddc_torch.errors import OptionError
from ddc_torch.inference.parameters import ParameterLayout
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
        """The covariance matrix of the flattened value."""
        return self.jacobian @ self.parameter_covariance @ self.jacobian.T

    @property
    def standard_errors(self) -> Tensor:
        """The standard errors, in the shape of `value`."""
        variance = (self.jacobian @ self.parameter_covariance * self.jacobian).sum(1)
        return variance.clamp_min(0).sqrt().view(self.value.shape)

    def interval(self, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """The lower and the upper ends of pointwise confidence intervals."""
        half = critical_value(level) * self.standard_errors
        return self.value - half, self.value + half

    def __repr__(self) -> str:
        if self.value.numel() > _SHOWN:
            return f"Delta(value of shape {tuple(self.value.shape)})"
        values, errors = self.value.flatten().tolist(), self.standard_errors.flatten().tolist()
        pairs = zip(values, errors, strict=True)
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


class ParameterDraws(NamedTuple):
    """Parameters drawn from the estimate's asymptotic distribution."""

    theta: Tensor
    """(draws, types, d)"""
    pi: Tensor
    """(draws, types)"""

    def __repr__(self) -> str:
        count, n_types, d = self.theta.shape
        return f"Draws({count:,} of theta and pi, {n_types} type(s), {d} parameter(s))"


def critical_value(level: float) -> float:
    """Return the normal quantile of a two-sided interval at this level."""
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


@torch.inference_mode(False)
@torch.enable_grad()
def propagate_errors(
    function: Callable[..., Sequence[Tensor]],
    inputs: Sequence[Tensor],
    tangents: Sequence[Tensor],
    covariance: Tensor,
) -> list[Tensor]:
    """Return the standard errors of each tensor that `function(*inputs)` gives.

    Each of the `tangents` holds an input's derivatives in α, with the entries of α first. The
    function must take a batch of points, in a first dimension of its inputs and its results.
    """
    # Each derivative has its own copy of the point, so that one pass serves them all. The further
    # copy keeps the batch from being empty.
    tangents = [pad(tangent, (0, 0) * (tangent.ndim - 1) + (1, 0)) for tangent in tangents]
    pairs = zip(inputs, tangents, strict=True)
    copies = [point.expand_as(tangent).clone().requires_grad_() for point, tangent in pairs]
    values = function(*copies)
    # The backward pass is linear in its weights, so a second one transposes it to a forward pass.
    weights = [torch.zeros_like(value, requires_grad=True) for value in values]
    pulled = torch.autograd.grad(values, copies, weights, create_graph=True, materialize_grads=True)
    slopes = torch.autograd.grad(pulled, weights, tangents, materialize_grads=True)
    return [
        Delta(value[0].detach(), slope[1:].flatten(1).T, covariance).standard_errors
        for value, slope in zip(values, slopes, strict=True)
    ]


def draws(layout: ParameterLayout, covariance: Tensor, n: int, seed: int) -> ParameterDraws:
    """Draw θ, within its bounds, and the types' logits, which keep π in the simplex."""
    n = positive_integer(n, "n", OptionError)
    require_memory(5 * n * len(layout.jacobian), f"Keeping {n:,} draws", "Draw fewer.")
    errors = covariance.diagonal().clamp_min(0).sqrt()
    scale = torch.where(errors > 0, errors, 1.0)
    sizes, vectors = torch.linalg.eigh(covariance / scale / scale[:, None])
    root = (vectors * sizes.clamp_min(0).sqrt()) @ vectors.T * errors
    noise = torch.from_numpy(seeded(seed).standard_normal((n, len(root)))).to(root)
    of_theta, of_pi, of_logits = layout.unstack(noise @ root @ layout.jacobian.T)
    low, high = layout.model.constraints.limits(layout.theta)
    theta = (layout.theta + of_theta).clamp(low, high)
    for group in layout.model.constraints.simplexes:
        columns = [layout.model.names.index(name) for name in group]
        theta[..., columns] /= theta[..., columns].sum(-1, keepdim=True)
    if layout.model.type_covariates:
        logits = layout.logits + of_logits
        return ParameterDraws(theta, torch.stack([layout.shares(table) for table in logits]))
    pi = layout.pi.clamp_min(math.ulp(0.0))
    return ParameterDraws(theta, torch.softmax(pi.log() + of_pi / pi, 1))
