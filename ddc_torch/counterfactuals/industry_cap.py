"""Whether `most` or `entrants` holds back entry on one side of a change, and so its effects.

The potential entrants who are turned away are taken to enter at the rate of those near the cap.
"""

from contextlib import suppress
from typing import cast

import torch
from torch import Tensor

from ddc_torch.counterfactuals.experiment import Experiment
from ddc_torch.counterfactuals.paths import DistributionPath, Place
from ddc_torch.errors import DDCError
from ddc_torch.parts.firms.industry import Firms
from ddc_torch.parts.firms.space import FirmSpace

_Paths = list[DistributionPath]
_NOTABLE = 0.05
"""The change moves the share of the entries that are lost by so much."""
_OFTEN = 0.25
"""The change moves the share of the markets in which all potential entrants enter by so much."""


def cap_doubt(experiment: Experiment) -> str | None:
    """Return a warning if a limit holds back notably more entry with the change, or without it."""
    scenario = experiment.scenario
    firms = scenario.change.model.firms
    if firms is None or not firms.entrants or firms.most == 1 or experiment.n_sides == 1:
        return None
    shares = _held_back(experiment)
    times = [f"in period {t}" for t in range(shares.shape[2])]
    if scenario.timing.later:
        # Not every industry has a long run.
        with suppress(DDCError):
            shares = torch.cat([shares, _held_back(experiment.in_the_end())], 2)
            times.append("in the long run")
    doubts = []
    if worst := _largest_difference(shares[0], _NOTABLE, times):
        side, more, when, less, other = worst
        most = (scenario.change.model if side == "With" else scenario.change.baseline).firms
        doubts.append(
            f"{side} the change, most={cast(Firms, most).most} turns away about {more:.0%} of the "
            f"firms that would enter {when}, against {less:.0%} {other} it. So the cap holds back "
            "the effects. Unless it is real, raise most until they no longer change."
        )
    if worst := _largest_difference(shares[1], _OFTEN, times):
        side, more, when, less, other = worst
        doubts.append(
            f"{side} the change, all potential entrants enter in {more:.0%} of the markets {when}, "
            f"against {less:.0%} {other} it. So their number holds back the effects. Unless it is "
            "real, estimate again with more entrants, and compare."
        )
    return " ".join(doubts) or None


def _largest_difference(
    shares: Tensor, notable: float, times: list[str]
) -> tuple[str, float, str, float, str] | None:
    """Return a side, its larger share, the time, and the other's share and side, if notable."""
    gap = (shares[1] - shares[0]).abs()
    if float(gap.max()) < notable:
        return None
    worst = len(gap) - 1 if float(gap[-1]) >= notable else int(gap.argmax())
    before, after = shares[:, worst].tolist()
    if after > before:
        return "With", after, times[worst], before, "without"
    return "Without", before, times[worst], after, "with"


def _held_back(experiment: Experiment) -> Tensor:
    """Return the shares of entries lost and of markets where all enter, (2, sides, periods)."""
    by_type = []
    for paths in experiment.paths:
        sides = [p.means_from(p.start[None], _near_cap)[0] for p in cast(_Paths, paths)]
        shut_out, room, near, *rest = torch.stack(torch.broadcast_tensors(*sides)).unbind(-1)
        by_type.append(torch.stack([shut_out * near / room.clamp_min(1e-300), *rest]))
    lost, entries, full = torch.tensordot(experiment.population.shares, torch.stack(by_type), 1)
    return torch.stack([lost / (lost + entries).clamp_min(1e-300), full])


def _near_cap(place: Place) -> Tensor:
    """Count those shut out, potential entrants and entries near the cap, and all entries.

    The last row is the chance that all potential entrants enter, and leave room for more.
    """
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
    full = (free > entrants) * (entries / max(entrants, 1)) ** entrants * (entrants > 0)
    parts = (shut_out, near * room, near * entries, entries, full)
    return torch.stack(
        [part.reshape(part.shape[-2:]).expand_as(entries) for part in parts]
    ).flatten(1)
