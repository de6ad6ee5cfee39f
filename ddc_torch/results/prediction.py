"""What an estimated model says of a panel: its choices, its units' types, and its likelihood."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from operator import attrgetter

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ddc_torch.data.panel import Panel
from ddc_torch.data.simulation.normal_choices import wage_columns
from ddc_torch.data.validation.checks import require_like
from ddc_torch.data.validation.continuous_values import standing_off, wild_values
from ddc_torch.equations.solve import ModelSolution
from ddc_torch.errors import warn
from ddc_torch.estimation.equilibria.choice_fit import compare_choices, forecasts, shows_states
from ddc_torch.estimation.estimated import Estimate
from ddc_torch.likelihood import Mixture, Sample, build_likelihood, choice_values
from ddc_torch.likelihood.lattice.sums import Lattice
from ddc_torch.likelihood.observed.markets import actions_seen
from ddc_torch.likelihood.observed.mismatches import renumbered, require_fitting
from ddc_torch.likelihood.terms.choices import ChoiceTerm
from ddc_torch.likelihood.terms.first_state import REMEDY, STATIONARY
from ddc_torch.likelihood.terms.outcomes import outcome_rows
from ddc_torch.models import Model
from ddc_torch.parts.utility.outcome_formulas import unchecked
from ddc_torch.process.ergodic.distribution import long_run
from ddc_torch.results.firm_prediction import by_firm, own_labels, without_outcomes
from ddc_torch.results.unseen import RowTables
from ddc_torch.shocks import Normal
from ddc_torch.support.memory_limits import require_memory, within_memory

_RARE = 1.25
"""A first state lies outside the long run if it is so many times as far out as a fit is trusted."""


@dataclass(frozen=True, eq=False, repr=False)
class Prediction:
    """Predicted choices and types, by unit id and period. Types and players count from 1.

    Choice probabilities have one column for each action, or in a game each (player, action).
    They are NaN where the player is gone. Anonymous firms have a row each, and are told apart by
    `entrant`, their own variables and a `number`.
    """

    choices: pd.DataFrame
    """The forecast of each choice: types are weighted by the unit's earlier periods only."""
    choices_prior: pd.DataFrame
    """Here types are weighted by their shares given the covariates, whatever the unit did."""
    choices_posterior: pd.DataFrame
    """Here they are weighted by `types`, which have seen the choice, and so flatter the fit."""
    choices_by_type: pd.DataFrame
    """Each type's own probabilities, with the type as the columns' first level."""
    types: pd.DataFrame
    """Each unit's posterior type probabilities, given all its rows."""
    unit_loglik: pd.Series
    """Each unit's log-likelihood, times its weight and its frequency."""
    rows: pd.Index
    """The label that each row of the choice frames has in the user's frame.

    It is missing for the potential entrants that `Panel.from_firms` added. A join on these labels
    needs a frame whose index has no repeats.
    """
    outcomes: pd.DataFrame = field(default_factory=pd.DataFrame)
    """Each outcome's mean given the row's state and choice, and the unit's earlier periods.

    For a column of wages it is the mean accepted log wage, and NaN after an action without one.
    """
    outcomes_by_type: pd.DataFrame = field(default_factory=pd.DataFrame)
    """Each type's own means, with the type as the columns' first level."""
    hidden: dict[str, pd.DataFrame] = field(default_factory=dict)
    """For each hidden variable, its values' probabilities given all of the unit's periods."""
    unseen: dict[str, pd.DataFrame] = field(default_factory=dict)
    """The same for each variable and for the true "action", in the periods that do not show it.

    Those include the periods of gaps that the likelihood sums over.
    """

    @property
    def loglik(self) -> float:
        """The panel's log-likelihood, with the first state treated as in the estimation."""
        return float(self.unit_loglik.sum())

    def __repr__(self) -> str:
        return (
            f"Prediction({len(self.types):,} units, {len(self.choices):,} rows, "
            f"loglik={self.loglik:.4f})"
        )


