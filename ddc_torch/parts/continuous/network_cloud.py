"""The cloud whose basis is a network's features, beside a constant and any polynomials.

The features are made orthonormal on the points, and their conditional means come from fixed draws
of the noise. The last points have no weight, so the solvers give the values there without fitting
them. The error of the fit at those points is the Bellman equation's residual, which trains the
network. The likelihood must not: it would bend the values to the choices, and bias θ.
"""

import functools
from collections.abc import Sequence

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

from ddc_torch.parts.continuous.cloud import Cloud, Resolution, require_basis_memory
from ddc_torch.parts.continuous.conditional_means import ConditionalMeans
from ddc_torch.parts.continuous.laws import Choices, Permanent
from ddc_torch.parts.continuous.network import BasisNetwork, Features
from ddc_torch.parts.continuous.placement import has_long_run, long_run_region
from ddc_torch.parts.continuous.polynomials import (
    complete_exponents,
    count_polynomials,
    polynomial_values,
)
from ddc_torch.parts.continuous.scatter import Scatter, sobol_points
from ddc_torch.parts.states import Continuous, Variable
from ddc_torch.support.torch_modes import outside_transforms

_FEWEST_POINTS, _POINTS_PER_FUNCTION, _FITTED_PER_HELD_OUT = 2048, 8, 4
_DRAWS = 32
"""Each point has so many draws of its own, so that their errors cancel in the fit."""
_FEW_VARIABLES = 4
_PIECE = 128
"""The draws of so many points go through the network at once, and stay in the cache."""
_RIDGE = 1e-11
"""As a share of a feature's squared range. It makes collinear and dead features harmless."""
_TRAIT_SIZE, _TRAIT_DEGREE = 30, 6

Maps = tuple[Tensor, Tensor, Tensor]
"""The features' mean, their coefficients on the polynomials, and the whitening of the rest."""


