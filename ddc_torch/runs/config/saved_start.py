"""The start that `init=earlier` chooses, which begins at a saved result."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ddc_torch.errors import DDCError
from ddc_torch.estimation.outer_step.iterate import Guess
from ddc_torch.estimation.starts import Earlier, Proposal, Start
from ddc_torch.estimation.starts.base import Setting
from ddc_torch.results.result import load
from ddc_torch.runs.folder.files import SAVED_RESULT


@dataclass
class Saved(Start):
    """The start at the result in the file `path`, or at that of the run in that directory."""

    path: str

    def proposals(self, setting: Setting, rng: np.random.Generator) -> Iterator[Proposal | Guess]:
        path = Path(self.path).expanduser()
        file = path / SAVED_RESULT if path.is_dir() else path
        try:
            result = load(file)
        except DDCError:
            # A model that holds the user's code is not rebuilt from the file.
            result = load(file, model=setting.model)
        yield from Earlier(result).proposals(setting, rng)
