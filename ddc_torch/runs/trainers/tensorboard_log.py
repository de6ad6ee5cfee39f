"""A run in TensorBoard: curves, their layout, hyperparameters, the fit and the summary."""

import re
from contextlib import suppress
from typing import Any

import numpy as np
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities import rank_zero_only
from torch.utils.tensorboard.summary import hparams

from ddc_torch.errors import DDCError
from ddc_torch.estimation.stopping import MEASURES
from ddc_torch.results.reports.table import is_quick
from ddc_torch.results.result import Result

_LAYOUT = {
    "Convergence": {
        name: ["Multiline", [f"^stopping/{name}$"]] for name in (*MEASURES, "distance")
    },
    "Likelihood": {"log-likelihood": ["Multiline", ["^(validation/)?loglik$"]]},
    "Parameters": {"theta": ["Multiline", ["^theta/"]], "pi": ["Multiline", ["^pi/"]]},
}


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

    def lay_out(self) -> None:
        """Lay out the Custom Scalars tab, alike for every run, as a sweep shows only one."""
        self.experiment.add_custom_scalars(_LAYOUT)

    def show(self, result: Result, summary: str, step: int, thorough: bool) -> None:
        """Log the summary and an image of the fit. A large model is solved for it if `thorough`."""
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
    """Return the name of the curve that shows a column of the history."""
    if key in (*MEASURES, "distance"):
        return f"stopping/{key}"
    if key.endswith("]"):
        return f"{'pi' if key.startswith('pi[') else 'theta'}/{key}"
    return {"loglik": key, "val_loglik": "validation/loglik"}.get(key, f"method/{key}")
