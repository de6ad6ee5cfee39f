"""Orthonormal polynomials in several variables, and their conditional means under a normal VAR.

A polynomial is a product of one factor for each variable, and its *exponents* are their degrees.
The factors are Hermite's for a standard normal variable, and Chebyshev's for one in [−1, 1].
"""

import math
from collections.abc import Sequence
from itertools import combinations_with_replacement, pairwise

import numpy as np
import torch
from torch import Tensor

_PIECE = 2**17
"""So many values of the polynomials stay in the cache while their factors are multiplied."""


def count_polynomials(n_variables: int, degree: int) -> int:
    """Return the number of polynomials up to this total degree."""
    return math.comb(n_variables + degree, degree)


def complete_exponents(n_variables: int, degree: int) -> np.ndarray:
    """Return the exponents of all polynomials up to a total degree, (polynomials, variables).

    They are sorted by degree, so those of a lower degree come first.
    """
    choices = combinations_with_replacement(range(n_variables + 1), degree)
    factors = np.array([*choices], dtype=np.int64).reshape(-1, degree)
    return np.asarray((factors[:, :, None] == np.arange(1, n_variables + 1)).sum(1))


def lowered(exponents: np.ndarray) -> np.ndarray:
    """Return the number of each polynomial with one degree less, (variables, polynomials).

    It is 0 where a polynomial lacks the variable.
    """
    numbers = {row.tobytes(): k for k, row in enumerate(exponents)}
    less = exponents[None] - np.eye(exponents.shape[1], dtype=exponents.dtype)[:, None]
    return np.array([[numbers.get(row.tobytes(), 0) for row in rows] for rows in less])


def polynomial_values(standard: Tensor, exponents: np.ndarray, bounded: Sequence[bool]) -> Tensor:
    """Evaluate the polynomials at `standard` values (rows, variables), as (rows, polynomials)."""
    degree, n_variables = int(exponents.max()), len(bounded)
    orders, is_bounded = np.arange(degree)[:, None], np.array(bounded)
    on_last = np.where(is_bounded, np.where(orders, 2.0, 2**0.5), (orders + 1) ** -0.5)
    on_earlier = np.where(is_bounded, np.where(orders > 1, 1.0, 2**0.5), orders / (orders + 1))
    on_earlier = np.where(is_bounded, on_earlier, on_earlier**0.5) * (orders > 0)
    by_order = [torch.zeros_like(standard.T), torch.ones_like(standard.T)]
    for last, earlier in zip(*map(torch.from_numpy, (on_last, on_earlier)), strict=True):
        by_order.append(last[:, None] * standard.T * by_order[-1] - earlier[:, None] * by_order[-2])
    table = torch.cat(by_order[1:])
    # Few of a polynomial's factors differ from 1, and only those are multiplied.
    places = np.sort(exponents * n_variables + np.arange(n_variables), 1)[:, -max(degree, 1) :]
    needed = max(1, int((exponents > 0).sum(1).max()))
    first, *others = torch.from_numpy(places[:, -needed:].T.copy())
    pieces = []
    for piece in table.split(max(64, _PIECE // len(exponents)), 1):
        product = piece.index_select(0, first)
        for factor in others:
            product = product * piece.index_select(0, factor)
        pieces.append(product.T)
    return torch.cat(pieces)


def hermite_means(exponents: np.ndarray, rho: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
    """Return T with E[hᵧ(u′) | u] = Σₐ T[α, γ] hₐ(u), where u′ ~ N(mean + rho·u, variance).

    The arguments have a leading batch dimension. The `exponents` are sorted by degree, and hold
    every polynomial below one that they hold. The recursion follows from the generating function
    exp(tᵀ mean + tᵀ rho s + tᵀ excess t / 2), with excess = rho rhoᵀ + variance − I.
    """
    n_variables = exponents.shape[1]
    below, roots = map(torch.from_numpy, (lowered(exponents), np.sqrt(exponents.T)))
    excess = rho @ rho.mT + variance - torch.from_numpy(np.eye(n_variables))
    ends = np.bincount(exponents.sum(1)).cumsum().tolist()
    known = rho.new_ones(len(rho), 1, 1)
    for first, end in pairwise(ends):
        raised = torch.from_numpy(exponents[first:end].argmax(1))
        new = torch.from_numpy(np.arange(first, end))
        parents = below[raised, new]
        rows = known[:, parents]
        lower, layer = mean[:, raised, None] * rows, rows.new_zeros(())
        for k in range(n_variables):
            lower = (
                lower
                + (excess[:, raised, k] * roots[k, parents])[..., None]
                * known[:, below[k, parents]]
            )
            layer = layer + rho[:, raised, k, None] * (rows[..., below[k, :end]] * roots[k, :end])
        padding = (0, end - first)
        layer = (layer + torch.nn.functional.pad(lower, padding)) / roots[raised, new, None]
        known = torch.cat([torch.nn.functional.pad(known, padding), layer], 1)
    return known.mT
