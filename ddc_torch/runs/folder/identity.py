"""Whether two runs have the same settings, the same model and the same data."""

import hashlib
import platform
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ddc_torch.data.panel import Panel
from ddc_torch.errors import DDCError, FileError
from ddc_torch.likelihood.shares import dummies, sources
from ddc_torch.models import Model
from ddc_torch.models.formula_probes import continuous_probes, law_values, mean_wages, shock_values
from ddc_torch.models.frozen_parameters import frozen_copy
from ddc_torch.models.stored_resolution import resolution_tensors
from ddc_torch.operators import Operator
from ddc_torch.operators.regression import Regression
from ddc_torch.parts.states.properties import is_hidden
from ddc_torch.results.storage.fingerprint import irregular_weights
from ddc_torch.runs.folder.files import damaged, read_json
from ddc_torch.shocks import Normal
from ddc_torch.support.old_paths import present_name
from ddc_torch.support.torch_modes import seeded_torch

LATER_KEYS: dict[str, Any] = {}
"""Keys that some release lacks, each with the value at which a run is as it was without it."""
_STEPS = (0.02, 2.0, -0.5)
"""How far from the first values a model is probed: upwards, or if negative in mixed directions."""
_OLDER_FOLDER = (
    ", if only in a last digit. An earlier release made the folder, so it resumes only on the kind "
    "of processor that it began on"
)
Sketch = dict[str, Any]

_TOLERANCE_ON_A_LIKE_MACHINE = 1e-11
_TOLERANCE_ELSEWHERE = 1e-5
"""It leaves room for the rounding of a network, or of a user's table, in float32."""


def identity_of(
    settings: dict[str, str], model: Model, panel: Panel | None = None
) -> dict[str, Any]:
    """Return what a run's files record of its settings, its model and its data."""
    facts, tables = _model_content(model)
    digests = {"model": digest(facts, tables)}
    sketches = {"model": sketch(facts, [*tables, *_formulas_elsewhere(model)])}
    if panel is not None:
        content = _panel_content(_as_first_simulated(panel, model))
        digests["panel"], sketches["panel"] = digest(*content), sketch(*content)
    return {"settings": settings, **digests, "sketches": sketches}


def same_part(part: str, one: dict[str, Any], other: dict[str, Any]) -> bool:
    """Return whether two identities have the same "model" or "panel", but for rounding."""
    # Folders of version 0.2 and earlier hold digests alone.
    first, second = (identity.get("sketches", {}).get(part) for identity in (one, other))
    return alike(first, second) if first and second else one.get(part) == other.get(part)


def comparable(settings: dict[str, Any]) -> dict[str, str]:
    """Return the settings in a form that is the same whichever release wrote them down."""
    return {
        key: present_name(str(value))
        for key, value in settings.items()
        if value is not None and str(value) != str(LATER_KEYS.get(key))
    }


def require_same(path: Path, saved: dict[str, Any], identity: dict[str, Any]) -> None:
    """Refuse to go on from a file that other settings, another model or other data made."""
    if (cause := difference(path, saved, identity)) is not None:
        raise FileError(
            f"{path} was made with {cause}. Undo the change, or choose another output=."
        )


def read_earlier(path: Path, identity: dict[str, Any]) -> dict[str, Any] | None:
    """Read this run's JSON file, if it exists. Another run's is refused, and so never replaced."""
    if not path.exists():
        return None
    require_same(path, saved := read_json(path), identity)
    return saved


def difference(path: Path, saved: dict[str, Any], identity: dict[str, Any]) -> str | None:
    """Say in words how the file's identity differs from this one, or return None."""
    if not isinstance(saved.get("identity"), dict):
        raise damaged(path)
    before, now = comparable(saved["identity"]["settings"]), comparable(identity["settings"])
    changes = [
        f"{key} was {before.get(key)} and is now {now.get(key)}"
        for key in sorted({*before, *now})
        if before.get(key) != now.get(key)
    ]
    if changes:
        return f"other settings: {'; '.join(changes)}"
    older = "" if "sketches" in saved["identity"] else _OLDER_FOLDER
    if not same_part("panel", saved["identity"], identity):
        return f"other data: the observations differ{older}"
    if not same_part("model", saved["identity"], identity):
        return f"another model: its transitions or its utility differ{older}"
    return None


def model_digest(model: Model) -> str:
    """Return a hash of what a model computes, so that an edit to a user's own code changes it."""
    facts, tables = _model_content(model)
    return digest(facts, [*tables, *_formulas_elsewhere(model)])


def panel_digest(panel: Panel) -> str:
    """Return a hash of the observations, whatever file and row order they came in."""
    return digest(*_panel_content(panel))


