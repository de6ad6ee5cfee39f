"""The command's Lightning `Trainer`: the user's settings, checked, and fitting with them."""

import copy
import inspect
import logging
import signal
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.callbacks import Checkpoint, ModelSummary, ProgressBar
from lightning.pytorch.loggers import Logger
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import DDPStrategy, SingleDeviceStrategy
from lightning.pytorch.utilities import rank_zero_only
from lightning.pytorch.utilities.exceptions import MisconfigurationException, SIGTERMException

from ddc_torch.errors import OptionError
from ddc_torch.runs import signals
from ddc_torch.runs.config.settings import job_device
from ddc_torch.runs.trainers import processes
from ddc_torch.support.device_transfers import require_float64_on

_ALWAYS = ("accelerator", "devices", "strategy", "callbacks", "logger")
_SHOWN_BY = {
    "enable_checkpointing": Checkpoint,
    "enable_progress_bar": ProgressBar,
    "enable_model_summary": ModelSummary,
}


def lightning_settings(arguments: dict[str, Any], train: Callable[..., Any]) -> dict[str, Any]:
    """Take from a trainer's `arguments` those that are for Lightning."""
    of_train, known = (inspect.signature(each).parameters for each in (train, lightning.Trainer))
    takes_all = any(p.kind is p.VAR_KEYWORD for p in of_train.values())
    keys = [
        k for k in arguments if k in known and k not in of_train and (k in _ALWAYS or not takes_all)
    ]
    taken = {key: arguments.pop(key) for key in keys}
    return {key: value for key, value in taken.items() if value is not None}


class Launch:
    """A checked way to fit modules. `settings` are arguments of `lightning.Trainer`."""

    def __init__(self, folder: Path, accelerator: Any, settings: Mapping[str, Any]) -> None:
        # Lightning takes the tasks of an `srun` for one run, of which only the first may log.
        rank_zero_only.rank = 0  # type: ignore[attr-defined]
        self.callbacks = _listed(settings.get("callbacks"), lightning.Callback, "callbacks")
        self.loggers: list[Logger] = _listed(settings.get("logger"), Logger, "logger")
        self._base = {"default_root_dir": folder, "accelerator": accelerator, "devices": 1}
        if settings.get("devices") is None and isinstance(accelerator, str):
            device = job_device(accelerator)
            self._base["accelerator"] = device.type
            self._base["devices"] = 1 if device.type == "cpu" else [device.index]
        self._settings: dict[str, Any] = {
            key: any(isinstance(each, callback_class) for each in self.callbacks)
            for key, callback_class in _SHOWN_BY.items()
        }
        self._settings |= {"max_epochs": -1, "num_sanity_val_steps": 0, "log_every_n_steps": 1}
        self._settings |= {k: v for k, v in settings.items() if k not in ("callbacks", "logger")}
        if str(self._settings.get("strategy")).startswith(("ddp_spawn", "ddp_fork", "ddp_note")):
            # They differ only in how processes are started, which is done here.
            self._settings["strategy"] = "ddp"
        with _quiet():
            trainer = _built(self._arguments([]) | {"callbacks": []})
        self.device: torch.device = trainer.strategy.root_device
        self.shared_by: list[torch.device] = getattr(trainer.strategy, "parallel_devices", [])
        """The devices of DDP, if that is the strategy."""
        _require_supported(trainer)

    def fit(
        self, module: lightning.LightningModule, data: Any, loggers: list[Logger], **needed: Any
    ) -> None:
        """Train with the user's settings, in as many processes as they say."""
        arguments = self._arguments(loggers) | needed
        if not self.shared_by:
            _fit(arguments, module, data)
        else:
            processes.in_each(self.shared_by, _fit, arguments, module, data)
        # Lightning leaves a module on the CPU.
        module.to(self.device)

    def fit_plainly(self, module: lightning.LightningModule, batches: Any) -> None:
        """Train one epoch in this process, for work that the user's settings are not meant for."""
        place = {"strategy": SingleDeviceStrategy(self.device), "devices": 1}
        _fit(self._base | place | {"max_epochs": 1, "barebones": True}, module, batches)
        module.to(self.device)

    def _arguments(self, loggers: list[Logger]) -> dict[str, Any]:
        return self._base | self._settings | {"logger": loggers, "callbacks": self.callbacks}


class _KeepSignals(lightning.Callback):
    def on_train_start(self, *_: Any) -> None:
        signals.reinstall()


def _fit(arguments: dict[str, Any], module: Any, data: Any, cluster: Any = None) -> None:
    interrupt = signal.getsignal(signal.SIGINT)
    arguments = arguments | {"callbacks": [_KeepSignals(), *arguments.get("callbacks", ())]}
    try:
        with _quiet():
            _built(arguments, cluster).fit(module, data)
    except MisconfigurationException as error:
        raise OptionError(f"Lightning refuses the settings of trainer: {error}") from error
    except (SystemExit, SIGTERMException):
        # Lightning turns Ctrl-C and SIGTERM into an exit, the latter with a status of 0.
        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, interrupt)
        raise KeyboardInterrupt from None


def _built(arguments: dict[str, Any], cluster: Any = None) -> lightning.Trainer:
    extra = arguments.get("plugins") or []
    # Under SLURM a job is still one run, and its launcher handles requeueing.
    plugins = [cluster or LightningEnvironment(), *(extra if isinstance(extra, list) else [extra])]
    # A Trainer leaves its devices and its cluster in a strategy, and refuses one that has them.
    strategy = copy.deepcopy(arguments.get("strategy", "auto"))
    arguments = arguments | {"plugins": plugins, "strategy": strategy}
    try:
        return lightning.Trainer(**arguments)
    except (MisconfigurationException, ValueError, TypeError) as error:
        raise OptionError(
            f"Lightning refuses the settings of trainer, with trainer.accelerator="
            f"{arguments['accelerator']}: {error}"
        ) from error


def _require_supported(trainer: lightning.Trainer) -> None:
    require_float64_on(trainer.strategy.root_device)
    if trainer.num_nodes > 1 or not isinstance(
        trainer.strategy, DDPStrategy | SingleDeviceStrategy
    ):
        raise OptionError(
            "The command trains on one machine, with trainer.strategy=auto or ddp. For anything "
            "else, give a LikelihoodModule to a Trainer of your own."
        )


def _listed(value: Any, base: type, key: str) -> list[Any]:
    """Return as a list one object, a list of them, or a mapping from names to them."""
    value = list(value.values()) if isinstance(value, dict) else value
    items = value if isinstance(value, list) else [] if isinstance(value, bool | None) else [value]
    if wrong := [each for each in items if not isinstance(each, base | None)]:
        raise OptionError(
            f"trainer.{key} holds {wrong[0]!r}, which is no Lightning {base.__name__}. Write each "
            "as {_target_: module.Class, argument: value}."
        )
    return [each for each in items if each is not None]


@contextmanager
def _quiet() -> Iterator[None]:
    """Silence Lightning, whose advice is about neural networks."""
    names = ("lightning.pytorch", "lightning.fabric", "lightning_utilities")
    levels = {log: log.level for log in map(logging.getLogger, names)}
    try:
        for log in levels:
            log.setLevel(logging.ERROR)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module=r"lightning\.")
            yield
    finally:
        for log, level in levels.items():
            log.setLevel(level)
