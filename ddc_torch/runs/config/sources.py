"""The targets of the `data` group. Each takes the model's factory, and returns model and panel."""

import inspect
import json
import os
import zipfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import safetensors.torch

from ddc_torch.data import datasets
from ddc_torch.data.files import read_matrix, read_table
from ddc_torch.data.panel import Panel
from ddc_torch.data.reading.columns import find_column, integers, numbers, reject
from ddc_torch.data.simulation.simulate import simulate
from ddc_torch.data.transitions import transition_frequencies
from ddc_torch.equations.solve import ModelSolution, solve
from ddc_torch.errors import FileError, ModelError, OptionError, PanelError
from ddc_torch.models import LinearModel, Model
from ddc_torch.parts.parameters.free import is_estimated
from ddc_torch.results.storage import write_atomically
from ddc_torch.runs.folder.identity import model_digest
from ddc_torch.runs.folder.ownership import locked

Factory = Callable[..., Model]


def simulated(
    factory: Factory,
    n_units: int,
    n_periods: int,
    seed: int = 0,
    cache: str | None = None,
    **options: Any,
) -> tuple[Model, Panel]:
    """Simulate a panel from the θ that the model holds. Further arguments go to `simulate`."""
    model = _built(factory)
    # The config always holds the key first_states, which must not clash with an added start.
    if (start := options.pop("first_states", None)) is not None:
        options["first_states"] = start
    ergodic = options.get("start", start) is None and not model.dynamics.units_end
    # With continuous variables the solution's points depend on the paths that are drawn.
    solution = model if cache is None or model.cloud else _cached_solution(model, cache, ergodic)
    return model, simulate(solution, n_units, n_periods, seed, **options)


def table(
    factory: Factory,
    path: str,
    unit: str,
    time: str,
    state: Any,
    action: Any,
    covariates: Sequence[str] = (),
    snap: Sequence[str] = (),
    choice_set: dict[str, Any] | None = None,
    jumps: Sequence[str] | bool | None = None,
    *,
    weight: str | None = None,
    frequency: str | None = None,
    cluster: str | None = None,
    missing: str | None = None,
    **reading: Any,
) -> tuple[Model, Panel]:
    """Read a panel from a user's file. Further arguments go to `read_table`."""
    model, columns = _built(factory), {"unit": unit, "time": time, "state": state, "action": action}
    if model.firms is not None:
        raise OptionError(
            "This model has anonymous firms. Use data=firm_counts for one row for each market and "
            "period, or data=firm_rows for one row for each firm and period."
        )
    options: Any = {"covariates": covariates, "model": model, "snap": snap}
    options |= {"choice_set": choice_set, "jumps": jumps or False, "missing": missing}
    options |= {"weight": weight, "frequency": frequency, "cluster": cluster}
    return model, Panel.from_file(path, **columns, **options, **reading)


def firm_counts(factory: Factory, path: str, **options: Any) -> tuple[Model, Panel]:
    """Read a file of counts. The arguments are those of `Panel.from_counts` and `read_table`."""
    model, roles = _built(factory), _taken_by(Panel.from_counts, options)
    return model, Panel.from_counts(read_table(path, **options), model=model, **roles)


def firm_rows(factory: Factory, path: str, **options: Any) -> tuple[Model, Panel]:
    """Read a file of firms. The arguments are those of `Panel.from_firms` and `read_table`."""
    model, roles = _built(factory), _taken_by(Panel.from_firms, options)
    return model, Panel.from_firms(read_table(path, **options), model=model, **roles)


def cinemas(factory: Factory, path: str | None, **options: Any) -> tuple[Model, Panel]:
    """Read the towns' counts, and let their size move by its frequencies unless it is given."""
    roles: Any = {"unit": "market", "time": "year"}
    roles |= {key: options.pop(key, None) for key in ("weight", "frequency")}
    cluster = options.pop("cluster", None)
    frame = file_or_public(path, datasets.cinemas, **options)
    moves = None
    if getattr(factory, "keywords", {}).get("size_transition") is None:
        moves = transition_frequencies(frame, **roles, state="size", values=datasets.CINEMA_SIZES)
    model = _built(factory, size_transition=moves)
    return model, Panel.from_counts(frame, **roles, cluster=cluster, firms="firms", model=model)


def bus_engine(
    factory: Factory,
    path: str | None,
    groups: Sequence[int] | int,
    *,
    weight: str | None = None,
    frequency: str | None = None,
    cluster: str | None = None,
    **reading: Any,
) -> tuple[Model, Panel]:
    """Read the in-sample rows of some bus groups, and estimate their increments unless free."""
    frame = file_or_public(path, datasets.bus_engine, **reading)
    wanted = list(groups) if isinstance(groups, list | tuple) else [groups]
    group = integers(find_column(frame, "group"))
    present = np.unique(group).tolist()
    if not wanted or any(number not in present for number in wanted):
        raise PanelError(
            f"data.groups is {wanted}, but {path or 'the public data set'} has groups {present}. "
            "List some."
        )
    frame = frame[np.isin(group, wanted) & (integers(find_column(frame, "in_sample")) == 1)]
    roles: Any = {"unit": "bus_id", "time": "period", "state": "state", "action": "replace"}
    panel = Panel.from_frame(frame, **roles, weight=weight, frequency=frequency, cluster=cluster)
    column = find_column(frame, "increment")
    rises = integers(column)
    reject(column, rises < 0, "but mileage cannot fall", "Correct it, or set in_sample to 0.")
    factors = [numbers(find_column(frame, n)) for n in (weight, frequency) if n is not None]
    counts = np.bincount(rises, np.prod(factors, 0) if factors else None)
    if is_estimated(getattr(factory, "keywords", {}).get("increments")):
        return _built(factory), panel
    return _built(factory, increments=counts / counts.sum()), panel


