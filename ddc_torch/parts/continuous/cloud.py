"""The *cloud*: the scattered points that all continuous variables share, with a basis on them.

The points take the place of a grid. They are the fastest part of z, so every solver and equation
works on them as it does on a grid. Only the expectation differs, which is a `Regression`, and the
look-up at observed values, which reads the same fit.
"""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ddc_torch.errors import ModelError
from ddc_torch.operators import Dense, Operator
from ddc_torch.operators.regression import Regression
from ddc_torch.parts.continuous.conditional_means import ConditionalMeans
from ddc_torch.parts.continuous.laws import VAR, Choices, Permanent, continuous_laws
from ddc_torch.parts.continuous.placement import (
    has_long_run,
    is_narrow,
    long_run_region,
    region_for,
)
from ddc_torch.parts.continuous.polynomials import (
    complete_exponents,
    count_polynomials,
)
from ddc_torch.parts.continuous.region import Region, union
from ddc_torch.parts.continuous.scatter import Scatter, count_points
from ddc_torch.parts.states import Continuous, Controlled, Exogenous, Variable
from ddc_torch.parts.states.axis import Axis
from ddc_torch.parts.states.estimated_transitions import Estimated
from ddc_torch.support.memory_limits import require_memory
from ddc_torch.support.torch_modes import outside_transforms

_DEFAULT_SIZE, _DEFAULT_DEGREE = 500, 32
"""Before any data enrich it, "auto" is the highest degree within these two limits."""
_OUTLIERS = 0.05


@dataclass(frozen=True, eq=False)
class Resolution:
    """All that decides a cloud, beside the laws: where its points lie, and its polynomials."""

    region: Region
    exponents: np.ndarray
    """Each polynomial's degree in each direction of the region, sorted by total degree."""
    n_points: int | None = None
    """The number of points, if they are to be more than the polynomials need."""
    points: np.ndarray | None = field(default=None, kw_only=True)
    """The points in standard units, if they were stored. They go with these `exponents` alone."""

    def __deepcopy__(self, memo: Any) -> "Resolution":
        return self


