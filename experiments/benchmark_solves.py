"""The benchmark's rows that time a solve or a likelihood and no estimate."""

import os
from collections.abc import Callable, Iterator

import industry_designs
import keane_wolpin
import timing
from budgets import Row

import ddc_torch as ddc


def solve_1994() -> Callable[[], object]:
    """One solve of the first set of 1994, with its choice probabilities."""
    model = keane_wolpin.occupations("one")
    return lambda: ddc.solve(model).ccp


def score_1997() -> Callable[[], object]:
    """The likelihood of the young men and its gradient, at the published values."""
    model = keane_wolpin.at_given_values(keane_wolpin.young_men(), "kw_97_basic")
    panel = keane_wolpin.panel_of(model)
    return lambda: model(panel).backward()


def solve_ladder() -> Callable[[], object]:
    """One equilibrium of eight anonymous firms on five rungs, from equal probabilities."""
    model = industry_designs.quality_ladder()
    return lambda: ddc.solve(model).ccp


JOBS = {
    "8 firms on a ladder, one solve": (solve_ladder, 150, None),
    "Keane and Wolpin 1994, one solve": (solve_1994, 15, None),
    "Keane and Wolpin 1997, likelihood and score": (score_1997, 200, 4),
}


def rows(jobs: list[str]) -> Iterator[Row]:
    for job in jobs:
        prepare, target, memory = JOBS[job]
        work, before = prepare(), timing.unit("cpu")
        counts, seconds = timing.count(work), timing.median(lambda work=work: work, "cpu")
        u = min(before, timing.unit("cpu"))
        yield Row(job, seconds, "U", u, target, counts, timing.peak_gigabytes(), memory)


def groups() -> Iterator[tuple[list[str], Callable[[list[str]], Iterator[Row]]]]:
    """Yield each job alone, with the function that measures it. Some need published values."""
    for job in JOBS:
        if "DDC_TORCH_DATA" in os.environ or not job.startswith("Keane"):
            yield [job], rows
