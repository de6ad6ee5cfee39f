"""What casts doubt on a counterfactual: its estimate, its equilibria, its start or its change."""

from collections.abc import Iterator

import torch

from ddc_torch.counterfactuals.accepted_wages import with_mean_wages
from ddc_torch.counterfactuals.enrichment import Accuracy
from ddc_torch.counterfactuals.experiment import Experiment
from ddc_torch.counterfactuals.first_period import PathFromOwnValues
from ddc_torch.counterfactuals.industry_cap import cap_doubt
from ddc_torch.counterfactuals.type_schedule import Scenario, TypeSchedule
from ddc_torch.diagnostics.search.equilibria import OTHER_EQUILIBRIUM, SEVERAL_EQUILIBRIA
from ddc_torch.errors import ConvergenceWarning, DDCWarning, warn
from ddc_torch.estimation.estimated import Estimate

_LISTING = "ddc.equilibria(outcome.after)"
_MOST_GROWTH = 1e5
"""Beyond this, the error to which an equilibrium is solved reaches the sixth decimal place."""
_SHARE_OF_CHANGE, _SHARE_OF_LEVEL = 0.02, 0.01
"""Smaller errors of interpolation pass without a word."""
_ROUNDING = 1e-9
_SPOILING = {
    "unbounded_shock": "whose shocks have run off towards infinity",
    "stray_wage": "with wages that stand far off the others",
    "wage_in_levels": "whose wages seem not to be in logs",
    "impossible_wage": "with wages that nobody would accept",
}
"""The findings of an estimate that a counterfactual repeats."""


def warn_of_doubts(
    experiment: Experiment, estimate: Estimate | None, accuracy: Accuracy | None
) -> tuple[str, ...]:
    """Warn of all that casts doubt on the experiment's figures, and return the messages."""
    scenario = experiment.scenario
    unsettled = [*_of_estimate(estimate, experiment.subject)] if estimate else []
    unsettled += _of_equilibria(experiment)
    unsettled += filter(None, [accuracy.doubt()] if accuracy else [])
    caveats = [scenario.start.caveat, _off_grid(experiment), _idle_payoff(scenario)]
    caveats.append(cap_doubt(experiment))
    for message in unsettled:
        warn(message, ConvergenceWarning)
    for message in filter(None, caveats):
        warn(message, DDCWarning)
    return (*unsettled, *filter(None, caveats))


def _of_estimate(estimate: Estimate, subject: str) -> Iterator[str]:
    """Yield the warnings that a counterfactual inherits from the estimate behind it."""
    if not estimate.converged:
        yield f"The {subject} starts from an estimate that did not converge."
    if {finding.code for finding in estimate.findings} & {OTHER_EQUILIBRIUM, SEVERAL_EQUILIBRIA}:
        yield (
            f"The {subject} starts from an estimate that is not in the data's equilibrium. "
            "Estimate again as result.warnings says."
        )
    for code in dict.fromkeys(finding.code for finding in estimate.findings):
        if code in _SPOILING:
            yield (
                f"The {subject} starts from an estimate {_SPOILING[code]}, so neither its figures "
                "nor their errors hold. See result.warnings."
            )


def _of_equilibria(experiment: Experiment) -> Iterator[str]:
    """Yield, for each type, the first thing that goes wrong on the way back from the end."""
    change, schedules = experiment.scenario.change, experiment.schedules
    if change.baseline.is_game and not change.keeps_grid:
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


def _idle_payoff(scenario: Scenario) -> str | None:
    if not scenario.adds_zero:
        return None
    message = "The added utility is zero for every state and action, so it changes nothing."
    if (players := scenario.change.model.n_players) > 1:
        return f"{message} Check its conditions: a.player counts from 0 to {players - 1}."
    return f"{message} Check its conditions."


def _off_grid(experiment: Experiment) -> str | None:
    """Return a warning if the grid is too coarse for the periods that follow the units' own values.

    Period 0 can be evaluated in both ways, which shows what interpolation does to the others.
    """
    scenario = experiment.scenario
    if not scenario.own_states or scenario.change.baseline.cloud or scenario.n_periods < 2:
        return None
    model, masses, types = (
        experiment.baseline.model,
        experiment.population.masses,
        experiment.schedules,
    )
    sides = (
        t.paths(scenario, [m, m], experiment.population) for t, m in zip(types, masses, strict=True)
    )
    paths = [p for pair in sides for p in pair if isinstance(p, PathFromOwnValues)]
    both = torch.stack([path.first_means() for path in paths])
    both = both.view(len(types), 2, 2, -1, model.n_players).mean(-1, keepdim=True)
    totals = torch.tensordot(experiment.population.shares, both, 1)
    before, after = with_mean_wages(model, totals)[..., 0].nan_to_num()
    figures = {
        "the change": (after - before, _SHARE_OF_CHANGE),
        "the mean": (before, _SHARE_OF_LEVEL),
    }
    for figure, (means, share) in figures.items():
        errors, sizes = (means[0] - means[1]).abs(), means.abs().amax(0)
        # A mean near zero, as of a centred variable, is no yardstick for its own error.
        sizes = sizes.clamp_min(0.1) if means is before else sizes
        excess = errors / (share * sizes + _ROUNDING * (1 + before[1].abs()))
        if float(excess.max()) > 1:
            worst, names = int(excess.argmax()), scenario.measure_names
            return (
                "Units begin between grid points. Period 0 is at their own values, but later ones "
                f"are on the grid, which is coarse: in period 0 it would make {figure} of "
                f"{names[worst]!r} {float(means[0, worst]):.4g}, where the units' own values give "
                f"{float(means[1, worst]):.4g}. Give the interpolated variables more points, over "
                "the whole range of the data, or declare them Continuous."
            )
    return None