class Cloud:
    """The points and the basis of a model's continuous variables. Its tensors stay on the CPU."""

    def __init__(
        self, variables: Sequence[Variable], profiles: Choices, resolution: Resolution | None
    ) -> None:
        """`profiles` lists all action profiles. By default the laws decide the `resolution`."""
        self._describe(variables, profiles)
        if resolution is None:
            region = long_run_region(self.laws, profiles)
            resolution = Resolution(region, self.exponents_within(_DEFAULT_SIZE, _DEFAULT_DEGREE))
        require_basis_memory(len(resolution.exponents), len(self.names))
        bounded = resolution.region.bounded
        self._place(
            resolution,
            Scatter(resolution.exponents, bounded, resolution.n_points, points=resolution.points),
        )

    def _describe(self, variables: Sequence[Variable], profiles: Choices) -> None:
        self.laws, self.profiles = continuous_laws(variables), profiles
        self.names = tuple(name for law in self.laws for name in law.names)
        degrees = [v.degree for v in variables if isinstance(v, Continuous)]
        self.is_automatic = not degrees or None in degrees
        """Whether the basis is left to the package, which may then enrich it."""
        self.least_degree = max((degree for degree in degrees if degree), default=1)
        """The highest degree that the user declared."""

    def _place(self, resolution: Resolution, fit: Scatter) -> None:
        self.resolution, self.region, self.fit = resolution, resolution.region, fit
        self.size = len(self.fit.points)
        """The number of points."""
        columns = self.region.values(self.fit.points).T.contiguous()
        self.values = dict(zip(self.names, columns, strict=True))
        """Each variable's values at the points."""

    def __deepcopy__(self, memo: Any) -> "Cloud":
        return self

    def __str__(self) -> str:
        count, degree = len(self.resolution.exponents), int(self.resolution.exponents.max())
        uneven = count != count_polynomials(len(self.names), degree)
        return f"{count:,} polynomials of degree {degree}" + " in the main direction" * uneven

    def exponents_within(self, size: int, highest: int) -> np.ndarray:
        """Return all polynomials of the declared degree, or for "auto" of the highest that fits."""
        count, degree = len(self.names), self.least_degree
        while (
            self.is_automatic and degree < highest and count_polynomials(count, degree + 1) <= size
        ):
            degree += 1
        require_basis_memory(count_polynomials(count, degree), count)
        return complete_exponents(count, degree)

    def stacked(self, exact: Mapping[str, Tensor]) -> Tensor:
        """Return the continuous variables among these named values, as (rows, variables)."""
        return torch.stack([exact[name].cpu() for name in self.names], 1)

    def region_for(self, values: Tensor, stationary: bool = False) -> Region:
        """Return the cloud's own region if it suits these observed values, and else a new one.

        A `stationary` first state needs the points where the long run is, whatever the data say.
        """
        return region_for(self.laws, self.profiles, self.region, values, stationary)

    def holds(self, values: Tensor) -> bool:
        """Say whether these values lie where the fit can be trusted, but for a rare outlier."""
        standard = self.region.standard(values)
        beyond = (standard[:, [*self.region.bounded]].abs() > 1 + 1e-9).any()
        outliers = (self.region.distance(standard) > 1).double().mean()
        return not (beyond or self.region.is_provisional or outliers > _OUTLIERS)

    def dwarfs(self, values: Tensor) -> bool:
        """Say whether the first values of an estimated law spread far wider than these values."""
        guessed = [law.is_normal and bool(law.table.reads) for law in self.laws for _ in law.names]
        return any(guessed) and is_narrow(self.region.standard(values)[:, guessed])

    def widened(self, values: Tensor, is_placed: bool = False, stationary: bool = False) -> Region:
        """Return a region for these values, which keeps the ranges that the cloud has already.

        If it `is_placed` at earlier data, it keeps those too, so that a few rows cannot shrink it.
        """
        region = self.region_for(values, stationary)
        if self.region.is_provisional:
            return region
        if not is_placed:
            return region.with_ranges_of(self.region)
        normal = self.region.standard(values) * ~torch.tensor(self.region.bounded, device="cpu")
        if (self.region.distance(normal) > 1).double().mean() > _OUTLIERS:
            return union([self.region, region])
        return self.region.with_ranges_of(region)

    def placed_in(self, region: Region) -> Resolution:
        """Return the same basis in another region, turned to the directions that it favours."""
        exponents = self.resolution.exponents
        if count_polynomials(len(self.names), int(exponents.max())) != len(exponents):
            region = region.along(self.region)
        return replace(self.resolution, region=region)

    def carried(self, table: Tensor, other: "Cloud") -> Tensor:
        """Take a table (..., Z) to the points of another cloud, by its fit on this one."""
        coefficients = self.fit.coefficients(table.cpu().unflatten(-1, (-1, self.size)))
        return (
            (coefficients @ self.basis_at(self.stacked(other.values)).T)
            .flatten(-2)
            .to(table.device)
        )

    @cached_property
    @outside_transforms()
    @torch.inference_mode(False)
    def lasting(self) -> Tensor:
        """Which basis functions never change: the constant, and those of traits alone."""
        moving = [not isinstance(law, Permanent) for law in self.laws for _ in law.names]
        lasting = torch.from_numpy(~self.resolution.exponents[:, moving].any(1)).double()
        return torch.nn.functional.pad(lasting, (0, len(self.fit.inverse) - len(lasting)))

    @cached_property
    @outside_transforms()
    def wandering(self) -> list[str]:
        """The variables whose law has no long run."""
        return [n for law in self.laws if not has_long_run(law, self.profiles) for n in law.names]

    @property
    def traits(self) -> list[str]:
        """The variables that never move."""
        return [law.names[0] for law in self.laws if isinstance(law, Permanent)]

    @property
    def noiseless(self) -> list[str]:
        """The variables that the actions move for certain, so that they have no density."""
        laws = (law for law in self.laws if isinstance(law, VAR) and not law.is_normal)
        return [name for law in laws if law.follows_action for name in law.names]

    def require_density(self) -> None:
        """Refuse to take the density of a long run that has none."""
        if self.noiseless:
            raise ModelError(
                f"{self.noiseless} moves with no shock, so its long run has no density. Condition "
                'on the first state, with initial_state="conditional" or "correlated".'
            )

    def log_reference(self, values: Tensor) -> Tensor:
        """Return the log density under which the basis is orthonormal, leaving out the traits."""
        moving = [not isinstance(law, Permanent) for law in self.laws for _ in law.names]
        return self.region.log_density(values, moving)

    def basis_at(self, values: Tensor) -> Tensor:
        """Return the basis functions at these values, (rows, functions)."""
        return self.region.polynomials_at(values, self.resolution.exponents)

    def next_values(
        self, values: Tensor, actions: Tensor, noise: Tensor, theta: Tensor, names: Sequence[str]
    ) -> Tensor:
        """Move values (rows, variables) on by one period, after `actions` (rows, players).

        `theta` is one type's, (1, parameters), with these `names`, and `noise` is standard normal.
        """
        sizes, choices = (
            [len(law.names) for law in self.laws],
            Choices(self.profiles.names, actions.T),
        )
        parts = zip(self.laws, values.split(sizes, 1), noise.split(sizes, 1), strict=True)
        moved = [
            law.next_values(law.table(law.table.inputs(theta, names)), own, choices, shocks)
            for law, own, shocks in parts
        ]
        return torch.cat(moved, 1)

    @property
    def follows_action(self) -> bool:
        """Whether what is chosen changes where some variable goes."""
        return len(self._conditional_means) > 1

    @cached_property
    def is_given(self) -> bool:
        """Whether the variables' distribution is the same whatever θ is, and whatever is chosen."""
        return not (self.follows_action or any(law.table.reads for law in self.laws))

    def chain(self) -> "Points | PointsByAction":
        """Return the points as one more state variable, which comes last."""
        first, *others = map(self._regression, copy.deepcopy(self._conditional_means))
        return PointsByAction([first, *others]) if others else Points(first)

    @cached_property
    def _conditional_means(self) -> list[Operator]:
        """The matrix T after each action profile, or just one if they are all the same."""
        count = None if any(law.follows_action for law in self.laws) else 1
        profiles = self.profiles.taken.split(1, 1)[:count]
        first, *others = (self._means(Choices(self.profiles.names, taken)) for taken in profiles)
        shifted = any(isinstance(law, VAR) and law.follows_action for law in self.laws)
        same = not shifted and all(
            torch.equal(each.to_dense(), first.to_dense()) for each in others
        )
        return [first] if same else [first, *others]

    def _table(self, profile: Choices) -> ConditionalMeans:
        return ConditionalMeans(self.laws, self.region, self.resolution.exponents, profile)

    def _means(self, profile: Choices) -> Operator:
        law = self._table(profile)
        start = Dense(law.at_start())
        return Estimated(start, law, np.arange(start.matrix.numel())) if law.reads else start

    def _regression(self, means: Operator) -> Regression:
        return Regression(self.fit.basis, self.fit.weights, self.fit.inverse, means)


class Points(Exogenous):
    """The cloud as a chain that moves whatever is chosen."""

    comes_last = True

    def __init__(self, operator: Operator) -> None:
        self.axes, self.operator = [Axis("point", operator.shape[0])], operator


class PointsByAction(Controlled):
    """The cloud as a chain with a transition for each action profile."""

    comes_last = True

    def __init__(self, operators: list[Operator]) -> None:
        self.axes, self.operators = [Axis("point", operators[0].shape[0])], operators


def require_basis_memory(n_functions: int, n_variables: int) -> None:
    """Refuse a basis whose values at its points, and whose cross products, do not fit in memory."""
    require_memory(
        n_functions * (2.5 * count_points(n_functions) + 5.0 * n_functions),
        f"A basis of {n_functions:,} polynomials in {n_variables} continuous variable(s)",
        'Lower the degree, or leave it at "auto", which spends it where it matters.',
    )
