"""What a trainer leaves behind while it runs: TensorBoard events and checkpoints."""

import re
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import lightning
import numpy as np
import torch
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities import rank_zero_only
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.utils.tensorboard.summary import hparams

from ddc_torch.errors import DDCError
from ddc_torch.estimation.progress import Progress
from ddc_torch.estimation.starts import NeuralSieve
from ddc_torch.estimation.stopping import MEASURES
from ddc_torch.results.reports.table import is_quick
from ddc_torch.results.result import Result
from ddc_torch.runs.folder import files
from ddc_torch.runs.folder.files import Saver
from ddc_torch.runs.folder.identity import require_same
from ddc_torch.runs.trainers.launch import Launch

_LAYOUT = {
    "Convergence": {
        name: ["Multiline", [f"^stopping/{name}$"]] for name in (*MEASURES, "distance")
    },
    "Likelihood": {"log-likelihood": ["Multiline", ["^(validation/)?loglik$"]]},
    "Parameters": {"theta": ["Multiline", ["^theta/"]], "pi": ["Multiline", ["^pi/"]]},
}
"""The Custom Scalars tab. It is alike for every run, as a sweep shows only one."""


class Recorder:
    """Runs Lightning modules quietly, and records their rows in `folder`.

    `settings` are further arguments of `lightning.Trainer`.
    """

    def __init__(
        self, folder: Path, identity: dict[str, Any], accelerator: Any = "cpu", **settings: Any
    ) -> None:
        self.folder, self.identity = folder, identity
        self.launch = Launch(folder, accelerator, settings)
        self.device: torch.device = self.launch.device
        saved = files.load_checkpoint(folder, self.device)
        if saved is not None:
            require_same(folder / files.CHECKPOINT, saved, identity)
        self.state: dict[str, Any] | None = None if saved is None else saved["state"]
        """What to resume from."""
        self.steps: int = 0 if saved is None else saved["steps"]
        self.seconds: float = 0.0 if saved is None else saved["seconds"]
        """Spent on estimation, without logging and checkpoints."""
        purge = self.steps + 1 if self.steps else None
        self.logger = TensorBoardLog(folder, "", "", default_hp_metric=False, purge_step=purge)
        """On resuming, it withdraws the steps that were logged after the checkpoint."""
        self._has_events = settings.get("logger") is not False
        self._loggers = [*self.launch.loggers, *[self.logger] * self._has_events]
        self._progress, self._sieves, self._saver = Progress(), 0, Saver()

    @contextmanager
    def timed(self) -> Iterator[None]:
        """Count the enclosed work as estimation."""
        started = time.perf_counter()
        yield
        self.seconds += time.perf_counter() - started

    def fit(self, module: lightning.LightningModule, batches: Any, **needed: Any) -> None:
        """Train until the module or a callback sets `trainer.should_stop`.

        `batches` is an epoch's, or a data module. `needed` are arguments of the `Trainer`.
        """
        self.launch.fit(module, batches, self._loggers, **needed)

    def adopt(self, start: Any) -> None:
        """Have a neural sieve train under Lightning, also one that another start builds on."""
        while start is not None:
            if isinstance(start, NeuralSieve) and start.trainer is None:
                start.trainer = self._train_sieve
            start = getattr(start, "start", None)

    def record(
        self, row: dict[str, float], state: Callable[[], dict[str, Any]], last: bool
    ) -> None:
        """Log one outer step or epoch. Later work must not change what `state()` returns."""
        self.steps += 1
        if self.steps == 1 and self._has_events:
            self.logger.experiment.add_custom_scalars(_LAYOUT)
        self._log({tag(key): value for key, value in row.items()}, self.steps)
        self._progress({"start": 1.0} | row)
        if self._has_events:
            self.logger.experiment.flush()
        progress = {"steps": self.steps, "seconds": self.seconds, "state": state()}
        content = {"identity": self.identity} | progress
        self._saver.offer(partial(files.save_checkpoint, self.folder, content), last)

    def describe(self, settings: Mapping[str, Any], outcome: dict[str, float]) -> None:
        """Fill in the table of hyperparameters."""
        # A column has one type there, and q may be a number, "inf" or "auto".
        values = {
            key: value if isinstance(value, int | float) and key != "estimator.q" else str(value)
            for key, value in settings.items()
            if value is not None
        }
        # The table cuts long text off at its end, where the package's own names differ.
        for key in [key for key, value in values.items() if str(value).startswith("ddc_torch.")]:
            values[key] = ".".join(str(values[key]).split(".")[-2:])
        self._log({f"final/{key}": value for key, value in outcome.items()}, self.steps)
        for logger in self._loggers:
            logger.log_hyperparams(values)

    def show(self, result: Result, summary: str, thorough: bool) -> None:
        """Log the summary and an image of the fit. A large model is solved for it if `thorough`."""
        if not self._has_events:
            return
        writer = self.logger.experiment
        writer.add_text("summary", re.sub("(?m)^", "    ", summary), self.steps)
        if thorough or is_quick(result):
            # A run that went astray may have no solution to predict from.
            with suppress(DDCError):
                canvas: Any = result.plot_fit().canvas
                canvas.draw()
                pixels = np.asarray(canvas.buffer_rgba())[..., :3]
                writer.add_image("fit", pixels, self.steps, dataformats="HWC")

    def close(self) -> None:
        """Write out the last step's checkpoint, and the logs."""
        self._saver.close()
        self.logger.close()
        for logger in self.launch.loggers if self.steps else ():
            logger.finalize("success")

    def _log(self, values: dict[str, float], step: int) -> None:
        for logger in self._loggers:
            logger.log_metrics(values, step)

    def _train_sieve(self, objective: nn.Module, optimizer: Optimizer, steps: int) -> None:
        module = _Sieve(objective, optimizer)
        self.launch.fit_plainly(module, range(steps))
        self._sieves += 1
        # A resumed run repeats its starts, whose losses are there already.
        losses = torch.stack(module.losses).tolist() if self.state is None else []
        for step, loss in enumerate(losses, 1):
            self._log({f"sieve/loss[{self._sieves}]": loss}, step)


