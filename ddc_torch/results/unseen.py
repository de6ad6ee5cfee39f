"""Predictions for a panel whose likelihood sums over a lattice, and what that panel does not show.

The estimator's lattice shares its nodes between units. Here each period needs its own, so the
units are taken some at a time.
"""

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ddc_torch.likelihood import Mixture, Sample
from ddc_torch.likelihood.lattice.bridges import Bridges
from ddc_torch.likelihood.lattice.building import BRIDGE, Visits
from ddc_torch.likelihood.lattice.choosing import in_parts
from ddc_torch.likelihood.lattice.layout import LEAST, Layout
from ddc_torch.likelihood.lattice.sums import Lattice, LatticeMixture
from ddc_torch.likelihood.observed.reported import report_probabilities
from ddc_torch.models import Model


class RowTables:
    """Tables by the panel's rows, and the probabilities of the variables' values by period.

    A row before the state that its unit is conditioned on has NaN.
    """

    def __init__(
        self,
        model: Model,
        lattice: Lattice,
        likelihood: Callable[[Lattice], tuple[Sample, Mixture]],
        outcome_means: Callable[[Sample, Mixture], Tensor],
    ) -> None:
        self._model, self._timeline, n_rows = model, lattice.timeline, lattice.panel.n_rows
        timeline, width = lattice.timeline, model.n_players * model.n_actions
        self.choices = torch.full((3, n_rows, width), torch.nan, dtype=torch.float64, device="cpu")
        """The reports' probabilities given earlier data, given none, and given all."""
        self.choices_by_type = self.choices.new_full((model.n_types, n_rows, width), torch.nan)
        shape = (1 + model.n_types, n_rows, len(model.outcome_names))
        self.outcomes = self.choices.new_full(shape, torch.nan)
        """The means over all types, and then each type's."""
        self._lacking = np.hstack([timeline.seen, timeline.action]) < 0
        sizes = [*(axis.size for axis in model.space.axes), *[model.n_actions] * model.n_players]
        self._place = self._lacking.cumsum(0) - 1
        self._chances = [*map(np.zeros, zip(self._lacking.sum(0), sizes, strict=True))]
        self._reported = report_probabilities(model, model.theta.cpu())
        self._segment = np.repeat(np.arange(len(timeline.first)), timeline.length)
        for part in in_parts(timeline):
            sample, mixture = likelihood(part)
            assert isinstance(mixture, LatticeMixture)
            self._add(mixture, outcome_means(sample, mixture).cpu())

    def unseen(self) -> Iterator[tuple[str, pd.DataFrame]]:
        """Yield each variable and action with its values' probabilities where it was not seen."""
        model, timeline, panel = self._model, self._timeline, self._timeline.panel
        units = panel.unit_ids.rename(panel.column("unit"))[timeline.unit]
        index = pd.MultiIndex.from_arrays(
            [units, timeline.time], names=[units.name, panel.column("time")]
        )
        columns = [pd.Index(a.shown(np.arange(a.size)), name=a.name) for a in model.space.axes]
        for player in range(model.n_players):
            name = f"action_{player + 1}" if model.n_players > 1 else "action"
            columns.append(pd.Index(model.actions, name=name))
        for labels, lacking, chances in zip(columns, self._lacking.T, self._chances, strict=True):
            if lacking.any() and labels.name != model.space.period:
                yield str(labels.name), pd.DataFrame(chances, index[lacking], labels)

    def _add(self, mixture: LatticeMixture, means: Tensor) -> None:
        lattice, model = mixture.latent, self._model
        flows, counts = mixture.weights(mixture.posterior)
        ccp = mixture.log_ccp.exp().mT.cpu()
        nodes, earlier = mixture.passes.log_sums.cpu(), mixture.log_earlier().cpu()
        cell = mixture.choices.counts.sites.cell
        reports, prior = ccp @ self._reported, mixture.log_prior.cpu()
        for visits in lattice.visits or ():
            flow, edges = flows[visits.step].cpu(), lattice.graph.steps[visits.step].factor
            assert edges is not None
            codes = lattice.graph.codes[edges.cpu().numpy()]
            self._add_chances(lattice, visits.period[visits.entries], codes, flow.sum(0).numpy())
            weights = nodes[:, visits.node] + earlier[:, self._segment[visits.period]]
            mass = torch.zeros_like(weights).index_add_(1, torch.from_numpy(visits.entries), flow)
            if not (is_row := self._timeline.is_row[visits.period]).any():
                continue
            items = lattice.choice_items(visits.factor[is_row])
            table = reports[:, cell[items] % ccp.shape[1]]
            if model.space.exits is not None:
                table = table * model.space.active(lattice.rows.state[items]).T[..., None]
            self._add_choices(visits, is_row, table.flatten(2), weights, mass, prior)
            if model.outcome_names:
                of_row = is_row[visits.entries]
                items, entries = lattice.choice_items(codes[of_row]), visits.entries[of_row]
                chosen = (
                    mixture.log_ccp.flatten(1).cpu()[:, cell[items]].sum(2) + weights[:, entries]
                )
                periods = visits.period[entries]
                chosen += self._log_reports(periods, lattice.rows.action[items])
                rows, mixed, by_type = self._means(periods, chosen, means[:, items])
                self.outcomes[:, rows] = torch.cat([mixed[None], by_type])
        if isinstance(lattice.bridges, Bridges):
            weights = counts[BRIDGE] / lattice.bridges(mixture.chances).clamp_min(LEAST)
            for name, chances in lattice.bridges.marginals(mixture.chances, weights):
                k, periods = model.space.names.index(name), lattice.bridged_periods
                self._chances[k][self._place[periods, k]] = 0
                np.add.at(self._chances[k], self._place[periods, k], chances.cpu().numpy())

    def _add_choices(
        self,
        visits: Visits,
        is_row: np.ndarray,
        table: Tensor,
        earlier: Tensor,
        mass: Tensor,
        prior: Tensor,
    ) -> None:
        periods = visits.period[is_row]
        rows, forecast, by_type = self._means(periods, earlier[:, is_row], table)
        self.choices[0, rows] = forecast
        shares = prior[:, self._timeline.panel.unit[rows], None].exp()
        self.choices_by_type[:, rows], self.choices[1, rows] = by_type, (shares * by_type).sum(0)
        self.choices[2, rows] = self._means(periods, mass[:, is_row].log(), table)[1]
        if self._model.space.exits is not None:
            for each in (self.choices, self.choices_by_type):
                by_player = each[:, rows].unflatten(2, (self._model.n_players, -1))
                each[:, rows] = (by_player / by_player.sum(3, keepdim=True)).flatten(2)

    def _means(
        self, periods: np.ndarray, log_weights: Tensor, table: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return the periods' rows, and the weighted means of a table overall and by type."""
        distinct, place = map(torch.from_numpy, np.unique(periods, return_inverse=True))
        zeros = log_weights.new_zeros(len(log_weights), len(distinct))
        log_weights, index = log_weights.clamp_min(-1e300), place.expand_as(log_weights)
        top = zeros.scatter_reduce(1, index, log_weights, "amax", include_self=False)
        weights = (log_weights - top[:, place]).exp()[..., None] * ~table.isnan()
        sums, totals = (
            table.new_zeros(*top.shape, table.shape[2]).index_add_(1, place, terms)
            for terms in (weights * table.nan_to_num(), weights)
        )
        scale = (top - top.amax(0)).exp()[..., None]
        rows = torch.from_numpy(self._timeline.row)[distinct]
        return rows, (scale * sums).sum(0) / (scale * totals).sum(0), sums / totals

    def _log_reports(self, periods: np.ndarray, true: Tensor) -> Tensor:
        report = torch.from_numpy(self._timeline.report[periods])
        return self._reported[:, true, report].log().where(report >= 0, 0.0).sum(2)

    def _add_chances(
        self, lattice: Layout, periods: np.ndarray, codes: np.ndarray, mass: np.ndarray
    ) -> None:
        space, (_, profile, state) = self._model.space, lattice.decoded(codes)
        values = [space.position(name, torch.from_numpy(state)).numpy() for name in space.names]
        for k, value in enumerate([*values, *lattice.profiles[:, profile]]):
            some = self._lacking[periods, k]
            np.add.at(self._chances[k], (self._place[periods[some], k], value[some]), mass[some])
