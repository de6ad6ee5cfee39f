"""The base of operators that are built from others."""

from collections.abc import Sequence
from typing import cast

import torch
from torch import Tensor

from ddc_torch.errors import ModelError
from ddc_torch.operators.base import Operator
from ddc_torch.operators.convert import as_operator
from ddc_torch.operators.identity import Identity


class Composite(Operator):
    """An operator with parts, which may be given as anything that `as_operator` takes."""

    def __init__(self, parts: Sequence[object]) -> None:
        super().__init__()
        operators = self.converted(parts)
        for number, part in enumerate(operators):
            self.add_module(str(number), part)
        self._moves_nothing = all(isinstance(part, Identity) for part in operators)

    @classmethod
    def converted(cls, parts: Sequence[object]) -> list[Operator]:
        """Convert each part to an operator, and refuse an empty list."""
        if not parts:
            raise ModelError(f"{cls.__name__} needs at least one operator.")
        return [as_operator(part, f"Part {k} of {cls.__name__}") for k, part in enumerate(parts)]

    def fresh(self, result: Tensor) -> Tensor:
        """Return a result that the caller may overwrite, even if identities passed it through."""
        if self._moves_nothing:
            return result.clone(memory_format=torch.contiguous_format)
        return result.contiguous()

    @property
    def parts(self) -> list[Operator]:
        """The operators that this one is built from, in their order."""
        return cast(list[Operator], list(self._modules.values()))
