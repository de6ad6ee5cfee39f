"""A package's names and submodules, imported when they are first used."""

import importlib
import importlib.util
import sys
from collections.abc import Mapping
from typing import Any


def offer(package: str, members: Mapping[str, str] | None = None) -> None:
    """Give a package lazy attributes: its submodules, and the `members` of other modules."""
    namespace = vars(sys.modules[package])
    homes = {name: home for home, names in (members or {}).items() for name in names.split()}

    def look_up(name: str) -> Any:
        if name in homes:
            namespace[name] = getattr(__import__(f"ddc_torch.{homes[name]}", fromlist=[name]), name)
        elif (
            name.isidentifier() and name[0] != "_" and importlib.util.find_spec(f"{package}.{name}")
        ):
            namespace[name] = importlib.import_module(f"{package}.{name}")
        else:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return namespace[name]

    namespace["__getattr__"] = look_up
    namespace["__dir__"] = lambda: sorted({*namespace, *homes, *namespace.get("__all__", ())})
