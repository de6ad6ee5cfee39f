"""Empty figures. They are made without pyplot, so they change no global state."""

import io
import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """Notebooks show a plain Figure only once pyplot has been used."""
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def blank(width: float, height: float) -> Figure:
    """Return an empty figure of this size in inches."""
    figure = _Figure(figsize=(width, height), layout="constrained")
    FigureCanvasAgg(figure)
    return figure


def in_panels(count: int, columns: int | None = None) -> tuple[Figure, list[Axes]]:
    """Return a figure and so many panels, by default with up to four in a row."""
    rows = math.ceil(count / (columns or 4))
    scale, columns = (1.0, math.ceil(count / rows)) if columns is None else (0.75, columns)
    figure = blank(max(5.0, 3.8 * scale * columns), 3.4 * scale * rows)
    panels = [figure.add_subplot(rows, columns, k + 1) for k in range(count)]
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, panels


def space_ticks(axes: Axes) -> None:
    """Take fewer ticks along x where their labels are long, and whole ones for years or counts."""
    whole = all((np.asarray(line.get_xdata()) % 1 == 0).all() for line in axes.lines)
    if whole:
        axes.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))
    longest = max(len(f"{tick:.10g}") for tick in axes.get_xticks())
    if longest > 4:
        fewer = MaxNLocator(5 if longest < 7 else 4, steps=[1, 2, 2.5, 5, 10], integer=whole)
        axes.xaxis.set_major_locator(fewer)
