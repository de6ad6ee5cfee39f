"""`Panel.check`: the faults of a panel against a model, and the report that lists them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ddc_torch.data.reading.missing_codes import advice_on_codes
from ddc_torch.data.validation.continuous_values import CODES, contradicted_laws, wild_values
from ddc_torch.data.validation.firm_counts import LIMIT_CODES, count_findings
from ddc_torch.data.validation.gaps import gap_findings, numbered_waves
from ddc_torch.data.validation.impossible_moves import impossible_moves
from ddc_torch.data.validation.reports import report_findings
from ddc_torch.data.validation.rows import row_finding, source_of
from ddc_torch.data.validation.wages import WAGE_CODES, wage_findings
from ddc_torch.errors import PanelError, warn
from ddc_torch.likelihood import Observations
from ddc_torch.likelihood.observed.cells import shows
from ddc_torch.likelihood.observed.consecutive import (
    active_players,
    follows,
    positions_of,
    profiles_of,
)
from ddc_torch.likelihood.observed.mismatches import (
    ever_allowed,
    range_faults,
    renumbered,
    require_match,
    unavailable_choices,
)
from ddc_torch.likelihood.observed.reported import (
    as_reported,
    certain_actions,
    following_variables,
    is_taken_as_true,
    possible_reports,
)
from ddc_torch.likelihood.shares import as_declared, dummies, sources
from ddc_torch.models import Model, require_model
from ddc_torch.parts.states import LaggedAction
from ddc_torch.support.console import printable
from ddc_torch.support.finding import ACCEPTED_JUMP, Finding

REMEMBERED = (*CODES, *WAGE_CODES, *LIMIT_CODES)
"""A panel keeps the findings with these codes, so that an estimate does not warn of them again."""


@dataclass(frozen=True, repr=False)
class Report:
    """The findings of `Panel.check`. Print it to read them."""

    title: str
    findings: tuple[Finding, ...]

    @property
    def ok(self) -> bool:
        """Whether no finding is fatal."""
        return not any(finding.fatal for finding in self.findings)

    def enforce(self, stacklevel: int = 2) -> None:
        """Raise one error with all fatal findings, or else warn of each of the others."""
        if not self.ok:
            raise PanelError("\n".join(f.message for f in self.findings if f.fatal))
        for finding in self.findings:
            if finding.category is not None:
                warn(finding.message, above=stacklevel - 2)

    @printable
    def __repr__(self) -> str:
        ordered = sorted(self.findings, key=lambda finding: not finding.fatal)
        kinds: dict[object, str] = {PanelError: "error", None: "note"}
        lines = [f"{kinds.get(f.category, 'warning')}: {f.message}" for f in ordered]
        return "\n".join([self.title, *(lines or ["Nothing to report."])])


def check(
    panel: Observations, model: Model, known: Sequence[Finding], moves: bool = True
) -> Report:
    """Return every finding, beginning with those `known` from when the panel was read."""
    require_model(model)
    require_match(model, panel := renumbered(panel, model))
    # Those findings hold only for the model that read the panel.
    known = [finding for finding in known if finding.code not in REMEMBERED]
    findings = [*known, *out_of_range(panel, model)]
    # A row that could not be placed holds an arbitrary state, of which nothing should be said.
    if not any(finding.fatal or finding.code == "gap" for finding in findings):
        panel = as_reported(panel, model)
        findings += [*gap_findings(panel, model), *_unseen(panel, model)]
        findings += report_findings(panel, model)
    jumps = jumping_variables(known)
    if moves and not any(finding.fatal for finding in findings):
        findings += numbered_waves(panel, model, jumps)
    if moves and not any(finding.fatal for finding in findings):
        findings += [*_choices(panel, model), *_lags(panel, model)]
        findings += [*impossible_moves(panel, model, jumps), *_extrapolated(panel, model)]
        findings += [*wild_values(panel, model), *contradicted_laws(panel, model, jumps)]
        findings += [*wage_findings(panel, model), *count_findings(panel, model)]
    return Report(f"{panel!r} against {type(model).__name__}", tuple(findings))


def jumping_variables(findings: Sequence[Finding]) -> list[str]:
    """Return the variables whose impossible transitions the user has accepted."""
    return [jump.data["variable"] for jump in findings if jump.code == ACCEPTED_JUMP]


def require_lags(panel: Observations, model: Model) -> None:
    """Refuse a lagged action that differs from the action in the period before."""
    space = model.space
    # A panel that was built with its model has been checked.
    for variable in model.declaration.states if panel.grid is None and not model.firms else ():
        if not isinstance(variable, LaggedAction):
            continue
        # The players' lags are neighbouring digits of the state, so one comparison covers them all.
        axes = [space.axis(space.name_for(variable.name, j)) for j in range(model.n_players)]
        wrong = positions_of(panel, model, axes)[1:] != profiles_of(panel, model)[:-1]
        if (wrong & follows(panel)[1:]).any():
            Report("", tuple(_lags(panel, model))).enforce()


def out_of_range(panel: Observations, model: Model) -> Iterator[Finding]:
    """Yield a finding for states and actions that the model does not have."""
    for bad, fault, rest in range_faults(model, panel):
        if panel.firm is None:
            rest += advice_on_codes(
                {*panel.state[bad].tolist(), *panel.action[bad].ravel().tolist()}
            )
        yield row_finding(panel, "out_of_range", bad.numpy(), fault, rest, fatal=True)


def _unseen(panel: Observations, model: Model) -> Iterator[Finding]:
    """Yield a note on each column with unseen cells, but for those that follow from reports."""
    if panel.unseen is None:
        return
    sources = [source_of(panel, name) for name in model.space.names]
    sources += [f"column {panel.column(f'action {j}')!r}" for j in range(model.n_players)]
    dropped = [name for name in following_variables(model) if not is_taken_as_true(panel, name)]
    for k, (source, rows) in enumerate(zip(sources, panel.unseen.numpy().T, strict=True)):
        if rows.any() and k not in map(model.space.names.index, dropped):
            rest = ". The likelihood sums over it, as missing at random."
            note = row_finding(panel, "unseen", rows, f"{source} is missing", rest)
            yield replace(note, category=None)


def _choices(panel: Observations, model: Model) -> Iterator[Finding]:
    """Yield findings for actions that are chosen but unavailable, or never chosen."""
    for bad, fault, rest in unavailable_choices(model, panel):
        yield row_finding(panel, "unavailable_action", bad.numpy(), fault, rest, fatal=True)
    table = ever_allowed(model, panel)
    active = (active_players(panel, model) & ~panel.unseen_actions).T
    for player, chosen in enumerate(panel.action.numpy().T):
        column = f"column {panel.column(f'action {player}')!r}"
        if panel.firm is not None and "action 0" not in panel.columns:
            column = "the panel"
        allowed = np.broadcast_to(True, (model.n_actions, panel.n_rows))
        allowed = allowed if table is None else table[player].numpy()
        if panel.offered is not None:
            allowed = allowed & panel.offered.chunk(model.n_players, 1)[player].numpy().T
        counts = np.bincount(chosen, active[player], model.n_actions)
        # A true action need not be reported as itself.
        counts = possible_reports(model) @ counts
        placed = ~panel.unseen_states | (table is None)
        for action in np.flatnonzero(counts == 0):
            if (possible := allowed[action] & active[player] & placed).any():
                fault = f"{column} never has action {model.actions[action]!r}, which is available"
                rest = (
                    ". Parameters that belong to that action alone have no finite estimate. Check "
                    "the coding, or drop the action."
                )
                yield row_finding(panel, "never_chosen", possible, fault, rest)


def _lags(panel: Observations, model: Model) -> Iterator[Finding]:
    for variable in model.declaration.states if model.firms is None else ():
        if not isinstance(variable, LaggedAction):
            continue
        for player, chosen in enumerate(panel.action.numpy().T):
            name = model.space.name_for(variable.name, player)
            lag, before = positions_of(panel, model, [model.space.axis(name)]), np.roll(chosen, 1)
            bad = follows(panel) & (lag != before) & active_players(panel, model)[:, player]
            bad &= shows(panel, model, [name]) & np.roll(
                certain_actions(panel, model)[:, player], 1
            )
            if bad.any():
                row = int(bad.argmax())
                fault = f"{source_of(panel, name)} is {model.actions[lag[row]]!r}"
                rest = (
                    f", but column {panel.column(f'action {player}')!r} is "
                    f"{model.actions[before[row]]!r} in the period before. Correct the data, or "
                    "let Panel.from_frame derive the lag, with model= and "
                    f"state={{{variable.name!r}: None}}."
                )
                yield row_finding(panel, "contradicting_lag", bad, fault, rest, fatal=True)


def _extrapolated(panel: Observations, model: Model) -> Iterator[Finding]:
    for name, observed in panel.exact.items():
        grid, values = model.space.axis(name).values.numpy(), observed.numpy()
        if len(grid) > 1:
            bad = (values < 2 * grid[0] - grid[1]) | (values > 2 * grid[-1] - grid[-2])
            if bad.any():
                fault = f"{source_of(panel, name)} is {values[bad.argmax()]:g}"
                rest = (
                    f", more than a step beyond the grid from {grid[0]:g} to {grid[-1]:g}, so the "
                    "continuation value is extrapolated. Check the units, or widen the grid."
                )
                yield row_finding(panel, "beyond_the_grid", bad, fault, rest)


def require_like(panel: Observations, model: Model, estimated: Observations) -> None:
    """Refuse a panel of which a model that was fitted to another can say nothing."""
    require_lags(panel, model)
    covariates = as_declared(model, panel)
    for category in sources(model.type_covariates):
        seen = dummies(category, as_declared(model, estimated))
        for name in dummies(category, covariates) if seen else ():
            if name not in seen and bool(covariates[name].any()):
                raise PanelError(
                    f"some units have {name!r}, but the estimate knows only {seen}. Recode those "
                    "units, or leave them out."
                )
