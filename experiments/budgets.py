"""A row of the benchmark, what it is held to, and the file of recorded rows.

A row with a target is held to that. Any other guards against a loss, and is held to its record.
"""

import csv
import math
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import timing

RECORDED = Path(__file__).with_name("results") / "benchmark.csv"
COLUMNS = ["Job", "Own", "Against", "That", "Multiple", "Budget", "GB", "Budget in GB"]
COLUMNS += ["Iterations", "Calls", "Fresh MB", "Times the floor", "Verdict"]
SLOW = "SLOW"
_TIME_MARGIN, _COUNT_MARGIN = 4 / 3, 1.1

Cells = dict[str, str]


@dataclass(frozen=True)
class Row:
    """A job's `own` time, as a multiple of `that` of what it is measured `against`."""

    job: str
    own: float
    against: str
    that: float
    target: float | None = None
    counts: timing.Counts | None = None
    gigabytes: float | None = None
    most_gigabytes: float | None = None
    iterations: int | None = None
    fault: str = ""
    """What is wrong with the job's answer, if anything is."""

    @property
    def multiple(self) -> float:
        return self.own / self.that

    def judged(self, record: Cells | None) -> Cells:
        """Return the row's cells, with its budget and its verdict."""
        cells, faults = self.cells(), [self.fault] * bool(self.fault)
        budget = self.target
        if budget is None and record is None:
            faults.append("NOT RECORDED")
        elif budget is None:
            budget = _TIME_MARGIN * float(record["Multiple"])
            for count in ("Calls", "Fresh MB"):
                if float(cells[count] or 0) > _COUNT_MARGIN * float(record[count] or math.inf):
                    faults.append(f"{count.upper()} UP FROM {record[count]}")
        if (self.gigabytes or 0) > (self.most_gigabytes or math.inf):
            faults.append("MEMORY")
        if self.multiple > (budget or math.inf):
            faults.append(SLOW)
        return cells | {"Budget": _shown(budget), "Verdict": "; ".join(faults) or "holds"}

    def cells(self) -> Cells:
        """Return what was measured, as it is printed and recorded."""
        cells = dict.fromkeys(COLUMNS, "") | {"Job": self.job, "Against": self.against}
        numbers = {"Own": self.own, "That": self.that, "Multiple": self.multiple}
        numbers |= {"GB": self.gigabytes, "Budget in GB": self.most_gigabytes}
        numbers["Iterations"] = self.iterations
        if self.counts is not None:
            cells["Calls"], numbers["Fresh MB"] = str(self.counts.calls), self.counts.fresh / 1e6
            if self.against == "U" and self.counts.products:
                numbers["Times the floor"] = self.own / self.counts.floor(self.that)
        return cells | {name: _shown(number) for name, number in numbers.items()}


def _shown(number: float | None) -> str:
    return "" if number is None else f"{float(f'{number:.3g}'):g}"


def read(path: Path) -> dict[str, Cells]:
    """Return a file's rows by their job. A file that is not there has none."""
    if not path.exists():
        return {}
    with path.open(encoding="utf-8", newline="") as file:
        return {cells["Job"]: cells for cells in csv.DictReader(file)}


def write(path: Path, rows: Iterable[Cells]) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.DictWriter(file, COLUMNS, lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows)
