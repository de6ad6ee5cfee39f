"""`trainer=em`: Lightning drives the outer steps of `estimate`."""

import time
from typing import Any

import lightning

from ddc_torch import api
from ddc_torch.data.panel import Panel
from ddc_torch.errors import OptionError
from ddc_torch.estimation.multistart_job import Job
from ddc_torch.estimation.progress import Progress
from ddc_torch.models import Model
from ddc_torch.results.result import Result
from ddc_torch.runs.config.settings import ONE_DEVICE
from ddc_torch.runs.trainers.recorder import Recorder, end_epoch


def train(model: Model, panel: Panel, options: dict[str, Any], recorder: Recorder) -> Result:
    """Estimate by EM-NPL under Lightning. `options` are those of `estimate`."""
    if recorder.launch.shared_by:
        raise OptionError(ONE_DEVICE)
    with recorder.timed(), Progress().throughout():
        job = api.prepare(model, panel, **options)
    if recorder.state is not None:
        job.load_state_dict(recorder.state)
    if not job.done:
        recorder.fit(_OuterSteps(job, recorder), range(1))
    if not job.runs[0].history:
        raise OptionError("The settings of trainer stopped the run before its first step.")
    # A callback may have stopped the job.
    job.runs = [run for run in job.runs if run.history]
    return api.conclude(job, time.perf_counter() - recorder.seconds)


class _OuterSteps(lightning.LightningModule):
    """An epoch is one outer step, on the whole panel."""

    def __init__(self, job: Job, recorder: Recorder) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.job, self.recorder = job, recorder

    def configure_optimizers(self) -> None:
        return None

    def training_step(self, _: int) -> None:
        with self.recorder.timed():
            row = self.job.advance()
        self.recorder.record(row, self.job.state_dict, last=self.job.done)
        end_epoch(self.trainer, row, self.job.done)
