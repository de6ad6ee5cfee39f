"""Small tables of anonymous firms, and a panel's rows in words."""

import io
import warnings
from collections import Counter
from contextlib import contextmanager

import pandas as pd

ROLES = {"unit": "town", "time": "year"}


def table(text):
    """A dash is an empty cell."""
    return pd.read_csv(io.StringIO(text), sep=r"\s+", na_values="-")


@contextmanager
def quietly():
    """A few rows seldom show every action, and often fill a small industry."""
    with warnings.catch_warnings():
        for words in ("never has action", "is ever seen", "entrants away", r"entrant\(s\) enter"):
            warnings.filterwarnings("ignore", f".*{words}")
        yield


def choices(panel, model, *names):
    """Count the rows by market, period, the named variables and action."""
    values = [model.space.value(name, panel.state).tolist() for name in names]
    actions = [model.actions[k] for k in panel.action[:, 0]]
    ids = panel.unit_ids[panel.unit.numpy()]
    return Counter(zip(ids, panel.time.tolist(), *values, actions, strict=True))


def rows(panel):
    """The rows, whatever their order within a period."""
    net = [False] * panel.n_rows if panel.net_only is None else panel.net_only.tolist()
    columns = panel.unit, panel.time, panel.state, panel.action[:, 0]
    return sorted(zip(*(column.tolist() for column in columns), net, strict=True))
