"""The probability of what is seen of the variables that move by themselves, across their holes.

A complete panel's likelihood is conditional on such variables. The lattice multiplies by their
moves through each hole, so dividing by this constant gives the same conditional likelihood.
"""

import numpy as np
import scipy.sparse

from ddc_torch.likelihood.lattice.movers import Movers
from ddc_torch.likelihood.lattice.timeline import Timeline


def log_chance_of_seen(movers: Movers, timeline: Timeline) -> np.ndarray:
    """Return each unit's sum of log F^g(after | before), over its holes of g − 1 periods."""
    total, spell = np.zeros(timeline.panel.n_units), np.roll(~timeline.leads_on, 1).cumsum()
    for mover in movers:
        if not mover.is_autonomous or timeline.panel.allows_jumps(mover.name):
            continue
        position = mover.position(timeline.seen)
        seen = np.flatnonzero(position >= 0)
        is_hole = (np.diff(seen) > 1) & (np.diff(spell[seen]) == 0)
        before, after = seen[:-1][is_hole], seen[1:][is_hole]
        if not len(before):
            continue
        origins, origin = np.unique(position[before], return_inverse=True)
        matrix, chances = mover.table[:-1], np.zeros(len(before))
        power = scipy.sparse.csr_array(matrix[origins])
        for steps in range(2, (after - before).max() + 1):
            power = power @ matrix
            if (some := after - before == steps).any():
                chances[some] = power[origin[some], position[after[some]]]
        if (lost := chances == 0).any():
            raise timeline.refuse(before[lost][0], after[lost][0], int(lost.sum()), mover.name)
        total += np.bincount(timeline.unit[after], np.log(chances), len(total))
    return total
