"""A run in TensorBoard: curves, their layout, hyperparameters, the fit and the summary."""

import re
from contextlib import suppress
from typing import Any

import numpy as np
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities import rank_zero_only
from torch.utils.tensorboard.summary import hparams

from ddc_torch.errors import DDCError
from ddc_torch.estimation.run import MEASURES
from ddc_torch.results.reports.table import is_quick
from ddc_torch.results.result import Result

_LAYOUT = {
    "Convergence": {
        name: ["Multiline", [f"^stopping/{name}$"]] for name in (*MEASURES, "distance")
    },
    "Likelihood": {"log-likelihood": ["Multiline", ["^(validation/)?loglik$"]]},
    "Parameters": {"theta": ["Multiline", ["^theta/"]], "pi": ["Multiline", ["^pi/"]]},
}


class Events(TensorBoardLogger):
    """Writes nothing but the events file."""

    @rank_zero_only
    def log_hyperparams(self, params: Any, metrics: Any = None, step: int | None = None) -> None:
        """It declares no columns: TensorBoard would show the first run's for the whole sweep."""
        if params:
            for summary in hparams(dict(params), {})[1:]:
                self.experiment.file_writer.add_summary(summary, step)

    def save(self) -> None:
        """The run has its config.yaml."""

    def finalize(self, status: str) -> None:
        """One run fits several times, and is closed by `close`."""

    def close(self) -> None:
        """Write out the events."""
        if self._experiment is not None:
            self._experiment.close()

    def lay_out(self) -> None:
        """The Custom Scalars tab. It is the same for every run, as a sweep shows only one."""
        self.experiment.add_custom_scalars(_LAYOUT)

    def show(self, result: Result, summary: str, step: int, thorough: bool) -> None:
        """The summary, and the fit as an image. A large model is solved for it if `thorough`."""
        self.experiment.add_text("summary", re.sub("(?m)^", "    ", summary), step)
        if not (thorough or is_quick(result)):
            return
        # A run that went astray may have no solution to predict from.
        with suppress(DDCError):
            canvas: Any = result.plot_fit().canvas
            canvas.draw()
            pixels = np.asarray(canvas.buffer_rgba())[..., :3]
            self.experiment.add_image("fit", pixels, step, dataformats="HWC")


def tag(key: str) -> str:
    """The curve of a history's column."""
    if key in (*MEASURES, "distance"):
        return f"stopping/{key}"
    if key.endswith("]"):
        return f"{'pi' if key.startswith('pi[') else 'theta'}/{key}"
    return {"loglik": key, "val_loglik": "validation/loglik"}.get(key, f"method/{key}")
