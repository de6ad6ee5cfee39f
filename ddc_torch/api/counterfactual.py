"""`ddc.counterfactual` and `ddc.paths`, which check their arguments and set up an experiment."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ddc_torch.counterfactuals.by_age import ByAge, require_age
from ddc_torch.counterfactuals.cautions import warn_of_doubts
from ddc_torch.counterfactuals.change import Change, change_of
from ddc_torch.counterfactuals.enrichment import Stage, require_smooth_payoff
from ddc_torch.counterfactuals.experiment import Experiment
from ddc_torch.counterfactuals.grid_formula import Measures, formulas_of
from ddc_torch.counterfactuals.initial_conditions.population import type_shares
from ddc_torch.counterfactuals.initial_conditions.start import start_of
from ddc_torch.counterfactuals.money import Money
from ddc_torch.counterfactuals.primitives import Baseline
from ddc_torch.counterfactuals.shared_region import shared_resolution
from ddc_torch.counterfactuals.timing import Timing
from ddc_torch.counterfactuals.type_schedule import Scenario
from ddc_torch.counterfactuals.unchanged import Unchanged, UnchangedByAge
from ddc_torch.data.panel import Panel
from ddc_torch.equations.solve import ModelSolution, solve
from ddc_torch.errors import OptionError
from ddc_torch.inference.resampling.bootstrap import Bootstrap
from ddc_torch.models import Model
from ddc_torch.parts.argument_checks import find_name, positive_integer
from ddc_torch.parts.continuous.cloud import Resolution
from ddc_torch.parts.states import Variable
from ddc_torch.parts.utility.flow_utility import Feature
from ddc_torch.results.counterfactual import Counterfactual
from ddc_torch.results.counterfactual_effects import effects_with_errors
from ddc_torch.results.counterfactual_settling import settled_effects
from ddc_torch.results.paths import Paths
from ddc_torch.results.standard_errors import ErrorKind, EstimateWithErrors
from ddc_torch.shocks import Shocks
from ddc_torch.support.memory_limits import require_memory, within_memory

_PERIODS = 20


@within_memory("The counterfactual")
@torch.inference_mode(False)
@torch.no_grad()
def counterfactual(
    baseline: EstimateWithErrors | ModelSolution | Model,
    *,
    theta: Any = None,
    states: Sequence[Variable] = (),
    utility: Callable[..., Any] | None = None,
    available: Feature | None = None,
    beta: Any = None,
    shocks: Shocks | None = None,
    during: Any = None,
    start: Any = None,
    n_periods: int | None = None,
    measures: Measures | None = None,
    by: str | None = None,
    money: Any = None,
    kind: ErrorKind | None = "sandwich",
    inactive: str | None = None,
    path_steps: int = 4,
) -> Counterfactual:
    """Change the model, solve it again, and compare paths and welfare with the baseline's.

    Args:
        baseline: A result; or a solution or a model, which give no standard errors. A game keeps
            the equilibrium that they hold.
        theta: New parameters: a mapping from some names to values, or all of θ.
        states: State variables that replace those of the same name.
        utility: A payoff `f(theta, x, a)` that is added, such as a tax.
        available: `f(x, a)`, false where an action is banned.
        beta: A new discount factor.
        shocks: Other shocks, with the same actions' wage offers. A `ddc.Free` keeps its estimate.
        during: The periods in which the change holds, such as `range(2, 6)` or `slice(2, None)`.
            They are known from period 0. By default it holds for ever.
        start: One state, as a mapping from variables to values; or a `Panel`, whose units begin
            in their first states. Continuous and interpolated variables keep their real values.
            By default, the baseline's long run; if there is none, or it
            is absorbing, a result's own panel.
        n_periods: The paths' length. By default 20, or all of a finite horizon.
        measures: Names and functions `f(x, a)` or `f(theta, x, a)`. Each action is one already,
            and so is each mean accepted wage.
        by: "age", or the name of the model's `Period`, for means at each age among the units that
            have begun by then. `during` still counts each unit's periods from its start.
        money: The utility of one unit of money: a parameter such as "income" or "-price", a
            number, or a function of theta. Without it, welfare is in utility.
        kind: Of the covariance in the delta method. What `ddc.bootstrap` returned solves the model
            again at each draw, and None gives no standard errors.
        inactive: For `table`, the action that counts as being out. By default, the first.
        path_steps: A game's equilibrium is followed to the new rules in at least so many steps.
    """
    before, result, shares = _solved(baseline, start, kind)
    # The figures are computed when they are read, by which time `before.model` may have changed.
    solved = before._copy()
    model = solved.model
    idle = 0 if inactive is None else find_name(inactive, model.actions, "action", OptionError)
    steps = positive_integer(path_steps, "path_steps", OptionError)
    numeraire = None if money is None else Money(money, model.names, model.theta.detach())

    slopes = result is not None and isinstance(kind, str)
    initial = start_of(start, model, result)
    if by is not None:
        require_age(model, by)
        # Nobody expects ages to begin in a long run.
        initial = replace(initial, caveat=None)

    def resolution(laws: Change) -> Resolution:
        return shared_resolution(laws, initial.own_values, *_timing(during, laws, n_periods))

    change = change_of(model, theta, states, utility, available, beta, shocks, slopes, resolution)
    change = change.on_top_of(solved)
    require_smooth_payoff(solved)
    timing, length = _timing(during, change, n_periods)
    sides = (change.baseline, change.model)
    formulas = (formulas_of(sides[0], measures, slopes), formulas_of(sides[1], measures, slopes))
    scenario = Scenario(change, timing, initial, length, formulas, steps, _tolerance(result))
    first = Baseline.of(solved, shares).on(change.baseline)
    experiment = (Experiment if by is None else ByAge).of(scenario, first)
    settled = None
    if model.cloud is not None:
        settled = settled_effects(Stage(experiment), numeraire, result, kind)
        experiment = settled.stage.experiment
        before = experiment.baseline.solution()
    messages = warn_of_doubts(experiment, result, settled and settled.accuracy)
    return Counterfactual(before, experiment, numeraire, result, kind, idle, messages, settled)


@within_memory("Following the paths")
@torch.inference_mode(False)
@torch.no_grad()
def paths(
    model_or_result: EstimateWithErrors | ModelSolution | Model,
    *,
    start: Any = None,
    n_periods: int | None = None,
    measures: Measures | None = None,
    by: str | None = None,
    kind: ErrorKind | None = "sandwich",
) -> Paths:
    """Follow the exact means of the actions and of other measures while nothing changes.

    Args:
        model_or_result: A result; or a solution or a model, which give no standard errors.
        start: One state or a `Panel`, as for `counterfactual`. A life cycle begins by default in
            a result's own panel, or else evenly in the model's `reachable_from`.
        n_periods: The paths' length. By default 20, or all of a finite horizon.
        measures: Names and functions `f(x, a)` or `f(theta, x, a)`. Each action is one already,
            and so is each mean accepted wage.
        by: "age", or the name of the model's `Period`, for means at each age among the units that
            have begun by then. By default, periods count from the start.
        kind: Of the covariance in the delta method, or what `ddc.bootstrap` returned. None gives
            no standard errors, which take far longer than the paths.
    """
    solved, result, shares = _solved(model_or_result, start, kind)
    solved = solved._copy() if solved is model_or_result else solved
    model, initial = solved.model, start_of(start, solved.model, result)
    if by is not None:
        require_age(model, by)
    if model.has_horizon:
        # Nobody expects a life cycle to begin in a long run.
        initial = replace(initial, caveat=None)
    change, never = Change.none(model), Timing((), False)
    length = _timing(None, change, n_periods)[1]
    if model.cloud is not None:
        change = change.at_resolution(shared_resolution(change, initial.own_values, never, length))
    change = change.on_top_of(solved)
    require_smooth_payoff(solved)
    formulas = formulas_of(change.model, measures, result is not None and isinstance(kind, str))
    scenario = Scenario(change, never, initial, length, (formulas, formulas), 1, _tolerance(result))
    baseline = Baseline.of(solved, shares).on(change.baseline)
    experiment: Experiment = (Unchanged if by is None else UnchangedByAge).of(scenario, baseline)
    settled = None
    if model.cloud is not None:
        settled = settled_effects(Stage(experiment), None, result, kind)
        experiment = settled.stage.experiment
    accuracy = settled and settled.accuracy
    messages = warn_of_doubts(experiment, result, accuracy)
    effects = settled.effects if settled else effects_with_errors(experiment, None, result, kind)
    return Paths.of(experiment, effects, kind, accuracy, messages)


def _solved(
    source: EstimateWithErrors | ModelSolution | Model, start: Any, kind: ErrorKind | None
) -> tuple[ModelSolution, EstimateWithErrors | None, Tensor]:
    """Return the solution of a source, any result behind it, and the types' shares."""
    solution = solve(source) if isinstance(source, Model) else source
    if isinstance(solution, EstimateWithErrors):
        solution = solution._solution_copy()
    if not isinstance(solution, ModelSolution):
        raise OptionError(f"Expected a result, a solution or a model, not {source!r:.80}.")
    result = source if isinstance(source, EstimateWithErrors) else None
    if result is not None and kind is not None:
        result._check_kind(kind)
    elif isinstance(kind, Bootstrap):
        raise OptionError(
            "A bootstrap belongs to its result. Pass that, not its model or solution."
        )
    model, panel_gives_shares = solution.model, isinstance(start, Panel) and result is None
    shares = model.pi.detach() if panel_gives_shares else type_shares(source, model)
    return solution, result, shares


