"""Three operations on arrays of whole numbers, from which the lattice is built."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]


def labels(first: np.ndarray, *others: np.ndarray) -> Ints:
    """Number the distinct combinations of these columns from 0, in their sorted order."""
    joint = pd.factorize(first, sort=True)[0]
    for column in others:
        codes, distinct = pd.factorize(column, sort=True)
        if len(distinct) > 1:
            joint = pd.factorize(joint * len(distinct) + codes, sort=True)[0]
    return np.asarray(joint, np.int64)


def examples(label: Ints) -> Ints:
    """Return the first position that has each label."""
    first = np.empty(label.max(initial=-1) + 1, np.int64)
    first[label[::-1]] = np.arange(len(label))[::-1]
    return first


def ranges(starts: np.ndarray, counts: np.ndarray) -> tuple[Ints, Ints]:
    """List so many numbers from each start, with the position of the start that each belongs to."""
    owner = np.repeat(np.arange(len(counts)), counts)
    return np.arange(len(owner)) + (starts - (counts.cumsum() - counts))[owner], owner
