"""Whether a change drives an industry into `most`, which then holds back the entry that it causes.

The potential entrants who are turned away are taken to enter at the rate of those near the cap.
"""

from contextlib import suppress
from typing import cast

import torch
from torch import Tensor

from ddc_torch.counterfactuals.experiment import Experiment
from ddc_torch.counterfactuals.paths import DistributionPath, Place
from ddc_torch.errors import DDCError
from ddc_torch.parts.firms.space import FirmSpace

_Paths = list[DistributionPath]
_NOTABLE = 0.05
"""The change raises the share of the entries that are lost by so much."""


def cap_doubt(experiment: Experiment) -> str | None:
    """Return a warning if the change makes the cap turn away notably more entry."""
    scenario = experiment.scenario
    firms = scenario.change.model.firms
    if firms is None or not firms.entrants or firms.most == 1 or experiment.n_sides == 1:
        return None
    shares = _lost_shares(experiment)
    times = [f"in period {t}" for t in range(shares.shape[1])]
    if scenario.timing.later:
        # Not every industry has a long run.
        with suppress(DDCError):
            shares = torch.cat([shares, _lost_shares(experiment.in_the_end())], 1)
            times.append("in the long run")
    rise = shares[1] - shares[0]
    if float(rise.max()) < _NOTABLE:
        return None
    worst = len(rise) - 1 if float(rise[-1]) >= _NOTABLE else int(rise.argmax())
    before, after = shares[:, worst].tolist()
    return (
        f"With the change, most={firms.most} turns away about {after:.0%} of the firms that would "
        f"enter {times[worst]}, against {before:.0%} without it. So the cap holds back the "
        "effects. Unless it is real, raise most until they no longer change."
    )


def _lost_shares(experiment: Experiment) -> Tensor:
    """Return the share of the would-be entries that the cap turns away, (sides, periods)."""
    by_type = []
    for paths in experiment.paths:
        sides = [p.means_from(p.start[None], _near_cap)[0] for p in cast(_Paths, paths)]
        shut_out, room, near, entries = torch.stack(torch.broadcast_tensors(*sides)).unbind(-1)
        by_type.append(torch.stack([shut_out * near / room.clamp_min(1e-300), entries]))
    lost, entries = torch.tensordot(experiment.population.shares, torch.stack(by_type), 1)
    return lost / (lost + entries).clamp_min(1e-300)


def _near_cap(place: Place) -> Tensor:
    """Count those shut out, potential entrants and entries near the cap, and all entries."""
    policy, model = place.period.solution.policy, place.period.primitives.model
    space, ccp = cast(FirmSpace, model.space), policy.ccp
    most, entrants = space.firms.most, space.firms.entrants
    states = space.along("entrant", ccp.device)
    going = model.declaration.moves().goes_on.nonzero()[0].tolist()
    entries = policy.rivals.totals(space.value("entrant", states) * ccp[:, :, going].sum(2))[0, 0]
    free, room = most - space.value("firms", states), space.count("entrants", states)
    # Where every free place has its potential entrant, only a full market turns one away.
    shut_out = entrants - room if entrants < most else (room == 0).to(room)
    near = free <= (entrants if entrants < most else 1)
    parts = (shut_out, near * room, near * entries, entries)
    return torch.stack(
        [part.reshape(part.shape[-2:]).expand_as(entries) for part in parts]
    ).flatten(1)
