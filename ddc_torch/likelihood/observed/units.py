"""How units count in the likelihood: their weights, and batches of fits to the same panel."""

from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True)
class PanelUnits:
    """What is known of each unit as a whole."""

    covariates: Tensor
    """A constant beside the covariates of type, (units, 1 + covariates)."""
    distinct_covariates: Tensor
    """The same, or a single row where all units have only the constant."""
    weight: Tensor | None
    """The weights, ([fits,] units), unless all are 1. They sum to the sample size, so that each
    threshold on the log-likelihood keeps its sense."""
    fits: tuple[int, ...] = ()
    """The size of a batch of fits, if this is one. Their types then follow each other wherever
    there is a dimension of types, and whatever sums over types has one of fits in its place."""

    def weighted(self, units: Tensor) -> Tensor:
        """Multiply a table (..., units) by the units' weights."""
        if self.weight is None or self.weight.ndim == 1:
            return units if self.weight is None else units * self.weight
        return self.ungrouped(self.grouped(units) * self.weight[:, None])

    def grouped(self, types: Tensor) -> Tensor:
        """Reshape (fits × types, ...) to (fits, types, ...), if this is a batch."""
        return types.unflatten(0, (*self.fits, -1)) if self.fits else types

    def ungrouped(self, types: Tensor) -> Tensor:
        """Reshape (fits, types, ...) to (fits × types, ...), if this is a batch."""
        return types.flatten(0, 1) if self.fits else types

    def summed(self, types: Tensor) -> Tensor:
        """Add up all entries of each fit."""
        return types.reshape(*self.fits, -1).sum(-1) if self.fits else types.sum()