@within_memory("The prediction")
@torch.no_grad()
def predict(result: Estimate, panel: Panel | None = None) -> Prediction:
    """Apply the model, solved at the estimate, to a panel: by default the estimated one."""
    panel = result.panel if panel is None else panel
    model, sample, mixture = _likelihood(result, panel)
    logliks = sample.units.weighted(mixture.unit_loglik) * panel.mean_weight
    units = panel.unit_ids.rename(panel.column("unit"))
    index = pd.MultiIndex.from_arrays(
        [units[panel.unit.numpy()], panel.time.numpy()], names=[units.name, panel.column("time")]
    )
    if panel.firm is not None:
        index = by_firm(index, panel, model)
    types = pd.RangeIndex(1, model.n_types + 1, name="type")
    actions = pd.Index(model.actions, name="action")
    names = pd.Index(model.outcome_names, name="outcome")
    players = [pd.RangeIndex(1, model.n_players + 1, name="player")] * (model.n_players > 1)
    columns = pd.MultiIndex.from_product([*players, actions]) if players else actions

    def by_type(tables: Sequence[Tensor] | Tensor, *levels: pd.Index) -> pd.DataFrame:
        side_by_side = torch.cat([*tables], 1).cpu().numpy()
        return pd.DataFrame(side_by_side, index, pd.MultiIndex.from_product([types, *levels]))

    tables: _Tables | RowTables
    if sample.lattice is None:
        tables, unseen = _Tables(model, sample, mixture), {}
        hidden = {name: table.set_axis(index) for name, table in tables.hidden()}
    else:
        part = partial(_on_lattice, result, panel)
        tables = RowTables(model, sample.lattice, part, partial(_outcome_means, model))
        unseen = dict(tables.unseen())
        hidden = {axis.name: unseen[axis.name].reindex(index) for axis in model.space.hidden}
    means = [*tables.outcomes]
    if panel.firm is not None:
        lacking = torch.from_numpy(without_outcomes(model, panel, result.panel))
        means = [each.masked_fill(lacking.to(each.device), torch.nan) for each in means]
    earlier, prior, posterior = (
        pd.DataFrame(t.cpu().numpy(), index, columns) for t in tables.choices
    )
    return Prediction(
        earlier,
        prior,
        posterior,
        by_type(tables.choices_by_type, *players, actions),
        pd.DataFrame(mixture.posterior.T.cpu().numpy(), units, types),
        pd.Series(logliks.cpu().numpy(), units, name="loglik"),
        panel.row_labels if panel.firm is None else own_labels(model, panel),
        pd.DataFrame(means[0].cpu().numpy(), index, names),
        by_type(means[1:], names),
        hidden,
        unseen,
    )


class _Tables:
    """What `RowTables` holds, for a panel whose rows lack no more than the hidden chains."""

    def __init__(self, model: Model, sample: Sample, mixture: Mixture) -> None:
        self._axes, panel, self._weights = model.space.hidden, sample.panel, mixture.row_weights()
        earlier, prior, posterior = (
            self._weights.earlier,
            self._weights.prior,
            self._weights.posterior,
        )
        # (types, hidden values, rows, players, actions)
        cell = sample.sites.cell.view(-1, panel.n_rows, model.n_players).to(mixture.logits.device)
        ccp = mixture.log_ccp.exp().mT[:, cell % (model.n_players * sample.sites.size)]
        if model.space.exits is not None:
            ccp = ccp.where(model.space.active(panel.state).T[..., None].to(ccp.device), torch.nan)
        chosen = earlier + mixture.log_ccp.flatten(1)[:, cell].sum(-1)
        means = _outcome_means(model, sample, mixture).unflatten(1, chosen.shape[1:])

        def mixed(log_weights: Tensor, table: Tensor) -> Tensor:
            return _mean(log_weights.flatten(0, 1).softmax(0), table.flatten(0, 1))

        self.choices = [mixed(weights, ccp) for weights in (earlier, prior, posterior)]
        self.choices_by_type = [*map(_mean, earlier.softmax(1), ccp)]
        self.outcomes = [mixed(chosen, means), *map(_mean, chosen.softmax(1), means)]

    def hidden(self) -> Iterator[tuple[str, pd.DataFrame]]:
        sizes = [axis.size for axis in self._axes]
        for k, axis in enumerate(self._axes):
            joint = self._weights.posterior.exp().sum(0).unflatten(0, sizes).movedim(k, 0)
            marginal = joint.reshape(axis.size, -1, joint.shape[-1]).sum(1).T.cpu().numpy()
            labels = pd.Index(axis.shown(np.arange(axis.size)), name=axis.name)
            yield axis.name, pd.DataFrame(marginal, columns=labels)


def _on_lattice(result: Estimate, panel: Panel, lattice: Lattice) -> tuple[Sample, Mixture]:
    return _likelihood(result, panel, lattice)[1:]


def _likelihood(
    result: Estimate, panel: Panel, lattice: Lattice | None = None
) -> tuple[Model, Sample, Mixture]:
    """Return the panel's likelihood at the estimate, with the model and the sample behind it."""
    model = result._model
    result._require_same_formulas()
    require_fitting(model, renumbered(panel, model))
    solution = _solution_for(result, panel)
    model = model if solution is result._solution else solution.model
    sample, mass = Sample(model, panel, False, result.initial_state, lattice), None
    cases = model.n_types * (1 if sample.lattice else len(model.space.hidden_steps))
    require_memory(
        panel.n_rows * model.n_players * model.n_actions * (2 * cases + model.n_types + 3),
        f"Predicting {model.n_actions:,} actions in {panel.n_rows:,} rows",
        "Predict some units at a time, with panel.select.",
        model.origin.device,
    )
    require_like(panel, model, result.panel)
    if result.initial_state in STATIONARY:
        sample.first.require_recurrent(model.recurrent_states())
        mass = long_run(solution.beliefs, sample.first_states, REMEDY).mass
        sample.first.require_resolved(mass)
    picked, flow = sample.sites.pick(solution.grid_values), solution.beliefs.flow
    values = choice_values(sample.sites, model.theta, flow, picked, includes_flow=True)
    mixture = build_likelihood(
        sample, values, model.type_logits(), theta=model.theta, ergodic=mass, checked=True
    ).checked()
    return model, sample, mixture


