"""A config's keys, the names that follow from them, and the check for keys that nothing reads.

None of it needs torch.
"""

import hashlib
import re
from collections.abc import Callable, Iterable
from difflib import SequenceMatcher
from os.path import expanduser, isdir
from pathlib import Path
from typing import Any, cast

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from ddc_torch.errors import DDCWarning, OptionError, warn
from ddc_torch.support.old_paths import present_name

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
_GROUPS = ("model", "data", "init", "estimator", "trainer")
"""Each passes its keys to a function, which refuses those that it does not know."""
_SINGLE: dict[str, Any] = {"seed": 0, "threads": 1, "output": "", "standard_errors": "", "task": ""}
_BLOCKS: dict[str, Any] = {"replications": 1, "block": 0, "block_size": 1}
_STUDIES = {
    "monte_carlo": _BLOCKS,
    "starts": _BLOCKS,
    "bootstrap": _BLOCKS | {"transitions": None},
    "likelihood_ratio": _BLOCKS | {"fewer_types": 1},
    "counterfactual": dict.fromkeys(
        (
            *("run", "theta", "add", "utility", "available", "states", "arguments", "beta"),
            *("first", "last", "start", "n_periods", "measures", "money"),
        )
    ),
}
_SECTIONS = dict.fromkeys(_STUDIES, "study") | {"demand": "demand"}
"""The module of a task, and the section that only it reads."""


def register_resolvers() -> None:
    """Register the `${ddc.…}` interpolations that the configs use."""
    resolvers: dict[str, Callable[..., Any]] = {
        "ddc.either": lambda path, default: default if path is None else expanduser(str(path)),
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


def dotted(settings: dict[Any, Any], prefix: str = "") -> dict[str, Any]:
    """Put nested settings under dotted keys."""
    leaves: dict[str, Any] = {}
    for key, value in settings.items():
        name = f"{prefix}{key}"
        leaves |= dotted(value, f"{name}.") if isinstance(value, dict) else {name: value}
    return leaves


def flat(settings: dict[str, Any]) -> dict[str, Any]:
    """Put nested settings under dotted keys, and leave out the operational ones."""
    return {key: value for key, value in dotted(settings).items() if not _is_operational(key)}


def _identifying(overrides: Iterable[str]) -> list[str]:
    rest = [item for item in overrides if not _is_operational(item.partition("=")[0].lstrip("+"))]
    return sorted(rest) or ["default"]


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


def check_keys(config: DictConfig) -> None:
    """Refuse or warn of unread keys. A user's task may read any, and an interpolation reads one."""
    package, _, module = present_name(config.task).rpartition(".")[0].rpartition(".")
    if package != "ddc_torch.runs.tasks":
        return
    chosen, section, hydra = plain(config), _SECTIONS.get(module, ""), HydraConfig.get()
    unread = {k: v for k, v in chosen.items() if k not in (*_GROUPS, *_SINGLE, section)}
    known: dict[str, Any] = _SINGLE | {
        name: {} for name in (*_GROUPS, "experiment", "shocks", *_SECTIONS.values(), "hydra")
    }
    for group in [name for name in (*_GROUPS, section) if isinstance(chosen.get(name), dict)]:
        read = _STUDIES[module] if group == "study" else chosen[group]
        known |= {f"{group}.{key}": value for key, value in read.items()}
        unread |= {f"{group}.{key}": v for key, v in chosen[group].items() if key not in read}
    known |= {f"estimator.{key}": None for key in ESTIMATOR_KEYS}
    text = repr([OmegaConf.to_container(part) for part in (config, hydra)])
    for key, value in unread.items():
        if re.search(rf"\$\{{\.*{re.escape(key)}\b", text):
            continue
        if meant := _meant(str(key), value, known):
            remedy = f"Did you mean {meant}?" if meant != key else "This task does not use it."
            raise OptionError(
                f"Nothing reads the setting {key}. {remedy} To label a run, use another name, "
                "such as +label=…"
            )
        if not OmegaConf.select(cast(DictConfig, hydra), "job.num"):
            warn(f"Nothing reads the setting {key}. It only labels the run.", DDCWarning)


def _meant(key: str, value: Any, known: dict[str, Any]) -> str | None:
    """Return the nearest key that could take this value."""

    def likeness(name: str) -> float:
        ratio = SequenceMatcher(None, key.lower().split(".")[-1], name.split(".")[-1]).ratio()
        # Short of its group, a key must be all but the same, or every label would be near one.
        return ratio if ratio >= (0.75 if ("." in key) == ("." in name) else 0.85) else 0.0

    fitting = [name for name in known if likeness(name) and _could_be(name, known[name], value)]
    group = key.partition(".")[0]
    return max(fitting, key=lambda name: (likeness(name), name.startswith(group)), default=None)


def _could_be(name: str, usual: Any, value: Any) -> bool:
    if usual == {}:
        choices = [file.name for file in (CONF / name).glob("*.yaml")]
        return isinstance(value, dict) or f"{value}.yaml" in choices
    is_number = [isinstance(each, int | float) for each in (usual, value)]
    return usual is None or is_number[0] == is_number[1]
