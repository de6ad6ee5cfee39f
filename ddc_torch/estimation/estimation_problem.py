"""What is to be estimated: a model, a panel and its initial conditions, checked together."""

import copy
import math
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ddc_torch.data.panel import Panel
from ddc_torch.data.validation.checks import require_lags
from ddc_torch.equations import Beliefs
from ddc_torch.errors import OptionError, PanelError
from ddc_torch.estimation.design import spread, static_design
from ddc_torch.estimation.domain.edges import law_without_derivative
from ddc_torch.estimation.domain.natural_bounds import natural_bounds
from ddc_torch.estimation.domain.shock_sizes import resized_scales, with_floors
from ddc_torch.estimation.domain.transition_checks import (
    require_all_values_reached,
    require_sums_kept,
)
from ddc_torch.estimation.m_step import DesignProducts
from ddc_torch.estimation.m_step.first_stage import first_stage_theta
from ddc_torch.estimation.m_step.metric import Metric, centring
from ddc_torch.estimation.step_control import StepControl
from ddc_torch.likelihood import Design, Sample
from ddc_torch.likelihood.latent.chain import require_start
from ddc_torch.likelihood.observed.mismatches import renumbered, require_fitting
from ddc_torch.likelihood.observed.reported import as_reported
from ddc_torch.likelihood.observed.seen_choices import SeenChoices
from ddc_torch.likelihood.terms.first_state import INITIAL_STATES, STATIONARY
from ddc_torch.likelihood.terms.outcomes import Underflow
from ddc_torch.models import Model, require_model
from ddc_torch.models.integration import with_points
from ddc_torch.models.resolution import keeping_basis
from ddc_torch.models.twin import cheaper_twin
from ddc_torch.parts.argument_checks import find_name
from ddc_torch.parts.utility.flow_utility import UndefinedUtility
from ddc_torch.support.memory_limits import require_memory

_CHUNK_ENTRIES = 4_000_000
"""Types are batched while their Y stays this small. Larger arrays fall out of the cache."""
_CHUNK_AT_DATA = 2**24
"""The same for their design, so that one group's memory serves the next."""