def _tolerance(result: EstimateWithErrors | None) -> float:
    """Return the derivatives' tolerance. A standard error is no more accurate than the estimate."""
    return 1e-9 if result is None else float(min(max(result.method.tol**1.5, 1e-10), 1e-5))


def _timing(during: Any, change: Change, n_periods: int | None) -> tuple[Timing, int]:
    """Return the periods in which the change holds, and the length of paths that fit in memory."""
    model, models = change.baseline, (change.baseline, change.model)
    ages = max((len(m.dynamics.period_rows()) for m in models if m.has_horizon), default=None)
    n_periods = (ages or _PERIODS) if n_periods is None else n_periods
    n_periods = positive_integer(n_periods, "n_periods", OptionError)
    beta = max(float(compared.motion(compared.theta.detach()).beta.max()) for compared in models)
    # By this period all units have ended, or the discount is below rounding error.
    reach = ages or n_periods + 1 + (math.ceil(-37 / math.log(beta)) if beta > 0 else 0)
    timing = Timing.of(during, reach)
    if not change.keeps_grid and (timing.first or not timing.later):
        raise OptionError(
            "The changed model has other states, so the change must hold for ever, from period 0. "
            "Leave out during, or keep the number and the order of each variable's values, and the "
            "states that can be reached."
        )
    per_period = 4 * model.n_players * model.n_actions + model.n_actions**model.n_players
    per_state = per_period * len(timing.first) + (1 if ages else 2 * n_periods)
    require_memory(
        model.n_types * model.n_states * per_state,
        f"Following {model.n_states:,} states over {max(n_periods, len(timing.first)):,} periods",
        "Lower n_periods, or let the rules settle earlier.",
        model.origin.device,
    )
    return timing, n_periods