def club_stores(
    factory: Factory, path: str | None, transitions: str | None, **options: Any
) -> tuple[Model, Panel]:
    """Read the counties' file, and the counts of transitions between market sizes."""
    if path is not None and transitions is None:
        raise OptionError(
            "This run needs a value for data.transitions, as it has one for data.path. Add "
            "data.transitions=..., or leave both out for the public data."
        )
    counts = datasets.club_store_transitions() if transitions is None else read_matrix(transitions)
    model = _built(factory, size_transition=counts)
    firms = range(1, model.n_players + 1)
    state = {"size": "pop", "lag": [f"lactive{firm}" for firm in firms]}
    actions = [f"active{firm}" for firm in firms]
    if path is not None:
        return table(lambda: model, path, "market", "year", state, actions, **options)
    roles: Any = {"unit": "market", "time": "year", "state": state, "action": actions}
    roles |= {key: options.pop(key, None) for key in ("weight", "frequency", "cluster")}
    frame = file_or_public(None, datasets.club_stores, **options)
    return model, Panel.from_frame(frame, **roles, model=model)


def file_or_public(
    path: str | None, public: Callable[[], pd.DataFrame], **reading: Any
) -> pd.DataFrame:
    """Read the user's file. Without one, load the public data set and say so."""
    if path is not None:
        return read_table(path, **reading)
    if idle := [key for key, value in reading.items() if value is not None]:
        raise OptionError(f"data.{idle[0]} is for a file. Add data.path=..., or leave it out.")
    name = f"ddc.datasets.{public.__name__}()"
    print(f"No data.path is given, so the data are the public ones of {name}.", flush=True)
    return public()


def linear_model(path: str, **options: Any) -> LinearModel:
    """Build a `LinearModel` from a JSON or NPZ file. Arguments given here take precedence."""
    path = os.path.expanduser(path)
    try:
        if zipfile.is_zipfile(path):
            with np.load(path, allow_pickle=False) as file:
                stored = {key: file[key] if file[key].ndim else file[key].item() for key in file}
        else:
            stored = dict(json.loads(Path(path).read_bytes()))
    except (OSError, ValueError, TypeError, zipfile.BadZipFile) as error:
        raise FileError(f"Cannot read {path}: {error}. Give a JSON or NPZ file.") from error
    known = ("features", "transitions", "beta", "names", "actions", "available", "theta", "pi")
    arguments = {key: stored[key] for key in known if key in stored}
    arguments |= {key: value for key, value in options.items() if value is not None}
    if missing := [key for key in known[:3] if key not in arguments]:
        raise FileError(f"{path} holds no {missing[0]!r}. It needs features, transitions and beta.")
    return LinearModel(**arguments)


def _built(factory: Factory, **from_data: Any) -> Model:
    # What the user set under `model` is not replaced by what the data suggest.
    preset = getattr(factory, "keywords", {})
    model = factory(**{key: value for key, value in from_data.items() if preset.get(key) is None})
    if not isinstance(model, Model):
        raise ModelError(f"model._target_ returned a {type(model).__name__}. Return a ddc.Model.")
    return model


def _taken_by(reader: Callable[..., Panel], options: dict[str, Any]) -> dict[str, Any]:
    """Remove the reader's own arguments from `options`, and return them."""
    names = inspect.signature(reader).parameters.keys() - {"frame", "model"}
    return {name: options.pop(name) for name in names & options.keys()}


def _cached_solution(model: Model, cache: str, ergodic: bool) -> ModelSolution:
    """Solve the model once for a sweep. The other jobs wait, and read that solution."""
    folder = Path(cache).expanduser()
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / f"{model_digest(model)}{'' if ergodic else '-values'}.safetensors"
    with locked(path.with_suffix(".lock"), wait=True):
        try:
            stored = safetensors.torch.load(path.read_bytes())
        except (FileNotFoundError, safetensors.SafetensorError):
            solved = solve(model)
            stored = {"values": solved.grid_values.contiguous()}
            stored["residual"] = solved.grid_values.new_tensor(solved.residual)
            stored |= {"ergodic": solved.ergodic} if ergodic else {}
            write_atomically(path, safetensors.torch.save(stored))
    solution = ModelSolution(model, stored["values"], float(stored["residual"]))
    if ergodic:
        vars(solution)["ergodic"] = stored["ergodic"]
    return solution
