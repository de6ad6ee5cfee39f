"""A result's fields, to a file and back. Changing what is stored needs a new format version."""

import dataclasses
import os
from typing import Any

from ddc_torch.data.files.decoding import reading
from ddc_torch.data.panel import Panel
from ddc_torch.equations import EQUATIONS
from ddc_torch.errors import DDCWarning, FileError, warn
from ddc_torch.estimation.estimated import Estimate
from ddc_torch.estimation.method import Method
from ddc_torch.estimation.method.updates import UPDATES
from ddc_torch.likelihood.observed.mismatches import renumbered
from ddc_torch.models import Model
from ddc_torch.results.storage import container
from ddc_torch.results.storage.model import build_model, describe_model
from ddc_torch.results.storage.values import decode, encode
from ddc_torch.solvers import SOLVERS

_CHOICES: dict[str, dict[str, Any]] = {"equation": EQUATIONS, "solver": SOLVERS, "update": UPDATES}


def save(result: Estimate, path: str | os.PathLike[str]) -> None:
    """Write a result, with its model and its panel, to one file."""
    panel = renumbered(result.panel, result._model)
    plain = result._fields() | {
        "model": describe_model(result._model, panel),
        "method": _describe_method(result.method),
        # The signature itself is the engine's, and is taken from the model again on loading.
        "panel": _fields(panel) | {"grid": panel.grid is not None},
    }
    if result.approximation is None:
        del plain["approximation"]
    arrays: container.Arrays = {}
    container.write(path, {name: encode(value, arrays) for name, value in plain.items()}, arrays)


def read_fields(path: str | os.PathLike[str], model: Model | None) -> dict[str, Any]:
    """Return the saved fields, with the model rebuilt from the file or checked against it."""
    with reading(path):
        manifest, arrays = container.read(path)
        try:
            plain = {name: decode(stored, arrays) for name, stored in manifest.items()}
            panel = Panel(**plain["panel"] | {"grid": None})
            method, notes = _build_method(plain["method"])
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise FileError(
                f"its content is not that of a result ({error!r}). Save the result anew."
            ) from error
        model = build_model(plain["model"], model, panel)
    if plain["panel"]["grid"]:
        panel = dataclasses.replace(panel, grid=model.space.signature)
    for note in notes:
        warn(note, DDCWarning)
    plain.update(model=model, panel=panel, method=method, notes=(*plain["notes"], *notes))
    return plain


def _fields(value: Any) -> dict[str, Any]:
    return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}


def _describe_method(method: Method) -> dict[str, Any]:
    """Return the method as plain data. A user's own part is saved as the nearest built-in one."""
    plain = _fields(method)
    like = "epl" if method.equation.sets_beliefs else "policy_valuation"
    stand_ins = {
        "equation": like,
        "solver": "gmres" if method.equation.affine else "newton",
        "update": "spectral",
    }
    for role, known in _CHOICES.items():
        choice = plain[role]
        if type(choice) is known.get(choice.name):
            plain[role] = {"name": choice.name, "options": _fields(choice), "own": None}
        else:
            bases = (name for name, built_in in known.items() if isinstance(choice, built_in))
            plain[role] = {"name": next(bases, stand_ins[role]), "options": {}, "own": choice.name}
    return plain


def _build_method(plain: dict[str, Any]) -> tuple[Method, list[str]]:
    """Return the method, and a note on each custom part that a built-in one replaces."""
    choices, notes = {}, []
    for role, known in _CHOICES.items():
        name, custom = plain[role]["name"], plain[role]["own"]
        choices[role] = known[name](**plain[role]["options"])
        if custom is not None:
            notes.append(
                f"The estimate was made with your own {role}, {custom!r}, and a file holds no "
                f"code. The saved numbers are unchanged; anything computed from now on uses "
                f"{name!r}."
            )
    return Method(**plain | choices), notes
