"""Records whose tensors have a row for each unobserved type, and how a batch stacks them."""

from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor


class PerType:
    """A base for dataclasses whose every field is None, or a tensor with the types first."""

    def of_types(self, types: slice | Tensor) -> Self:
        """Return some of the types, or all of them in another order."""
        parts = vars(self).values()
        if isinstance(types, slice) and all(p is None or types == slice(0, len(p)) for p in parts):
            return self
        return type(self)(*(part if part is None else part[types] for part in parts))

    def split(self, n_fits: int) -> list[Self]:
        """Return the record of each fit in a batch."""
        parts = ([p] * n_fits if p is None else p.tensor_split(n_fits) for p in vars(self).values())
        return [type(self)(*of_fit) for of_fit in zip(*parts, strict=True)]

    @classmethod
    def join(cls, records: Sequence[Self]) -> Self:
        """Return a batch's record, from those of fits that have come equally far."""
        fields = zip(*(vars(record).values() for record in records), strict=True)
        return cls(*(None if parts[0] is None else torch.cat(parts) for parts in fields))
