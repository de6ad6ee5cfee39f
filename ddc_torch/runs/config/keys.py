"""A config's keys, and the names that follow from them. None of it needs torch."""

import hashlib
import re
from collections.abc import Callable, Iterable
from os.path import expanduser, isdir
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from ddc_torch.errors import OptionError

_PACKAGE = Path(__file__).resolve().parents[2]
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
"""The wheel's copy of the configs, or the checkout's."""

OPERATIONAL = (
    *("output", "threads", "data.cache", "study.replications"),
    *("trainer.accelerator", "trainer.devices", "trainer.strategy", "trainer.logger"),
)
"""Keys that may differ between a run and its resumption."""

ESTIMATOR_KEYS = {
    *("equation", "solver", "q", "tol", "max_iter", "steps"),
    *("initial_state", "n_starts", "update", "m_step"),
}

_LONGEST_NAME = 110
_LONGEST_RELEASED_NAME = 180
_OFTEN_SWEPT = re.compile(r"estimator.*|.*=([-+]?[\d.]+(e-?\d+)?|inf|true|false)")
"""These stay in a long name, so that they tell the jobs apart."""


def register_resolvers() -> None:
    """Register the `${ddc.…}` interpolations that the configs use."""
    resolvers: dict[str, Callable[..., Any]] = {
        "ddc.either": lambda given, default: default if given is None else expanduser(str(given)),
        "ddc.job_name": _job_folder,
        "ddc.in_sweep": _in_sweep,
    }
    for name, resolver in resolvers.items():
        OmegaConf.register_new_resolver(name, resolver, replace=True)


def job_name(overrides: Iterable[str]) -> str:
    """Return a directory's name that depends on a job's settings, not on its place in the sweep.

    Where they are too many for a path on Windows, the longest give way to a hash of them all.
    """
    settings = _identifying(overrides)
    shown = settings.copy()
    while len(shown) > 1 and len(",".join(shown)) > _LONGEST_NAME:
        shown.remove(max(shown, key=lambda item: (not _OFTEN_SWEPT.fullmatch(item), len(item))))
    return _safe_name(",".join(shown)[:_LONGEST_NAME], settings)


def sweep_folder() -> Path | None:
    """Return the directory of the sweep that this job belongs to, if any."""
    if HydraConfig.initialized() and HydraConfig.get().mode == RunMode.MULTIRUN:
        return Path(HydraConfig.get().sweep.dir)
    return None


def plain(config: DictConfig) -> dict[str, Any]:
    """Return the resolved config, as dicts and lists."""
    if missing := sorted(OmegaConf.missing_keys(config)):
        wanted = " ".join(f"{key}=..." for key in missing)
        raise OptionError(f"This run needs a value for {' and '.join(missing)}. Add {wanted}")
    return OmegaConf.to_container(config, resolve=True)  # type: ignore[return-value]


def flat(settings: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Put nested settings under dotted keys, and leave out the operational ones."""
    dotted: dict[str, Any] = {}
    for key, value in settings.items():
        name = f"{prefix}{key}"
        dotted |= flat(value, f"{name}.") if isinstance(value, dict) else {name: value}
    return {key: value for key, value in dotted.items() if not _is_operational(key)}


def choices(group: str) -> list[str]:
    """Return the names of a group's files."""
    return [file.name for file in (CONF / group).glob("*.yaml")]


def _identifying(overrides: Iterable[str]) -> list[str]:
    kept = [item for item in overrides if not _is_operational(item.partition("=")[0].lstrip("+"))]
    return sorted(kept) or ["default"]


def _safe_name(shown: str, settings: list[str]) -> str:
    name, full = re.sub(r"[^\w=,.+\-]", "_", shown, flags=re.ASCII), ",".join(settings)
    return name if name == full else f"{name}-{hashlib.sha256(full.encode()).hexdigest()[:8]}"


def _job_folder(overrides: Iterable[str], *, _parent_: DictConfig) -> str:
    """Name a job's folder, or keep an earlier release's longer name. `_parent_` is hydra.sweep."""
    settings = _identifying(overrides)
    released = _safe_name(",".join(settings)[:_LONGEST_RELEASED_NAME], settings)
    began = "dir" in _parent_ and isdir(Path(str(_parent_.dir), released))
    return released if began else job_name(settings)


def _is_operational(key: str) -> bool:
    return ".".join(key.split(".")[:2]) in OPERATIONAL


def _in_sweep(name: str) -> str | None:
    folder = sweep_folder()
    return None if folder is None else str(folder / name)