class _Sieve(lightning.LightningModule):
    def __init__(self, objective: nn.Module, optimizer: Optimizer) -> None:
        super().__init__()
        self.objective, self.optimizer, self.losses = objective, optimizer, list[Tensor]()

    def configure_optimizers(self) -> Optimizer:
        return self.optimizer

    def training_step(self, _: int) -> Tensor:
        loss: Tensor = self.objective()
        self.losses.append(loss.detach())
        return loss


def end_epoch(trainer: lightning.Trainer, row: Mapping[str, float], done: bool) -> None:
    """Let callbacks monitor the row's curves by their tags, and stop if the work is done."""
    values = torch.tensor(list(row.values()), dtype=torch.float64, device="cpu")
    trainer.callback_metrics.update(zip(map(tag, row), values, strict=True))
    if done:
        trainer.should_stop = True
        trainer.fit_loop.min_epochs = trainer.fit_loop.epoch_loop.min_steps = None


class TensorBoardLog(TensorBoardLogger):
    """A TensorBoard logger that writes nothing but the events file."""

    @rank_zero_only
    def log_hyperparams(self, params: Any, metrics: Any = None, step: int | None = None) -> None:
        """Log them without declaring columns, or a sweep would show only its first run's."""
        if params:
            for summary in hparams(dict(params), {})[1:]:
                self.experiment.file_writer.add_summary(summary, step)

    def save(self) -> None:
        """Write nothing, as the run has its config.yaml."""

    def finalize(self, status: str) -> None:
        """Do nothing, as one run fits several times and is ended by `close`."""

    def close(self) -> None:
        """Write out the events that are still buffered."""
        if self._experiment is not None:
            self._experiment.close()


def tag(key: str) -> str:
    """Return the name of the curve that shows a column of the history."""
    if key in (*MEASURES, "distance"):
        return f"stopping/{key}"
    if key.endswith("]"):
        return f"{'pi' if key.startswith('pi[') else 'theta'}/{key}"
    return {"loglik": key, "val_loglik": "validation/loglik"}.get(key, f"method/{key}")
