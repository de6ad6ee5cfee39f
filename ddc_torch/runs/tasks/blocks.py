"""A study's numbered pieces of work, of which a job does one block and keeps the numbers."""

from collections.abc import Callable, Sequence
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from omegaconf import DictConfig

from ddc_torch.errors import FileError, OptionError
from ddc_torch.parts.argument_checks import positive_integer, repeat_count
from ddc_torch.results.storage import write_atomically
from ddc_torch.runs.config import settings
from ddc_torch.runs.folder import files
from ddc_torch.runs.folder.files import Saver
from ddc_torch.runs.folder.identity import difference, read_earlier
from ddc_torch.runs.folder.ownership import require_no_foreign_files
from ddc_torch.runs.tasks.estimating import run_identity

DRAWS, REPORT, FIGURES = "draws.json", "report.txt", "report.json"
Record = dict[str, Any]


def numbers_of_job(config: DictConfig) -> range:
    """Return the numbers of the replications that this job does, counting from 0."""
    count = repeat_count(config.study.replications, "study.replications")
    size = positive_integer(config.study.block_size, "study.block_size", OptionError)
    if (block := config.study.block) is None:
        return range(count)
    if not isinstance(block, int) or not 0 <= block * size < count:
        raise OptionError(
            f"study.block is {block!r}, but {count} replications in blocks of {size} make blocks "
            f"0 to {(count - 1) // size}."
        )
    return range(count)[block * size : (block + 1) * size]


def add_records(
    path: Path,
    head: dict[str, Any],
    key: str,
    records: list[Record],
    missing: Sequence[int],
    work: Callable[[int], Record],
) -> None:
    """Append `work` of each missing number. The file holds `head`, and the records under `key`."""
    with closing(Saver()) as saver:
        for number in missing:
            records.append(work(number))
            content = head | {key: list(records)}
            saver.offer(partial(files.write_json, path, content), number == missing[-1])


class BlockStudy:
    """Pieces of work on one model and panel. A job without a block gathers the others' too."""

    def __init__(self, config: DictConfig, folder: Path) -> None:
        self.config, self.folder, self.numbers = config, folder, numbers_of_job(config)
        require_no_foreign_files(folder, config.task, (DRAWS, REPORT, FIGURES))
        self.model, self.panel = settings.load_data(config)
        free = ("study.block", "study.block_size")
        self._identity = run_identity(config, self.model, self.panel, *free)
        read_earlier(folder / DRAWS, self._identity)

    def records(
        self, work: Callable[[int], Record], around: Sequence[float] = ()
    ) -> list[Record] | None:
        """Do the missing pieces, and return all in order, or None if this job has one block.

        `around` are figures of the estimates that the work builds on, and on which jobs must agree.
        """
        files.write_config(self.folder, settings.plain(self.config))
        earlier = {record["number"]: record for record in self._earlier(around)}
        missing = [number for number in self.numbers if number not in earlier]
        head, records = {"identity": self._identity, "around": [*around]}, [*earlier.values()]
        path = self.folder / DRAWS
        add_records(path, head, "draws", records, missing, lambda k: {"number": k} | work(k))
        if not missing:
            files.write_json(path, head | {"draws": records})
        by_number = {record["number"]: record for record in records}
        of_job = [by_number[number] for number in self.numbers]
        print(
            f"{self.folder}: {len(of_job)} done, {len(of_job) - len(missing)} from earlier, "
            f"{sum('error' in record for record in of_job)} failed",
            flush=True,
        )
        return of_job if self.config.study.block is None else None

    def report(self, text: str, figures: dict[str, Any]) -> None:
        """Print and write what the records add up to."""
        print(f"\n{text}", flush=True)
        write_atomically(self.folder / REPORT, text + "\n")
        files.write_json(self.folder / FIGURES, figures)

    def _earlier(self, around: Sequence[float]) -> list[Record]:
        paths, records = [*self.folder.glob(DRAWS)], []
        if self.config.study.block is None:
            paths += sorted((settings.sweep_folder() or self.folder).glob(f"*/{DRAWS}"))
        for path in dict.fromkeys(paths):
            if difference(path, saved := files.read_json(path), self._identity) is None:
                require_around(path, saved, around, 10 * self.config.estimator.get("tol", 0))
                records += saved["draws"]
        return records


def require_around(path: Path, saved: Record, around: Sequence[float], tol: float) -> None:
    """Refuse draws that were made around another estimate."""
    before, tol = np.array(saved["around"], dtype=float), max(tol, 1e-5)
    if len(before) != len(around) or not np.allclose(before, around, tol, tol):
        raise FileError(
            f"{path} holds draws around another estimate, such as another optimum. Give all jobs "
            "one start, with init=earlier init.path=DIRECTORY, and choose another output=."
        )
