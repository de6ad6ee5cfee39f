"""The base of operators that are built from others."""

from collections.abc import Sequence
from typing import cast

from ddc_torch.errors import ModelError
from ddc_torch.operators.base import Operator
from ddc_torch.operators.convert import as_operator


class Composite(Operator):
    """Its parts may be given as anything that `as_operator` takes."""

    def __init__(self, parts: Sequence[object]) -> None:
        super().__init__()
        if not parts:
            raise ModelError(f"{type(self).__name__} needs at least one operator.")
        for number, part in enumerate(parts):
            self.add_module(str(number), as_operator(part, f"Part {number}"))

    @property
    def parts(self) -> list[Operator]:
        """In order."""
        return cast(list[Operator], list(self._modules.values()))
