"""Weights that stand in for the E-step's, so that a fit takes types and hidden paths as known."""

from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True)
class FixedPosterior:
    """They do not move with θ, so they are summed up once."""

    posterior: Tensor
    """(types, units)"""
    smoothed: Tensor
    """(types, hidden values, packed rows)"""
    edges: Tensor | None
    """The weighted number of each of the chain's items, (types, items)."""
    nodes: Tensor
    """`smoothed` times the weight of the unit in the type."""
    cells: Tensor
    """The weighted counts of the possible choices, (types, actions × players × sites)."""
