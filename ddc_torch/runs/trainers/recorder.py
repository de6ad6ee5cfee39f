"""What a trainer leaves behind while it runs: TensorBoard events and checkpoints."""

import logging
import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.utilities.exceptions import MisconfigurationException, SIGTERMException
from torch import Tensor, nn
from torch.optim import Optimizer

from ddc_torch.errors import OptionError
from ddc_torch.estimation.progress import Progress
from ddc_torch.estimation.run import MEASURES
from ddc_torch.estimation.starts import NeuralSieve
from ddc_torch.runs.folder import files
from ddc_torch.runs.folder.identity import require_same

_WORK_PER_WRITE = 20
"""A checkpoint is written once the work since the last has taken this many times as long."""


class Recorder:
    """Runs Lightning modules quietly, and records their rows in `folder`."""

    def __init__(self, folder: Path, identity: dict[str, Any], accelerator: str) -> None:
        self.folder, self.identity, self._accelerator = folder, identity, accelerator
        with _quiet():
            self.device: torch.device = self._trainer().strategy.root_device
        if self.device.type == "mps":
            raise OptionError("Apple's MPS has no float64. Use trainer.accelerator=cpu.")
        saved = files.load_checkpoint(folder, self.device)
        if saved is not None:
            require_same(folder / files.CHECKPOINT, saved, identity)
        self.state: dict[str, Any] | None = None if saved is None else saved["state"]
        """What to resume from."""
        self.steps: int = 0 if saved is None else saved["steps"]
        self.seconds: float = 0.0 if saved is None else saved["seconds"]
        """Spent on estimation, without logging and checkpoints."""
        self._first_step, self._next_write, self._progress = self.steps, 0.0, Progress()
        self._sieves = 0

    @cached_property
    def logger(self) -> TensorBoardLogger:
        """On resuming, it withdraws the steps that were logged after the checkpoint."""
        purge = self._first_step + 1 if self._first_step else None
        return TensorBoardLogger(self.folder, "", "", default_hp_metric=False, purge_step=purge)

    @contextmanager
    def timed(self) -> Iterator[None]:
        """Count the enclosed work as estimation."""
        started = time.perf_counter()
        yield
        self.seconds += time.perf_counter() - started

    def fit(self, module: lightning.LightningModule, batches: Iterable[Any]) -> None:
        """Train until the batches end or the module sets `trainer.should_stop`."""
        interrupt = signal.getsignal(signal.SIGINT)
        try:
            with _quiet():
                self._trainer().fit(module, batches)
            # Lightning leaves a module on the CPU.
            module.to(self.device)
        except (SystemExit, SIGTERMException):
            # Lightning turns Ctrl-C and SIGTERM into an exit, the latter with a status of 0.
            if threading.current_thread() is threading.main_thread():
                signal.signal(signal.SIGINT, interrupt)
            raise KeyboardInterrupt from None

    def adopt(self, start: Any) -> None:
        """Have a neural sieve train under Lightning, also one that another start builds on."""
        while start is not None:
            if isinstance(start, NeuralSieve) and start.trainer is None:
                start.trainer = self._train_sieve
            start = getattr(start, "start", None)

    def record(
        self, row: dict[str, float], state: Callable[[], dict[str, Any]], last: bool
    ) -> None:
        """Log one outer step or epoch, and write a checkpoint if one is due."""
        self.steps += 1
        self.logger.log_metrics({_tag(key): value for key, value in row.items()}, self.steps)
        self._progress({"start": 1.0} | row)
        started = time.perf_counter()
        if last or started >= self._next_write:
            self.logger.experiment.flush()
            progress = {"steps": self.steps, "seconds": self.seconds, "state": state()}
            files.save_checkpoint(self.folder, {"identity": self.identity} | progress)
            now = time.perf_counter()
            self._next_write = now + _WORK_PER_WRITE * (now - started)

    def describe(self, settings: Mapping[str, Any], outcome: dict[str, float]) -> None:
        """Fill in TensorBoard's table of hyperparameters."""
        # A column has one type there, and q may be a number, "inf" or "auto".
        values = {
            key: value if isinstance(value, int | float) and key != "estimator.q" else str(value)
            for key, value in settings.items()
            if value is not None
        }
        self.logger.log_hyperparams(values, {f"final/{k}": v for k, v in outcome.items()})

    def close(self) -> None:
        """Write out the events."""
        if "logger" in vars(self):
            self.logger.experiment.close()

    def _train_sieve(self, objective: nn.Module, optimizer: Optimizer, steps: int) -> None:
        module = _Sieve(objective, optimizer)
        self.fit(module, range(steps))
        self._sieves += 1
        # A resumed run repeats its starts, whose losses are there already.
        for step, loss in enumerate(module.losses if self.state is None else (), 1):
            self.logger.log_metrics({f"sieve/loss[{self._sieves}]": loss}, step)

    def _trainer(self) -> lightning.Trainer:
        try:
            return lightning.Trainer(
                accelerator=self._accelerator,
                devices=1,
                max_epochs=1,
                barebones=True,
                default_root_dir=self.folder,
                # Under SLURM a job is still one process, and its launcher handles requeueing.
                plugins=[LightningEnvironment()],
            )
        except (MisconfigurationException, ValueError) as error:
            raise OptionError(
                f"trainer.accelerator is {self._accelerator!r}, which this machine does not have. "
                "Use cpu, cuda or auto."
            ) from error


class _Sieve(lightning.LightningModule):
    def __init__(self, objective: nn.Module, optimizer: Optimizer) -> None:
        super().__init__()
        self.objective, self.optimizer, self.losses = objective, optimizer, list[float]()

    def configure_optimizers(self) -> Optimizer:
        return self.optimizer

    def training_step(self, _: int) -> Tensor:
        loss: Tensor = self.objective()
        self.losses.append(loss.item())
        return loss


def _tag(key: str) -> str:
    if key in (*MEASURES, "distance"):
        return f"stopping/{key}"
    if key.endswith("]"):
        return f"{'pi' if key.startswith('pi[') else 'theta'}/{key}"
    return key if key == "loglik" else f"method/{key}"


@contextmanager
def _quiet() -> Iterator[None]:
    """Lightning's advice is about neural networks."""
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