@torch.no_grad()
def choices_taken(result: Estimate) -> np.ndarray | None:
    """Where only net changes were seen, return the actions that they lead the fit to expect."""
    return None if result.panel.net_only is None else _likelihood(result, result.panel)[2].taken()


def _solution_for(result: Estimate, panel: Panel) -> ModelSolution:
    """Return the estimate's solution, on other points if the panel lies beyond the result's."""
    solution, cloud = result._solution, result._model.cloud
    if cloud is None or panel is result.panel:
        return solution
    values, region = cloud.stacked(panel.exact), cloud.region
    distance, known = (
        region.distance(region.standard(each))
        for each in (values, cloud.stacked(result.panel.exact))
    )
    # The estimate's own rows are predicted as they were fitted, in whatever panel they come.
    far = distance > known.max().clamp_min(1) + 1e-6
    if not bool(far.any()):
        return solution
    for finding in wild_values(panel, result._model):
        if finding not in panel.findings:
            warn(finding.message)
    first = torch.zeros_like(far).index_fill(0, panel.first_rows, True)
    moving = region.standard(values) * values.new_tensor(
        [n not in cloud.traits for n in cloud.names]
    )
    if (
        result.initial_state in STATIONARY
        and (bad := first & (region.distance(moving) > _RARE)).any()
    ):
        warn(
            f"The first state in {panel.locate(bad)[1]} lies far outside the long run, from which "
            f'initial_state="{result.initial_state}" takes it to be drawn. `choices_by_type` is '
            "right, but the log-likelihood and the types' probabilities are not. Estimate with "
            'initial_state="conditional" to predict such units.'
        )
    # Points that reached a wild value would be too sparse for all the other rows.
    sound = torch.from_numpy(~np.any([*map(standing_off, values.numpy().T)], 0))
    return solution.covering(values[sound]) if bool((far & sound).any()) else solution


def choice_fit(result: Estimate) -> pd.DataFrame:
    """Compare observed with fitted frequencies by (player, action); see `compare_choices`."""
    model, fit = result._model, vars(result).get("fit")
    is_plain = fit is not None and (fit.problem.sample.lattice is None or shows_states(model))
    if fit is not None and is_plain and result.converged and result.method.steps is None:
        # The last iterate is the model's solution, so nothing needs solving.
        fitted = forecasts(fit.mixture, model.n_players)
    else:
        fitted = predict(result).choices.to_numpy()
    return compare_choices(model, result.panel, fitted, choices_taken(result)).drop(columns="tail")


def _mean(shares: Tensor, table: Tensor) -> Tensor:
    """Average a table (cases, rows, ...) by `shares` (cases, rows), which gives (rows, columns).

    An outcome that exists in some cases only has its mean over those.
    """
    terms = shares[..., None] * table.flatten(2)
    if not bool((absent := terms.isnan()).any()):
        return terms.sum(0)
    return terms.nansum(0) / (shares[..., None] * ~absent).sum(0)


def _outcome_means(model: Model, sample: Sample, mixture: Mixture) -> Tensor:
    """Return the means, (types, rows, outcomes), with NaN for a distribution that has none."""
    panel, wages = sample.latent.rows, _accepted_wages(model, sample, mixture.choices)
    means = model.theta.new_full((model.n_types, panel.n_rows, len(model.outcome_names)), torch.nan)
    for k, rows in enumerate(
        outcome_rows(model, panel.state, actions_seen(model, panel), panel.exact)
    ):
        with unchecked(), suppress(NotImplementedError):
            is_wage = rows.name in wages
            means[..., k] = (
                wages[rows.name] if is_wage else rows.read(model.theta, attrgetter("mean"))
            )
    return means


def _accepted_wages(model: Model, sample: Sample, choices: ChoiceTerm) -> dict[str, Tensor]:
    """Return each column's mean log wage given that the row's action was chosen, (types, rows)."""
    if not (isinstance(family := choices.shocks, Normal) and family.wages):
        return {}
    paying = [*map(model.actions.index, family.wages)]
    by_cell = torch.full_like(choices.values, torch.nan)
    by_cell[:, paying] = family.accepted(choices.values, 1)[0]
    chosen = by_cell.flatten(1)[:, sample.sites.cell.to(by_cell.device)]
    return wage_columns(model, sample.latent.rows.action.to(chosen.device), chosen)
