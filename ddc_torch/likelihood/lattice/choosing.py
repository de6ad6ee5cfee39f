"""The lattice that a model and a panel need, if they need one."""

import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from ddc_torch.errors import OptionError, PanelError, SizeError
from ddc_torch.likelihood.lattice.gaps import gap_lengths, has_unseen_states, obstacle, sums_gaps
from ddc_torch.likelihood.lattice.items import without_telling_outcomes
from ddc_torch.likelihood.lattice.sums import Lattice
from ddc_torch.likelihood.lattice.timeline import Timeline
from ddc_torch.likelihood.observed.observations import LikelihoodModel, Observations
from ddc_torch.likelihood.terms.first_state import STATIONARY
from ddc_torch.support.torch_modes import outside_transforms

MOST_EDGES, _MOST_UNASKED, _EDGES_IN_A_ROW = 3e7, 1e7, 20
"""A Newton step takes about a tenth of a second for each million edges and type."""

_IN_A_PART = 2e6


@outside_transforms()
def lattice_for(model: LikelihoodModel, panel: Observations, initial_state: str) -> Lattice | None:
    """Build it, or refuse. Where the user did not ask for it, leave out gaps that are too long."""
    has_unseen, has_gaps = has_unseen_states(model, panel), sums_gaps(model, panel)
    if not (has_unseen or has_gaps):
        return None
    is_required, extra = has_unseen or panel.missing == "integrate", _EDGES_IN_A_ROW * panel.n_rows
    if (cause := obstacle(model, panel)) and is_required:
        raise PanelError(f"what this panel does not show cannot be summed over. {cause}.")
    if is_required and model.cloud is not None and initial_state in STATIONARY:
        raise OptionError(
            "With continuous variables, a stationary first state cannot join the sum over what "
            'the panel does not show. Use initial_state="conditional" or "correlated", and give '
            "any hidden stock first=. Or put those variables on a grid."
        )
    if is_required and panel.missing == "skip" and gap_lengths(model, panel).any():
        raise PanelError(
            'the state after a gap is not seen in this model, so missing="skip" cannot take it as '
            "given. Leave that option out."
        )
    if is_required:
        panel = without_telling_outcomes(panel)
        return Lattice(Timeline(model, panel, initial_state, math.inf), MOST_EDGES + extra)
    for longest in () if cause else _limits(model, panel):
        with suppress(SizeError):
            return Lattice(Timeline(model, panel, initial_state, longest), _MOST_UNASKED + extra)
    return None


def in_parts(timeline: Timeline) -> Iterator[Lattice]:
    """Yield lattices whose nodes each belong to one period, for some units at a time."""
    bounds = np.append(np.flatnonzero(timeline.is_first[timeline.first]), len(timeline.first))
    done, size = 0, len(bounds) - 1
    while done < len(bounds) - 1:
        segments = np.arange(bounds[done], bounds[min(done + size, len(bounds) - 1)])
        try:
            part = Lattice(timeline, _IN_A_PART if size > 1 else MOST_EDGES, segments)
        except SizeError:
            if size == 1:
                raise
            size = -(-size // 4)
            continue
        yield part
        done += size


def _limits(model: LikelihoodModel, panel: Observations) -> list[int]:
    """List the longest gaps to try. A hidden chain cannot begin anew after one that is left out."""
    lengths = np.unique(gap_lengths(model, panel))[1:]
    longest = int(lengths[-1])
    shorter = [int(lengths[lengths <= most][-1]) for most in (2, 1) if lengths[0] <= most < longest]
    return [longest] if model.space.hidden else [*dict.fromkeys([longest, *shorter])]
