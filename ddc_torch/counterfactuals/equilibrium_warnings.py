"""Warnings that a game's equilibrium could not be followed to the new rules."""

from collections.abc import Iterator

from ddc_torch.counterfactuals.experiment import Experiment
from ddc_torch.counterfactuals.type_schedule import TypeSchedule

_LISTING = "ddc.equilibria(outcome.after)"
_MOST_GROWTH = 1e5
"""Beyond this, the error to which an equilibrium is solved reaches the sixth decimal place."""


def path_doubts(experiment: Experiment) -> Iterator[str]:
    """Yield, for each type, the first thing that goes wrong on the way back from the end."""
    change, schedules = experiment.scenario.change, experiment.schedules
    if change.baseline.n_players > 1 and not change.keeps_grid:
        yield (
            "The changed game has other states, so the baseline's equilibrium cannot be followed. "
            f"Damped best response has selected one. Look for others with {_LISTING}."
        )
    for number, schedule in enumerate(schedules, 1):
        whose = f"type {number}'s" if len(schedules) > 1 else "the baseline's"
        if doubt := _first_doubt(schedule, whose):
            yield doubt


def _first_doubt(schedule: TypeSchedule, whose: str) -> str | None:
    settled, growth = len(schedule.after) - 1, [1.0, *schedule.error_growth]
    for ahead, period in enumerate(reversed(schedule.after)):
        if jump := period.solution.jump:
            when = f" of period {settled - ahead}" if ahead else ""
            if ahead == 0:
                remedy = f"try a smaller change, or look for others with {_LISTING}"
            elif ahead == 1:
                remedy = "try a smaller change" + ", over fewer periods" * (settled > 1)
            else:
                remedy = _shorter(schedule, ahead - 1)
            return (
                f"The branch of {whose} equilibrium ends {period.solution.followed:.0%} of the way "
                f"to the new rules{when}. Damped best response jumps from there to another "
                f"equilibrium, which moves a probability by {jump:.2f}. The figures are that "
                f"one's: {remedy}."
            )
        if ahead < len(growth) and growth[ahead] > _MOST_GROWTH:
            return (
                f"Backward induction from {whose} equilibrium is unstable: any difference, "
                f"rounding included, grows {max(growth):.0e} times before the rules settle. Do "
                f"not rely on the figures: {_shorter(schedule, max(ahead - 1, 1))}."
            )
    return None


def _shorter(schedule: TypeSchedule, periods: int) -> str:
    example = f"slice({periods}, None)" if schedule.scenario.timing.later else f"range({periods})"
    return f"let the rules settle by period {periods}, as during={example} does"
