"""The matrix T that takes a polynomial's coefficients to those of its conditional mean.

Laws have independent shocks, so a polynomial's mean is the product of the means of its factors in
each law's variables. The normal variables' factor has a closed form. A trait's is its own mean.
Any other is averaged over fixed draws of the noise.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ddc_torch.parts.continuous.laws import VAR, Choices, Law, Permanent
from ddc_torch.parts.continuous.polynomials import (
    complete_exponents,
    count_polynomials,
    hermite_means,
)
from ddc_torch.parts.continuous.region import Region
from ddc_torch.parts.continuous.scatter import Scatter
from ddc_torch.parts.parameters.parametric_tables import Composed

_DRAWS, _FEWEST_POINTS = 256, 128
_MOST_VALUES = 2**23


class ConditionalMeans(Composed):
    """The entries of T after one action `profile`, as a function of the laws' parameters."""

    def __init__(
        self, laws: Sequence[Law], region: Region, exponents: np.ndarray, profile: Choices
    ) -> None:
        super().__init__(*(law.table for law in laws))
        # A user's function gives coefficients here, and those have no range to check.
        self.is_checked = False
        self._laws, self._region, self._exponents, self._profile = laws, region, exponents, profile
        owners = np.repeat(np.arange(len(laws)), [len(law.names) for law in laws])
        self._columns = [np.flatnonzero(owners == k) for k in range(len(laws))]
        self._known: dict[int, Tensor] = {}

    def __call__(self, theta: Tensor) -> Tensor:
        return self._matrices(self.of_parts(theta)).flatten(1)

    def at_start(self) -> Tensor:
        """Return T at the first values of the parameters."""
        return self._matrices([law.start for law in self._laws])[0]

    def _matrices(self, entries: Sequence[Tensor]) -> Tensor:
        # The region decides, as a counterfactual may put two kinds of law on the same points.
        normal = [k for k, axes in enumerate(self._columns) if not self._region.bounded[axes[0]]]
        groups = [normal] * bool(normal) + [[k] for k in range(len(entries)) if k not in normal]
        total: Tensor | None = None
        for group in groups:
            factor = self._known.get(group[0])
            if factor is None:
                factor = self._factor(group, entries)
                if self.reads and not any(self._laws[k].table.reads for k in group):
                    self._known[group[0]] = factor = factor[:1]
            total = factor if total is None else total * factor
        assert total is not None
        return total

    def _factor(self, group: list[int], entries: Sequence[Tensor]) -> Tensor:
        """Return the factor of some laws' variables, (batch, polynomials, polynomials)."""
        columns, law = np.concatenate([self._columns[k] for k in group]), self._laws[group[0]]
        powers = self._exponents[:, columns]
        distinct, places = np.unique(
            np.column_stack([powers.sum(1), powers]), axis=0, return_inverse=True
        )
        exponents = np.ascontiguousarray(distinct[:, 1:])
        region = Region(
            self._region.centre[columns],
            self._region.root[np.ix_(columns, columns)],
            tuple(self._region.bounded[k] for k in columns),
        )
        if isinstance(law, Permanent):
            means = torch.from_numpy(np.eye(len(exponents)))[None]
        elif not region.bounded[0]:
            means = self._in_closed_form(group, entries, region, exponents)
        else:
            batch = entries[group[0]].split(1)
            means = torch.stack([self._by_draws(law, row, region, exponents) for row in batch])
        index = torch.from_numpy(places.ravel())
        return means.index_select(1, index).index_select(2, index)

    def _in_closed_form(
        self, group: list[int], entries: Sequence[Tensor], region: Region, exponents: np.ndarray
    ) -> Tensor:
        root, centre = torch.from_numpy(region.root), torch.from_numpy(region.centre)
        to_standard = torch.from_numpy(np.linalg.inv(region.root))
        rho = variance = root.new_zeros(1, *root.shape)
        mean, first = -(to_standard @ centre)[None], 0
        for k in group:
            law = self._laws[k]
            assert isinstance(law, VAR)
            block = slice(first, first := first + len(law.names))
            slopes, sigma, intercept = law.coefficients(entries[k], self._profile)
            into, noise = to_standard[:, block], to_standard[:, block] @ sigma
            rho, variance = rho + into @ slopes @ root[block], variance + noise @ noise.mT
            mean = mean + (intercept[:, 0] + slopes @ centre[block]) @ into.T
        return hermite_means(exponents, rho, mean, variance)

    def _by_draws(self, law: Law, entries: Tensor, region: Region, exponents: np.ndarray) -> Tensor:
        points, count = (
            Scatter(exponents, region.bounded, max(_FEWEST_POINTS, 6 * len(exponents))),
            len(law.names),
        )
        noise, weights = fixed_draws(count, int(exponents.max()))
        if isinstance(law, VAR) and not law.is_normal:
            noise, weights = noise[:1], weights.new_ones(1)
        means = []
        for standard in points.points.split(max(1, _MOST_VALUES // (len(noise) * len(exponents)))):
            values = region.values(standard).repeat_interleave(len(noise), 0)
            choices = Choices(self._profile.names, self._profile.taken.expand(-1, len(values)))
            moved = law.next_values(entries, values, choices, noise.repeat(len(standard), 1))
            ahead = region.polynomials_at(moved, exponents)
            means.append(weights @ ahead.unflatten(0, (len(standard), -1)))
        return points.coefficients(torch.cat(means).T).T


def fixed_draws(n_variables: int, degree: int) -> tuple[Tensor, Tensor]:
    """Return draws of standard normal noise, and weights that make its low moments exact.

    A higher `degree` takes other draws and more, so that a richer basis also tests them.
    """
    count = _DRAWS + min((16 if n_variables == 1 else 4) * degree, 3 * _DRAWS)
    exact = max(d for d in range(1, 9) if d == 1 or 6 * count_polynomials(n_variables, d) <= count)
    exponents, bounded = complete_exponents(n_variables, exact), [False] * n_variables
    draws = Scatter(exponents, bounded, count, seed=degree)
    return draws.points, draws.quadrature()
