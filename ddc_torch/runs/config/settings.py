"""How a composed config becomes a model, a panel, the options of `estimate` and a device."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from hydra.core.hydra_config import HydraConfig
from hydra.utils import instantiate
from omegaconf import DictConfig, OmegaConf

from ddc_torch.data.panel import Panel
from ddc_torch.errors import DDCError, DDCWarning, OptionError, warn
from ddc_torch.likelihood.terms.first_state import DEFAULT_INITIAL_STATE
from ddc_torch.models import Model
from ddc_torch.parts.argument_checks import seeded
from ddc_torch.runs.config.failures import place
from ddc_torch.runs.config.keys import CONF as CONF
from ddc_torch.runs.config.keys import ESTIMATOR_KEYS as ESTIMATOR_KEYS
from ddc_torch.runs.config.keys import OPERATIONAL as OPERATIONAL
from ddc_torch.runs.config.keys import flat as flat
from ddc_torch.runs.config.keys import job_name as job_name
from ddc_torch.runs.config.keys import plain as plain
from ddc_torch.runs.config.keys import register_resolvers as register_resolvers
from ddc_torch.runs.config.keys import sweep_folder as sweep_folder
from ddc_torch.support.device_transfers import require_float64_on
from ddc_torch.support.old_paths import present_name
from ddc_torch.support.workers import device_in_turn

ONE_DEVICE = (
    "Only trainer=gradient shares one estimate among devices. Leave out trainer.devices and "
    "trainer.strategy. To use several GPUs, run a sweep: its workers take them in turn."
)


def identifying(config: DictConfig, *free: str) -> dict[str, str]:
    """Return the settings that a resumed run must repeat, which are all but the `free` ones."""
    # Files count by content, not by path.
    free += ("data.path", "data.transitions", "model.path")
    chosen = flat(plain(config)).items()
    return {key: str(value) for key, value in chosen if value is not None and key not in free}


def factory(config: DictConfig, group: str) -> partial[Any]:
    """Bind a group's `_target_` to the group's other keys as its arguments."""
    if not isinstance(config.get(group), DictConfig) or "_target_" not in config[group]:
        raise OptionError(f"{group} has no _target_. Choose one with {group}=NAME; see --help.")
    # Hydra resolves a second time, which would take an escaped ${x} for an interpolation.
    keys = plain(config[group])
    literal = {k: v for k, v in keys.items() if "${" in repr(v) and "_target_" not in repr(v)}
    rest = {key: value for key, value in keys.items() if key not in literal}
    bound: partial[Any] = instantiate(rest, _partial_=True, _convert_="all")
    bound.keywords.update(literal)
    return bound


def load_data(config: DictConfig, seed: int | None = None) -> tuple[Model, Panel]:
    """Call `data._target_` with the model's factory.

    A network's first weights come from `seed`, by default the config's, so that a run can resume.
    """
    rng = seeded(config.get("seed", 0) if seed is None else seed)
    with building("model and data"), torch.random.fork_rng([]):
        torch.default_generator.manual_seed(int(rng.integers(2**62)))
        loaded = factory(config, "data")(factory(config, "model"))
    if not (isinstance(loaded, tuple) and len(loaded) == 2 and isinstance(loaded[1], Panel)):
        raise OptionError(f"{config.data._target_} must return a model and a Panel.")
    if isinstance(loaded[0], Model) and "estimator" in config:
        _warn_unless_likelihood(plain(config.estimator), loaded[0])
    return loaded


def estimator_options(config: DictConfig) -> dict[str, Any]:
    """Return the keyword arguments of `ddc.estimate`."""
    options = plain(config.estimator)
    if unknown := sorted(set(options) - ESTIMATOR_KEYS):
        raise OptionError(
            f"There is no setting estimator.{unknown[0]}. Choose from "
            f"{', '.join(sorted(ESTIMATOR_KEYS))}."
        )
    typed = HydraConfig.get().overrides.task if HydraConfig.initialized() else []
    is_typed = any("initial_state=" in override for override in typed)
    if options.get("initial_state") == DEFAULT_INITIAL_STATE and not is_typed:
        # The two are equal as text, but only this object gives way where the model needs another.
        options["initial_state"] = DEFAULT_INITIAL_STATE
    with building("init"):
        return options | {"init": factory(config, "init")(), "seed": config.seed}


def job_device(accelerator: Any, devices: Any = None) -> torch.device:
    """Choose a job's device. Unless `devices` names it, a sweep's workers take them in turn."""
    synonyms = {"gpu": "cuda", "auto": "cuda" if torch.cuda.is_available() else "cpu"}
    device_type = synonyms.get(str(accelerator), str(accelerator))
    if device_type == "mps":
        require_float64_on(torch.device(device_type))
    backend = getattr(torch, device_type, None)
    if device_type != "cpu" and not getattr(backend, "is_available", bool)():
        raise OptionError(
            f"trainer.accelerator is {accelerator!r}, which this machine does not have. Use cpu, "
            "cuda or auto."
        )
    if device_type != "cpu" and isinstance(devices, list) and len(devices) == 1:
        return torch.device(device_type, devices[0])
    if devices not in (None, 1):
        raise OptionError(ONE_DEVICE)
    job = OmegaConf.select(HydraConfig.get(), "job.num") if HydraConfig.initialized() else 0  # type: ignore[arg-type]
    return device_in_turn(torch.device(device_type), job or 0)


def plain_device(config: DictConfig) -> torch.device:
    """Choose the device for a study that estimates without Lightning."""
    trainer = plain(config.trainer)
    is_em = present_name(trainer.pop("_target_")) == "ddc_torch.runs.trainers.em.train"
    place = trainer.pop("accelerator", "cpu"), trainer.pop("devices", None)
    if not is_em or any(value is not None for value in trainer.values()):
        raise OptionError(
            "This study runs trainer=em without Lightning. Drop the trainer settings, but for "
            "trainer.accelerator."
        )
    return job_device(*place)


@contextmanager
def building(groups: str) -> Iterator[None]:
    """Report a call that refuses its arguments as a mistake in the settings of these groups."""
    try:
        yield
    except (TypeError, ValueError) as error:
        cause = str(error) if isinstance(error, DDCError) else f"{error} ({place(error)})."
        raise OptionError(
            f"The settings of {groups} do not work: {cause} Check them with --cfg job."
        ) from error


def _warn_unless_likelihood(options: Mapping[str, Any], model: Model) -> None:
    """Say so where the settings of `estimator=nfxp` do not maximise the likelihood."""
    chosen = tuple(options.get(key) for key in ("equation", "solver", "q", "steps"))
    if chosen not in [("bellman", "newton", q, None) for q in (math.inf, "inf")]:
        return
    first, default = options.get("initial_state"), DEFAULT_INITIAL_STATE
    if model.is_game:
        warn(
            "In a game estimator=nfxp holds the rivals' choice probabilities fixed, so it gives "
            "the NPL estimate. For maximum likelihood use estimator=epl_gmres.",
            DDCWarning,
        )
    elif model.is_mixture and first == model.first_state(default) == default:
        warn(
            "With types or hidden states, estimator=nfxp holds the first state's density fixed, "
            "as EM-NPL does. For maximum likelihood add estimator.initial_state=stationary_ml.",
            DDCWarning,
        )