class NetworkFit(Scatter):
    """The least-squares fit on polynomials with these `exponents`, and on features."""

    def __init__(self, resolution: Resolution, features: Features) -> None:
        exponents, region = resolution.exponents, resolution.region
        require_basis_memory(size := len(exponents) + features.width, len(region.bounded))
        # Even a constant alone gets points that reach further out than the law does.
        reach = np.concatenate([exponents, complete_exponents(len(region.bounded), 1)])
        count, points = max(_FEWEST_POINTS, _POINTS_PER_FUNCTION * size), resolution.points
        if points is None or len(points) < count:
            draws = [(count, 0), (count // _FITTED_PER_HELD_OUT, 1 + features.seed())]
            points = np.concatenate([Scatter(reach, region.bounded, *d).points for d in draws])
        super().__init__(reach, region.bounded, points=points)
        self.n_fitted = len(points) - len(points) // (_FITTED_PER_HELD_OUT + 1)
        fitted, held_out = self.weights.tensor_split([self.n_fitted])
        self.weights = torch.cat([fitted / fitted.sum(), 0 * held_out])
        self.held_out_weights = held_out / held_out.sum()
        self.exponents = exponents
        # These two are still the polynomials' own.
        self._polynomials, self._of_polynomials = self.basis, self.inverse
        outputs = features.checked(region.values(self.points))
        low, high = outputs.aminmax(dim=0)
        self.limits = (2 * low - high, 2 * high - low)
        """Elsewhere features are held within these, or one that barely fires here could explode."""
        self._maps = self._orthonormalising(outputs)
        self.basis = self.joined(self._polynomials, outputs)
        self.inverse = torch.block_diag(self.inverse, torch.from_numpy(np.eye(features.width)))

    def joined(self, polynomials: Tensor, features: Tensor, maps: Maps | None = None) -> Tensor:
        """Return the basis functions at some rows, from the polynomials and the features there."""
        mean, explained, whitening = maps or self._maps
        return torch.cat([polynomials, (features - mean - polynomials @ explained) @ whitening], 1)

    def squared_errors(self, features: Tensor, tables: Tensor) -> Tensor:
        """Fit tables (n, points) on other features, and return each one's error at the rest."""
        basis = self.joined(self._polynomials, features, self._orthonormalising(features))
        coefficients = (tables * self.weights) @ basis @ self.inverse
        errors = tables[:, self.n_fitted :] - coefficients @ basis[self.n_fitted :].T
        return errors.square() @ self.held_out_weights

    def _orthonormalising(self, features: Tensor) -> Maps:
        """Return what makes the features orthonormal, and orthogonal to the polynomials."""
        centred, fixed = features - (mean := self.weights @ features), features.detach()
        # A feature that varies only by rounding counts as constant.
        ranges = (fixed.amax(0) - fixed.amin(0)).maximum(1e-5 * fixed.abs().amax(0) + 1e-100)
        weighted = (centred / ranges).T * self.weights
        explained = (weighted @ self._polynomials @ self._of_polynomials).T
        gram = weighted @ (centred / ranges - self._polynomials @ explained)
        identity = torch.from_numpy(np.eye(len(ranges)))
        root = torch.linalg.cholesky((gram + gram.T) / 2 + _RIDGE * identity)
        whitening = torch.linalg.solve_triangular(root, identity, upper=False).T
        return mean, explained * ranges, whitening / ranges[:, None]


class NetworkCloud(Cloud):
    """The points of a model whose `basis` is a network, with the weights that it has now."""

    fit: NetworkFit

    def __init__(
        self,
        variables: Sequence[Variable],
        profiles: Choices,
        resolution: Resolution | None,
        basis: BasisNetwork,
    ) -> None:
        self._describe(variables, profiles)
        self.is_automatic, self._variables = False, variables
        is_known = resolution is not None or all(
            has_long_run(law, profiles) and not law.table.reads for law in self.laws
        )
        if resolution is None:
            declared = any(v.degree for v in variables if isinstance(v, Continuous))
            exponents = self.exponents_within(0, 0) if declared else self._of_traits()
            resolution = Resolution(long_run_region(self.laws, profiles), exponents)
        region = resolution.region
        basis.scale_to(region, is_known and not region.is_provisional)
        example = region.values(torch.from_numpy(np.full((3, len(self.names)), 0.1)))
        self.features = Features(basis, self.names, example)
        self._place(resolution, NetworkFit(resolution, self.features))
        self._tables: list[NetworkMeans] = []

    def __str__(self) -> str:
        count = len(self.resolution.exponents)
        return f"{self.features.width:,} features of a network" + f" and {super().__str__()}" * (
            count > 1
        )

    def without_network(self, resolution: Resolution) -> Cloud:
        """Return a cloud of these variables with polynomials alone."""
        return Cloud(self._variables, self.profiles, resolution)

    def basis_at(self, values: Tensor) -> Tensor:
        features = self.features.checked(values).clamp(*self.fit.limits)
        return self.fit.joined(super().basis_at(values), features)

    def to_fit(self, values: Tensor, theta: Tensor, names: Sequence[str]) -> Tensor:
        """Return each type's values (types, ..., Z) and their conditional means, as (n, points)."""
        values = values.cpu().reshape(len(theta), -1, self.size)
        by_type = zip(self.fit.coefficients(values), theta.split(1), strict=True)
        means = [own @ t.ahead(row, names).T for own, row in by_type for t in self._tables]
        return torch.cat([*values, *means])

    def squared_errors(self, basis: BasisNetwork, tables: Tensor) -> Tensor:
        """Return the tables' errors where they are not fitted, with the gradient of the `basis`."""
        return self.fit.squared_errors(self.features(self.stacked(self.values), basis), tables)

    def _of_traits(self) -> np.ndarray:
        """Return the constant and polynomials of the traits alone, which a long run needs."""
        traits = np.array([isinstance(law, Permanent) for law in self.laws for _ in law.names])
        sizes = {d: count_polynomials(traits.sum(), d) for d in range(1, _TRAIT_DEGREE + 1)}
        degree = max(d for d, size in sizes.items() if d == 1 or size <= _TRAIT_SIZE)
        exponents = np.zeros((sizes[degree], len(traits)), np.int64)
        exponents[:, traits] = complete_exponents(traits.sum(), degree)
        return exponents

    def _table(self, profile: Choices) -> ConditionalMeans:
        self._tables.append(table := NetworkMeans(self, profile))
        return table


class NetworkMeans(ConditionalMeans):
    """The matrix T of such a cloud. The polynomials keep their own, exact part of it."""

    def __init__(self, cloud: NetworkCloud, profile: Choices) -> None:
        super().__init__(cloud.laws, cloud.region, cloud.resolution.exponents, profile)
        self._fit, self._features = cloud.fit, cloud.features

    def at_start(self) -> Tensor:
        entries = [law.start for law in self._laws]
        self._first = self._ahead(entries)
        return self._completed(entries, self._first)

    def ahead(self, theta: Tensor, names: Sequence[str]) -> Tensor:
        """Return each basis function's mean over each point's draws, at one type's θ."""
        return self._ahead(self.of_parts(self.inputs(theta, names))) if self.reads else self._first

    def _matrices(self, entries: Sequence[Tensor]) -> Tensor:
        count = max(map(len, entries))
        members = zip(*(each.expand(count, -1).split(1) for each in entries), strict=True)
        return torch.stack([self._completed(each, self._ahead(each)) for each in members])

    def _completed(self, entries: Sequence[Tensor], ahead: Tensor) -> Tensor:
        size, drawn = len(self._exponents), self._fit.coefficients(ahead.T).T
        exact = super()._matrices(entries)[0] if size > 1 else drawn.new_ones(1, 1)
        exact = torch.nn.functional.pad(exact, (0, 0, 0, len(drawn) - size))
        return torch.cat([exact, drawn[:, size:]], 1)

    def _ahead(self, entries: Sequence[Tensor]) -> Tensor:
        region, fit, sizes = self._region, self._fit, [len(law.names) for law in self._laws]
        draws = _noise(len(fit.points), sum(sizes), len(self._exponents))
        limit, polynomials, features = torch.from_numpy(np.where(region.bounded, 1, np.inf)), [], []
        for points, noise in zip(fit.points.split(_PIECE), draws.split(_PIECE), strict=True):
            values = region.values(points).repeat_interleave(_DRAWS, 0).split(sizes, 1)
            choices = Choices(self._profile.names, self._profile.taken.expand(-1, len(values[0])))
            parts = zip(
                self._laws, entries, values, noise.flatten(0, 1).split(sizes, 1), strict=True
            )
            moved = torch.cat([law.next_values(at, x, choices, e) for law, at, x, e in parts], 1)
            standard = region.standard(moved).clamp(-limit, limit)
            polynomials.append(_means(polynomial_values(standard, self._exponents, region.bounded)))
            features.append(_means(self._features(region.values(standard)).clamp(*fit.limits)))
        return fit.joined(torch.cat(polynomials), torch.cat(features))


def _means(by_draw: Tensor) -> Tensor:
    return by_draw.unflatten(0, (-1, _DRAWS)).mean(1)


@functools.lru_cache(2)
@outside_transforms()
@torch.inference_mode(False)
def _noise(n_points: int, n_variables: int, seed: int) -> Tensor:
    """Return standard normal draws in opposite pairs, (points, draws, variables).

    With few variables each point gets a run of Sobol's sequence. The runs are shuffled, or they
    would follow the points, which come from it too. With more, its draws are at right angles.
    """
    rng, shape = np.random.default_rng(seed), (n_points, _DRAWS // 2, n_variables)
    if n_variables <= _FEW_VARIABLES:
        even = sobol_points(n_points * shape[1], n_variables, seed).clip(1e-9, 1 - 1e-9)
        draws = ndtri(even).reshape(shape)[rng.permutation(n_points)]
    else:
        draws = rng.standard_normal(shape)
        for group in np.split(draws, range(n_variables, shape[1], n_variables), 1):
            lengths = np.linalg.norm(group, axis=2, keepdims=True)
            group[:] = np.linalg.qr(group.transpose(0, 2, 1)).Q.transpose(0, 2, 1) * lengths
    return torch.from_numpy(np.concatenate([draws, -draws], 1))