@torch.no_grad()
def _model_content(model: Model) -> tuple[str, list[Tensor]]:
    named = [*model.named_parameters(), *model.named_buffers()]
    # Rounding moves a fit's own tables far, so the laws and the basis stand for them.
    fits = tuple(f"{name}." for name, part in model.named_modules() if isinstance(part, Regression))
    tensors = [t for name, t in named if name != "beta_tensor" and not name.startswith(fits)]
    if (cloud := model.cloud) is not None:
        tensors += [*resolution_tensors(cloud).values(), *continuous_probes(model).values()]
        tensors.append(torch.tensor(cloud.is_automatic))
    if not model.is_linear:
        # A network in training drops out at random, and a batch norm changes itself.
        with seeded_torch(0, model.origin.device):
            tensors += frozen_copy(model).flow(model.origin[None])
    firsts = (v.first for v in filter(is_hidden, model.declaration.states))
    matrices = (*firsts, model.declaration.misreport)
    tensors += [matrix.to_dense() for matrix in matrices if isinstance(matrix, Operator)]
    if model.declaration.laws() or model.outcome_names:
        with seeded_torch(0, model.origin.device):
            tensors += law_values(frozen_copy(model), model.origin[None])
    tensors += shock_values(model)
    if isinstance(model.shocks, Normal):
        tensors.append(torch.tensor([model.shocks.n_points, model.shocks.points == "auto"]))
    facts = (model.known_beta, model.names, model.actions, model.space.signature, model.constraints)
    of_types = model.constraints.of_types
    return repr(facts) + repr(of_types) * bool(of_types), tensors


@torch.no_grad()
def _formulas_elsewhere(model: Model) -> list[Tensor]:
    """Return the values of the user's functions at the model's own θ, and at some arbitrary ones.

    At the first values, which are often 0, an edit to a term may change nothing.
    """
    has_laws = bool(model.declaration.laws() or model.outcome_names)
    if model.is_linear and not has_laws:
        return []
    model, values = frozen_copy(model), list[Tensor]()
    steps = irregular_weights(len(model.names), 0, model.origin)
    others = [model.origin + length * (steps.abs() if length > 0 else steps) for length in _STEPS]
    with seeded_torch(0, model.origin.device):
        for theta in torch.stack([*model.theta, *others]).split(1):
            # A θ at which a function is not defined is passed over by every run alike.
            with suppress(DDCError):
                values += [] if model.is_linear else model.flow(theta)
            with suppress(DDCError, ValueError):
                values += law_values(model, theta) if has_laws else []
                values += mean_wages(model, theta)
    return values


def _as_first_simulated(panel: Panel, model: Model) -> Panel:
    """Leave out the dummy of a simulated category's base, which version 0.2 did not keep."""
    used = model.type_covariates
    bases = {name for category in sources(used) for name in dummies(category, panel.covariates)}
    bases -= {*used}
    if panel.true_types is None or not bases or not any("=" in name for name in used):
        return panel
    return replace(panel, covariates={k: v for k, v in panel.covariates.items() if k not in bases})


def _panel_content(panel: Panel) -> tuple[str, list[Tensor]]:
    columns = [panel.unit, panel.time, panel.state, panel.action]
    columns += [] if panel.offered is None else [panel.offered]
    names = repr((list(panel.exact), list(panel.covariates)))
    columns += [*panel.exact.values(), *panel.covariates.values()]
    # Named only where present, so that a panel without them has the digest that its runs hold.
    optional = {"weight": panel.weight, "frequency": panel.frequency, "cluster": panel.cluster}
    optional |= {"net_only": panel.net_only, "unseen": panel.unseen}
    names += "" if panel.missing in (None, "skip") else str(panel.missing)
    for name, values in panel.outcomes.items():
        # NaN has many bit patterns, and an outcome is never infinite.
        optional[f"outcome {name}"] = values.nan_to_num(torch.inf)
    present = {name: column for name, column in sorted(optional.items()) if column is not None}
    return names + "".join(map(repr, present)), [*columns, *present.values()]


def digest(text: str, tensors: Iterable[Tensor]) -> str:
    """Return a hash of the text and of every bit of the tensors."""
    running = hashlib.sha256(text.encode())
    for tensor in tensors:
        running.update(repr(tuple(tensor.shape)).encode())
        running.update(tensor.detach().cpu().numpy().tobytes())
    return running.hexdigest()[:32]


def sketch(text: str, tensors: list[Tensor]) -> Sketch:
    """Return a hash of all that is exact, and a weighted sum and a norm of each real table."""
    real = [tensor for tensor in tensors if tensor.is_floating_point()]
    exact = [tensor for tensor in tensors if not tensor.is_floating_point()]
    shapes = repr([tuple(tensor.shape) for tensor in real])
    capability = torch.backends.cpu.get_cpu_capability()
    return {
        "exact": digest(text + shapes, exact),
        "sums": [_sum_and_norm(tensor) for tensor in real],
        "machine": [platform.machine(), capability, str(torch.__version__), np.__version__],
    }


def alike(one: Sketch, other: Sketch) -> bool:
    """Return whether rounding explains all that differs between two sketches."""
    if one["exact"] != other["exact"]:
        return False
    like_machine = one["machine"] == other["machine"]
    tolerance = _TOLERANCE_ON_A_LIKE_MACHINE if like_machine else _TOLERANCE_ELSEWHERE
    sums, other_sums = (np.reshape(each["sums"], (-1, 2)) for each in (one, other))
    return bool((np.abs(sums - other_sums) <= tolerance * sums[:, 1:]).all())


def _sum_and_norm(tensor: Tensor) -> list[float]:
    # Large entries enter by their logarithm, so that a penalty of 1e9 does not hide the others.
    values = tensor.detach().cpu().double().flatten().nan_to_num(0.0, 1e30, -1e30).asinh()
    return [float((values * irregular_weights(len(values), 0, values)).sum()), float(values.norm())]
