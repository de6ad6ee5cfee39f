"""`Finding`, the record of what a check of a fit or of a panel found."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Any

from ddc_torch.errors import DataWarning, PanelError
from ddc_torch.support.immutable import Unchanging

ACCEPTED_JUMP = "accepted_jump"
"""The code of impossible transitions that the user has allowed with `jumps=`."""


@dataclass(unsafe_hash=True)
class Finding(Unchanging):
    """One problem that a check found. It cannot be changed.

    A program should test the `code` and read the `data`, since the `message` may be reworded.
    """

    code: str
    """The name of the problem, such as "not_converged" or "empty_type"."""
    category: type[Exception] | None
    """The class of the warning or error that it raises, or None for a note that raises nothing."""
    message: str
    """The cause and the remedy, in words."""
    data: Mapping[str, Any] = field(default_factory=dict, hash=False)
    """The numbers and names behind the message. Types count from 1."""

    def __post_init__(self) -> None:
        items = {key: tuple(v) if isinstance(v, list) else v for key, v in self.data.items()}
        vars(self)["data"] = MappingProxyType(items)

    @property
    def fatal(self) -> bool:
        """Whether it is an error in a panel, which would make an estimate wrong."""
        return self.category is PanelError

    @property
    def count(self) -> int | None:
        """The number of a panel's rows that have the problem, as in `data["count"]`."""
        return self.data.get("count")

    @property
    def first(self) -> str | None:
        """The first of those rows, in the user's own labels, as in `data["first"]`."""
        return self.data.get("first")

    @property
    def kind(self) -> str:
        """An older spelling of the code, with spaces, and for a jump with the variable's name."""
        variable = f" of {self.data['variable']}" if self.code == ACCEPTED_JUMP else ""
        return self.code.replace("_", " ") + variable

    @classmethod
    def from_kind(cls, kind: str, count: int, first: str, message: str, fatal: bool) -> "Finding":
        """Rebuild a panel's finding from the fields that versions 0.1 and 0.2 stored."""
        data: dict[str, Any] = {"count": count, "first": first}
        if (variable := kind.removeprefix("accepted jump of ")) != kind:
            return cls(ACCEPTED_JUMP, None, message, data | {"variable": variable})
        return cls(kind.replace(" ", "_"), PanelError if fatal else DataWarning, message, data)

    def __reduce__(self) -> tuple[Any, ...]:
        # A read-only mapping cannot be pickled itself.
        return Finding, (self.code, self.category, self.message, dict(self.data))

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Only a panel that an earlier release pickled has findings with a state.
        vars(self).update(vars(self.from_kind(**state)))
