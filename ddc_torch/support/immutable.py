"""Records that cannot be changed, and that Lightning can still take as a batch."""

from collections.abc import Mapping
from dataclasses import FrozenInstanceError
from typing import Any


class Unchanging:
    """For a dataclass, in place of `frozen=True`.

    Lightning casts a batch by setting each field of a copy, so it refuses frozen dataclasses. Here
    a field may be set to what it already holds.
    """

    def __setattr__(self, name: str, value: Any) -> None:
        if name not in self.__dataclass_fields__ or not _same(vars(self).get(name, value), value):  # type: ignore[attr-defined]
            raise FrozenInstanceError(f"cannot assign to field {name!r}")
        vars(self)[name] = value

    def __delattr__(self, name: str) -> None:
        raise FrozenInstanceError(f"cannot delete field {name!r}")


def _same(old: Any, new: Any) -> bool:
    if isinstance(old, Mapping) and isinstance(new, Mapping):
        return old.keys() == new.keys() and all(old[key] is new[key] for key in old)
    return old is new or (isinstance(old, tuple) and isinstance(new, tuple) and old == new)
