"""From a composed config to the objects that it names."""

import hashlib
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from os.path import expanduser
from pathlib import Path
from typing import Any

import torch
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from hydra.utils import instantiate
from omegaconf import DictConfig, OmegaConf

from ddc_torch.data.panel import Panel
from ddc_torch.errors import OptionError
from ddc_torch.likelihood.first_state import USUAL
from ddc_torch.models import Model
from ddc_torch.parts.arguments import seeded
from ddc_torch.runs.config.failures import place

_PACKAGE = Path(__file__).resolve().parents[2]
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
"""The wheel's copy of the configs, or the checkout's."""

OPERATIONAL = (
    *("output", "threads", "data.cache", "study.replications"),
    *("trainer.accelerator", "trainer.devices", "trainer.strategy", "trainer.logger"),
)
"""Keys that may differ between a run and its resumption."""

_LONGEST_NAME = 180


def register_resolvers() -> None:
    """The `${ddc.…}` interpolations that the configs use."""
    resolvers: dict[str, Callable[..., Any]] = {
        "ddc.either": lambda given, default: default if given is None else expanduser(str(given)),
        "ddc.job_name": job_name,
        "ddc.in_sweep": _in_sweep,
    }
    for name, resolver in resolvers.items():
        OmegaConf.register_new_resolver(name, resolver, replace=True)


def job_name(overrides: Iterable[str]) -> str:
    """A directory name that depends on a job's settings, and not on its place in the sweep."""
    kept = [item for item in overrides if not _is_operational(item.partition("=")[0].lstrip("+"))]
    full = ",".join(sorted(kept)) or "default"
    name = re.sub(r"[^\w=,.+\-]", "_", full, flags=re.ASCII)[:_LONGEST_NAME]
    return name if name == full else f"{name}-{hashlib.sha256(full.encode()).hexdigest()[:8]}"


def sweep_folder() -> Path | None:
    """The directory of the sweep that this job belongs to, if any."""
    if HydraConfig.initialized() and HydraConfig.get().mode == RunMode.MULTIRUN:
        return Path(HydraConfig.get().sweep.dir)
    return None


def plain(config: DictConfig) -> dict[str, Any]:
    """The resolved config, as dicts and lists."""
    if missing := sorted(OmegaConf.missing_keys(config)):
        wanted = " ".join(f"{key}=..." for key in missing)
        raise OptionError(f"This run needs a value for {' and '.join(missing)}. Add {wanted}")
    return OmegaConf.to_container(config, resolve=True)  # type: ignore[return-value]


def flat(settings: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested settings under dotted keys, without the operational ones."""
    found: dict[str, Any] = {}
    for key, value in settings.items():
        name = f"{prefix}{key}"
        found |= flat(value, f"{name}.") if isinstance(value, dict) else {name: value}
    return {key: value for key, value in found.items() if not _is_operational(key)}


def identifying(config: DictConfig) -> dict[str, str]:
    """What a resumed run must repeat. A file counts by what it holds, so it may move."""
    paths = ("data.path", "data.transitions", "model.path")
    chosen = flat(plain(config)).items()
    return {key: str(value) for key, value in chosen if value is not None and key not in paths}


def factory(config: DictConfig, group: str) -> partial[Any]:
    """A group's `_target_`, with the group's other keys as its arguments."""
    if not isinstance(config.get(group), DictConfig) or "_target_" not in config[group]:
        raise OptionError(f"{group} has no _target_. Choose one with {group}=NAME; see --help.")
    # Hydra resolves a second time, which would take an escaped ${x} for an interpolation.
    keys = plain(config[group])
    literal = {k: v for k, v in keys.items() if "${" in repr(v) and "_target_" not in repr(v)}
    rest = {key: value for key, value in keys.items() if key not in literal}
    made: partial[Any] = instantiate(rest, _partial_=True, _convert_="all")
    made.keywords.update(literal)
    return made


def choices(group: str) -> list[str]:
    """The names of a group's files."""
    return [file.name for file in (CONF / group).glob("*.yaml")]


def load_data(config: DictConfig, seed: int | None = None) -> tuple[Model, Panel]:
    """Call `data._target_` with the model's factory.

    A network's first weights come from `seed`, by default the config's, so that a run can resume.
    """
    rng = seeded(config.get("seed", 0) if seed is None else seed)
    with building("model and data"), torch.random.fork_rng([]):
        torch.default_generator.manual_seed(int(rng.integers(2**62)))
        found = factory(config, "data")(factory(config, "model"))
    if not (isinstance(found, tuple) and len(found) == 2 and isinstance(found[1], Panel)):
        raise OptionError(f"{config.data._target_} must return a model and a Panel.")
    return found


def estimator_options(config: DictConfig) -> dict[str, Any]:
    """The keyword arguments of `ddc.estimate`."""
    options = plain(config.estimator)
    if unknown := sorted(set(options) - ESTIMATOR_KEYS):
        raise OptionError(
            f"There is no setting estimator.{unknown[0]}. Choose from "
            f"{', '.join(sorted(ESTIMATOR_KEYS))}."
        )
    typed = HydraConfig.get().overrides.task if HydraConfig.initialized() else []
    if options.get("initial_state") == USUAL and not any("initial_state=" in t for t in typed):
        options["initial_state"] = USUAL
    with building("init"):
        return options | {"init": factory(config, "init")(), "seed": config.seed}


ESTIMATOR_KEYS = {
    *("equation", "solver", "q", "tol", "max_iter", "steps"),
    *("initial_state", "n_starts", "update", "m_step"),
}


@contextmanager
def building(groups: str) -> Iterator[None]:
    """A call that refuses its arguments is a mistake in the settings."""
    try:
        yield
    except (TypeError, ValueError) as error:
        raise OptionError(
            f"The settings of {groups} do not work: {error} ({place(error)}). Check them with "
            "--cfg job."
        ) from error


def _is_operational(key: str) -> bool:
    return ".".join(key.split(".")[:2]) in OPERATIONAL


def _in_sweep(name: str) -> str | None:
    folder = sweep_folder()
    return None if folder is None else str(folder / name)
