"""What a program can rely on, as plain data: import paths, signatures and config keys."""

import dataclasses
import inspect
import pkgutil
import re
import sys
import typing
from functools import cached_property

import torch
import yaml

import ddc_torch as ddc


def documented_paths(root):
    """Dotted names that the docs import or mention, and that the configs name as targets."""
    found = set()
    for file in [root / "README.md", *root.glob("docs/**/*.md"), *root.glob("conf/**/*.yaml")]:
        text = file.read_text(encoding="utf-8")
        for module, names in re.findall(r"^from (ddc_torch[\w.]*) import (.+)$", text, re.M):
            found |= {f"{module}.{name.strip()}" for name in names.split(",")}
        dotted = re.findall(r"(?<!\$\{)\bddc(?:_torch)?((?:\.\w+)+)", text)
        found |= {f"ddc_torch{rest}" for rest in dotted}
    # The page of errors names its module's classes by a pattern.
    return sorted(found | {"ddc_torch.errors"})


def modules(names):
    """The modules through which these dotted names are reached."""
    every = pkgutil.walk_packages(ddc.__path__, "ddc_torch.")
    return sorted(m.name for m in every if any(f"{n}.".startswith(f"{m.name}.") for n in names))


def names_in_pickles(file):
    """The package's classes and functions that loading this file looks up."""
    names = set()

    def note(event, arguments):
        if event == "pickle.find_class" and arguments[0].startswith("ddc_torch"):
            names.add(".".join(arguments))

    sys.addaudithook(note)
    torch.load(file, weights_only=False)
    return set(names)


def config_keys(root):
    """Each config file's dotted keys, with their defaults."""

    def flat(node, prefix=""):
        for key, value in node.items():
            if isinstance(value, dict):
                yield from flat(value, f"{prefix}{key}.")
            else:
                yield f"{prefix}{key}", value

    return {
        file.relative_to(root / "conf").as_posix(): {
            key: value
            for key, value in flat(yaml.safe_load(file.read_text(encoding="utf-8")))
            if not key.startswith("hydra.help")
        }
        for file in sorted(root.glob("conf/**/*.yaml"))
    }


def signatures(paths):
    """Each public name's parameters, or None if it is not callable.

    A class that is only returned has no public path, so it is named by what returns it, as in
    "ddc_torch.solve().ccp".
    """
    found, returned, seen = {}, [], set()

    def visit(name, thing):
        found[name] = _parameters(thing) if callable(thing) else None
        if inspect.ismodule(thing):
            for member in _exported(thing):
                visit(f"{name}.{member}", getattr(thing, member))
        elif inspect.isclass(thing):
            visit_members(name, thing)
        else:
            returned.append((f"{name}()", _returned_class(thing)))

    def visit_members(name, kind):
        seen.add(kind)
        for member, thing in _members(kind).items():
            if not inspect.isclass(thing):
                visit(f"{name}.{member}", thing)

    for path in ["ddc_torch", *paths]:
        visit(path, _locate(path))
    for name, kind in returned:
        if kind is not None and kind not in seen:
            visit_members(name, kind)
    return dict(sorted(found.items()))


def look_up(name):
    """The parameters that a name from `signatures` has today. Raises if it is gone."""
    path, *rest = name.split("()")
    thing = _locate(path)
    for members in rest:
        thing = _members(_returned_class(thing))[members.lstrip(".")]
    return _parameters(thing) if callable(thing) else None


def breaks(old, new):
    """Whether some call that fits the parameters `old` fails with `new`, or gets other defaults."""
    if old is None or new is None:
        return old is not None

    def positional(parameters):
        return [p for p in parameters if not p.startswith(("*", "keyword "))]

    def bare(parameter):
        return parameter.removeprefix("keyword ")

    # A default for an argument that every old call had to give changes none of those calls.
    new = [p.partition("=")[0] if p.partition("=")[0] in old else p for p in new]
    kept = {*map(bare, new)}
    required = {p for p in kept if "=" not in p and not p.startswith("*")}
    in_place = positional(new)[: len(positional(old))] == positional(old)
    return not (in_place and kept >= {*map(bare, old)} >= required)


def _locate(path):
    try:
        return pkgutil.resolve_name(path)
    except AttributeError:
        owner, _, member = path.rpartition(".")
        return _members(pkgutil.resolve_name(owner))[member]


def _is_ours(thing):
    return str(getattr(thing, "__module__", "")).startswith("ddc_torch")


def _exported(module):
    if hasattr(module, "__all__"):
        return module.__all__
    return [
        name
        for name, thing in vars(module).items()
        if not name.startswith("_") and getattr(thing, "__module__", None) == module.__name__
    ]


def _members(kind):
    names = [name for base in kind.__mro__ if _is_ours(base) for name in vars(base)]
    fields = [f.name for f in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    public = [name for name in names + fields if not name.startswith("_")]
    return {name: None if name in fields else getattr(kind, name) for name in public}


def _returned_class(thing):
    if isinstance(thing, property | cached_property):
        thing = thing.fget if isinstance(thing, property) else thing.func
    kind = getattr(thing, "__annotations__", {}).get("return")
    if isinstance(kind, str) and kind == "Prediction":
        kind = pkgutil.resolve_name("ddc_torch.results.prediction.Prediction")
    plain = inspect.isclass(kind) and typing.get_origin(kind) is None
    return kind if plain and _is_ours(kind) and kind.__name__ not in _ENGINE else None


_ENGINE = ("Axis", "Beliefs", "Fit", "DiscountedTransition", "NonlinearUtility", "Policy")
"""Reachable from results and models, but documented nowhere."""


def _parameters(function):
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:
        return None
    found = []
    for p in parameters:
        if p.kind in (p.VAR_POSITIONAL, p.VAR_KEYWORD):
            found.append("*" if p.kind is p.VAR_POSITIONAL else "**")
        else:
            default = "" if p.default is p.empty else f"={p.default!r}"
            default = re.sub(r" at 0x\w+", "", default)
            found.append(f"{'keyword ' * (p.kind is p.KEYWORD_ONLY)}{p.name}{default}")
    return found
