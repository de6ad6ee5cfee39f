"""Entry and exit with every second period missing, for the benchmark and the check of a GPU."""

from collections.abc import Callable
from functools import partial

import ddc_torch as ddc


def every_second_period(model: ddc.Model, panel: ddc.Panel) -> ddc.Panel:
    frame = panel.to_frame(model).query("time % 2 == 0")
    roles = {"unit": "unit", "time": "time", "action": "action"}
    return ddc.Panel.from_frame(frame, **roles, model=model, missing="integrate")


def fits(search: bool) -> tuple[Callable[[], object], Callable[[], object]]:
    """The estimate on the biennial panel and on the whole one, from the truth or by the search."""
    model = ddc.models.EntryExit()
    whole = ddc.simulate(model, 5000, 20)
    estimate = partial(ddc.estimate, model, init="auto" if search else model, progress=False)
    return partial(estimate, every_second_period(model, whole)), partial(estimate, whole)
