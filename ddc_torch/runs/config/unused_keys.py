"""Config keys that nothing reads: an error if they look like a typo, and otherwise a warning."""

import re
from difflib import SequenceMatcher
from typing import Any, cast

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from ddc_torch.errors import DDCWarning, OptionError, warn
from ddc_torch.runs.config import keys
from ddc_torch.support.old_paths import present_name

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


def check_keys(config: DictConfig) -> None:
    """Refuse or warn of unread keys. A user's task may read any, and an interpolation reads one."""
    package, _, module = present_name(config.task).rpartition(".")[0].rpartition(".")
    if package != "ddc_torch.runs.tasks":
        return
    chosen, section, hydra = keys.plain(config), _SECTIONS.get(module, ""), HydraConfig.get()
    unread = {k: v for k, v in chosen.items() if k not in (*_GROUPS, *_SINGLE, section)}
    known: dict[str, Any] = _SINGLE | {
        name: {} for name in (*_GROUPS, "experiment", *_SECTIONS.values(), "hydra")
    }
    for group in [name for name in (*_GROUPS, section) if isinstance(chosen.get(name), dict)]:
        read = _STUDIES[module] if group == "study" else chosen[group]
        known |= {f"{group}.{key}": value for key, value in read.items()}
        unread |= {f"{group}.{key}": v for key, v in chosen[group].items() if key not in read}
    known |= {f"estimator.{key}": None for key in keys.ESTIMATOR_KEYS}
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
        return isinstance(value, dict) or f"{value}.yaml" in keys.choices(name)
    is_number = [isinstance(each, int | float) for each in (usual, value)]
    return usual is None or is_number[0] == is_number[1]