class Problem:
    """A model with its data, which every run shares. The θ that the model holds is never read."""

    shared_metric: Metric | None = None
    """The metric of every M-step in a batch, whose fits must not depend on each other."""

    def __init__(self, model: Model, panel: Panel, initial_state: str = "stationary") -> None:
        require_model(model)
        find_name(initial_state, INITIAL_STATES, "initial_state", OptionError)
        model, panel = keeping_basis(model), renumbered(panel, model)
        if model.declaration.misreport is not None:
            require_fitting(model, panel)
            panel = as_reported(panel, model)
        self.model, self.panel, self.initial_state = model, panel, initial_state
        self.sample = Sample(model, panel, initial_state=initial_state)
        require_lags(panel, model)
        require_start(model, self.stationary)
        require_all_values_reached(model, self.stationary)
        if model.declaration.laws() or model.outcome_names or model.space.hidden:
            with torch.no_grad():
                if bounds := natural_bounds(model, self.sample):
                    self.model = model = model.constrain(bounds=bounds)
                model.motion(first := model.constraints.apply(model.origin[None]))
                for source in self.sample.sources:
                    source.require_regular(first)
                try:
                    self.sample.direct_terms(first, checked=True)
                except Underflow:
                    self.sample.direct_terms(self.first_theta, checked=True)
                require_sums_kept(model, first)
                if fault := law_without_derivative(model, first):
                    raise UndefinedUtility(fault)
        if model.n_types > panel.n_units:
            raise PanelError(
                f"the model has {model.n_types} types, but the panel has only {panel.n_units} "
                "unit(s). Use fewer types, or more units."
            )
        # The M-step's curvature in all types' parameters, and each unit's scores.
        width = model.n_types * (len(model.names) + 1 + len(model.type_covariates))
        job = f"Fitting {model.n_types:,} type(s) to {panel.n_units:,} units"
        needed = width * (8 * width + 3 * panel.n_units)
        needed += (1 if self.sample.lattice else 6) * width * self.sample.n_nodes
        require_memory(needed, job, "Use fewer types or units.", model.origin.device)
        if self.stationary:
            self.sample.first.require_recurrent(model.recurrent_states())
        self.starts = model.origin[None]
        """The model's first values, with any free scale of the shocks at a sensible size."""
        if self.sample.seen is not None and self.sample.seen.inputs.table.free_scales():
            self._size_shocks(self.sample.seen)

    def _size_shocks(self, seen: SeenChoices) -> None:
        """Move the free scales that begin far off, and take their bounds and units from there."""
        self.model = with_floors(self.model, None)
        model, theta, starts = self.model, self.first_theta.clone(), self.starts.clone()
        for name, value in resized_scales(model, self.sample, theta).items():
            starts[0, model.names.index(name)] = theta[0, model.names.index(name)] = value
        self.starts = replace(model.constraints, pin=None).apply(starts)
        self.model = with_floors(model, self.starts)
        self.first_theta = replace(self.model.constraints, pin=None).apply(theta)
        seen.least_units = seen.inputs.table.least_units(seen.inputs.numbers(self.starts)[0])

    @property
    def stationary(self) -> bool:
        """Whether the likelihood includes the first state's ergodic density."""
        return self.initial_state in STATIONARY

    @property
    def fits_first_state(self) -> bool:
        """Whether θ maximises that density too."""
        return self.initial_state == "stationary_ml"

    @property
    def needs_long_run(self) -> bool:
        """Whether that density affects the estimate. Held fixed, it cannot with one type."""
        is_latent = self.model.is_mixture or self.sample.latent.sums_first_states
        return self.fits_first_state or (self.stationary and is_latent)

    @cached_property
    def uniform(self) -> Beliefs:
        """One type to whom every available action is worth the same."""
        equal = self.model.origin.new_zeros(1, self.model.n_players, self.model.n_actions, 1, 1)
        theta = self.first_theta if self.model.shocks_vary else None
        return Beliefs(self.model, self.model.normalised(equal), theta)

    @cached_property
    def static(self) -> Design:
        """The design of the flow utility under those beliefs, where the search for θ begins."""
        cheap = self.twin or self
        return static_design(self.sample, cheap.uniform, self.first_theta)

    @cached_property
    def twin(self) -> "Problem | None":
        """The same data under a cheaper version of the model, if there is one."""
        if (model := cheaper_twin(self.model, self.sample.sites.n_levels)) is None:
            return None
        return self._for_model(model, self.sample.for_twin())

    @cached_property
    def first_theta(self) -> Tensor:
        """The model's first values, with transitions and outcomes fitted to their own data."""
        rules = replace(self.model.constraints, pin=None)
        origin = rules.apply(self.model.origin[None])
        if not self.sample.has_direct_parameters:
            return origin
        return self.control.shortened(origin, first_stage_theta(self.sample, rules, origin))

    @property
    def control(self) -> StepControl:
        """The rule for the length of every step in θ."""
        return StepControl(self.model, self.sample, self.fits_first_state)

    def as_in_the_paper(self) -> "Problem":
        """Return it with the first state's density held fixed, which any equation can estimate."""
        return self._with(initial_state="stationary") if self.stationary else self

    def as_likelihood(self) -> "Problem":
        """Return it with θ maximising the first state's density too."""
        return self._with(initial_state="stationary_ml") if self.stationary else self

    def as_conditional(self) -> "Problem":
        """Return it with the first state taken as given."""
        return self._with(initial_state="conditional")

    def on(self, sample: Sample) -> "Problem":
        """Return it for the same panel under other weights, or as a batch."""
        return self._with(sample=sample)

    def with_points(self, count: int) -> "Problem":
        """Return it with so many points of integration over its normal shocks."""
        model = with_points(self.model, count)
        return self._for_model(model, self.sample.with_shocks_of(model))

    def _for_model(self, model: Model, sample: Sample) -> "Problem":
        other = self._with(model=model, sample=sample)
        vars(other).pop("uniform", None)
        return other

    def _with(self, **changes: object) -> "Problem":
        other = copy.copy(self)
        vars(other).pop("twin", None)
        vars(other).update(changes)
        return other

    def moments(self, design: Design) -> DesignProducts:
        """Return what the M-step needs of a design, which transitions and outcomes join here."""
        if rows := self.sample.direct_terms(design.centre):
            design = replace(design, terms=(*design.terms, *rows))
        return DesignProducts(design, self.sample, self.centring, self.shared_metric)

    @cached_property
    def centring(self) -> Tensor | None:
        """The change of coordinates that keeps parameters from being nearly collinear, if any.

        It comes from the flow utility, in which no solver's error can pass for variation.
        """
        model, covariates = self.model, self.sample.units.distinct_covariates
        try:
            gram = spread(self.sample, self.static.slope[0]).cpu().numpy()
        except UndefinedUtility:
            gram = np.eye(len(model.names))
        # Shared parameters come after those of each type, so that they stay shared when centred.
        rules, names = model.constraints, model.names
        order = [k for k, name in enumerate(names) if name not in rules.fixed]
        limited = {*map(names.index, rules.ranges), *([rules.pin.column] if rules.pin else [])}
        limited |= {names.index(each.name) for each in rules.of_types}
        order.sort(key=lambda k: (k in limited, names[k] in rules.shared))
        of_theta = centring(gram, order, sum(k not in limited for k in order))
        width = covariates.shape[1]
        n_free = 0 if rules.pin and rules.pin.column >= len(names) else width
        of_logits = centring((covariates.T @ covariates).cpu().numpy(), [*range(width)], n_free)
        for k in (k for k in order if names[k] not in rules.shared):
            of_theta[[name in rules.shared for name in names], k] = 0
        if all(np.count_nonzero(mix) == len(mix) for mix in (of_theta, of_logits)):
            return None
        return torch.block_diag(*map(model.origin.new_tensor, (of_theta, of_logits)))

    def chunks(self, n_types: int, exact: bool = False) -> list[slice]:
        """Return the groups of types whose work on the grid is done together.

        Iterative solvers decide for a whole group when to stop, so fits share one only where the
        systems are solved exactly.
        """
        entries = self.model.n_states * self.model.n_players * (len(self.model.names) + 1)
        at_data = math.prod(self.sample.sites.cell_shape) * (len(self.model.names) + 1)
        size = max(1, min(_CHUNK_ENTRIES // entries, _CHUNK_AT_DATA // at_data))
        size = size if self.model.origin.is_cpu else n_types
        span = n_types // math.prod(self.sample.units.fits)
        if exact and self.sample.units.fits:
            span *= max(1, size // span)
        return [
            slice(first, min(first + size, fit + span, n_types))
            for fit in range(0, n_types, span)
            for first in range(fit, min(fit + span, n_types), size)
        ]
