"""The one rule for the length of a step in θ, which runs, batches and starts all follow.

The M-step maximises a design, which is the likelihood with the choice values linearised in θ. A
linearisation holds only nearby, so every step from θ₀ goes through three stages.

1. Limit. The M-step proposes θ₁ within a trust region. It always bounds β and the types' distance
   from θ₀, and once a run cycles it follows how well the last step was foreseen (`damping.py`).
2. Extrapolate. Where steps solve the model exactly and shrink steadily, θ₁ moves on to where they
   lead (`extrapolation.py`).
3. Backtrack. The step ends at the first of θ₀ + (θ₁ − θ₀) / 2ᵏ, k = 0, 1, ..., at which the model
   is defined and the likelihood, no longer linearised, holds up.

No stage acts at a fixed point, so none changes the estimator. When to stop is `stopping.py`.
The line search in `m_step/newton.py` is no part of this: it only finds the design's own maximum.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice
from typing import Protocol, Self, TypeVar

import numpy as np
from torch import Tensor

from ddc_torch.estimation.m_step import DesignProducts, Maximum, TrustRegion
from ddc_torch.estimation.method.base import Method
from ddc_torch.estimation.per_type import PerType
from ddc_torch.estimation.step_control.damping import Damping, first_memory
from ddc_torch.estimation.step_control.extrapolation import extrapolated
from ddc_torch.estimation.stopping import History
from ddc_torch.likelihood import Mixture, Sample
from ddc_torch.models import Model
from ddc_torch.parts.parameters.constraints import Constraints
from ddc_torch.parts.parameters.parametric_tables import Number
from ddc_torch.parts.utility.flow_utility import UndefinedUtility
from ddc_torch.solvers import BackwardInduction

TOLERATED_LOSS = 0.5
"""A step that loses more log-likelihood than this went beyond its linearisation."""
_STEP_HALVINGS, _START_HALVINGS = 20, 40
"""An outer step solves the model at each halving. A start does not, and may come from afar."""
_SLOW = 0.5
"""Three steps on old slopes must shrink the change of θ to this share, or they are renewed."""
_PATIENCE = 50
"""So many steps of one type go undamped, as those that wander often end at a better optimum."""
_RIDGE_HALVINGS = 4
"""At so many of the first lengths, the other parameters get a chance to follow β."""
_SCREENED_BETA_REACH = 0.5
"""How far the screening of starts may move β, as a share of the way to 1."""
_SCALE_REACH, _CORRELATION_REACH = 2.0, 0.3
"""By what factor one step may change a scale of the shocks, and by how much a correlation."""


@dataclass(frozen=True)
class StepMemory(PerType):
    """All that a run remembers of its earlier steps to choose the next one's length."""

    gap: Tensor | None = None
    """The last best response less P, for an update of P that reads it."""
    weights: Tensor | None = None
    """The last share of the way that P moved towards its best response."""
    damping: Tensor | None = None
    """What `Damping` keeps, once the run has begun to cycle."""
    past: Tensor | None = None
    """The last steps of θ, where the next one is extrapolated from them."""
    slope: Tensor | None = None
    """The slopes at the data, while a step that computes only the score may use them again."""
    trusts_twin: Tensor | None = None
    """It is set while those may come from a twin: it was checked, and has not misled since."""
    lags: Tensor | None = None
    """It is set while the ordinary steps hold no slopes, until the first step by the score."""


class Endpoint(Protocol):
    """The model solved at a point where a step might end."""

    theta: Tensor
    logits: Tensor

    def loglik(self) -> np.ndarray:
        """Return each fit's log-likelihood there, with no linearisation."""

    def following_beta(self) -> Self:
        """Return the point with this β, and with all other parameters maximised again."""


E = TypeVar("E", bound=Endpoint)


class Apart(Exception):
    """The marked fits of a batch must backtrack, which they do alone so as not to affect others."""

    def __init__(self, fits: np.ndarray) -> None:
        self.fits = fits


@dataclass(frozen=True)
class StepControl:
    """The rule for one estimation problem. It keeps no state: a run hands it a `StepMemory`."""

    model: Model
    sample: Sample
    fits_first_state: bool = False

    def step(
        self,
        method: Method,
        memory: StepMemory,
        moments: DesignProducts,
        before: Mixture,
        propose: Callable[..., Maximum],
        solve_at: Callable[[Maximum, Tensor, Tensor], E],
        rough: bool = False,
    ) -> tuple[Maximum, E, StepMemory, bool]:
        """Take θ one step from the centre of a design, where the likelihood is `before`.

        `propose(constraints, trust=)` is the M-step, and `solve_at(proposal, theta, logits)` solves
        the model. Return the proposal, the end, the next memory, and whether it had to backtrack.
        A design with `rough` slopes is never taken to be exact.
        """
        theta, n_fits = moments.design.centre, math.prod(self.sample.units.fits)
        damping = past = None
        if memory.damping is not None:
            damping = Damping.after(memory.damping, moments, before, method.tol)
        proposal = propose(self.limits(theta), trust=damping.region if damping else TrustRegion())
        goal = proposal.theta
        if damping is None and self._extrapolates(method):
            metric = moments.metric.first(goal.shape[1])
            goal, past = extrapolated(theta, goal, memory.past, metric, n_fits)
            goal = self.model.constraints.apply_each(goal, n_fits)
        thetas, logits = halvings(theta, goal), halvings(before.logits, proposal.mixture.logits)
        end = self._backtrack(method, proposal, zip(thetas, logits, strict=True), solve_at, rough)
        damped = damping.memory(moments, end.theta, end.logits) if damping else None
        return proposal, end, replace(memory, damping=damped, past=past), end.theta is not goal

    def watch(
        self, method: Method, memory: StepMemory, history: History, theta: Tensor
    ) -> StepMemory:
        """Return the memory for the step after `history`: damped, if three brought no progress."""
        if memory.slope is not None and len(history) >= 4:
            # Old slopes can be wrong in a weak direction, which shows only in the pace.
            before, *_, now = (row["theta_change"] for row in history[-4:])
            if now > _SLOW * before:
                trust = memory.trusts_twin if self.model.has_draws else None
                memory = replace(memory, slope=None, trusts_twin=trust)
        # A concave likelihood's M-step cannot overshoot, and neither can a single EM step.
        is_latent = self.sample.lattice is not None or self.model.is_mixture
        concave = not is_latent and self.model.has_linear_values
        # Yet the values' curvature can outweigh the little that the data say of many parameters.
        concave &= len(history) < _PATIENCE or not self._extrapolates(method)
        exempt = (concave and not self.fits_first_state) or method.m_step == "em"
        if exempt or memory.damping is not None or len(history) < 5:
            return memory
        changes = [row["theta_change"] for row in history]
        cycles = min(changes[-3:]) > max(0.3 * min(changes[:-3]), method.tol)
        return replace(memory, damping=first_memory(theta)) if cycles else memory

    def shortened(
        self, known: Tensor, goal: Tensor, loglik: Callable[[Tensor], float] | None = None
    ) -> Tensor:
        """Backtrack a start's step, until the model is defined and any `loglik` has not fallen."""
        floor = loglik(known) if loglik else -math.inf
        for theta in islice(halvings(known, goal), 1 + _START_HALVINGS):
            if self._is_defined(theta) and (loglik is None or loglik(theta) >= floor):
                return theta
        return known.expand_as(goal).clone()

    @property
    def limits_beta(self) -> bool:
        """Whether one step could carry β to where it seems flat, never to come back.

        That is far out in a user's sigmoid, or so near 1 that a terminal action's worth, which
        grows as 1 / (1 − β), swamps all else.
        """
        discount = self.model.declaration.discount
        return discount is not None and bool(discount.is_checked or self.model.declaration.terminal)

    def limits(self, centre: Tensor) -> Constraints:
        """Return the model's restrictions, with the limits for a design at θ = `centre`."""
        rules, discount = self._limiting_shocks(centre), self.model.declaration.discount
        if discount is None or not self.limits_beta:
            return rules
        bounds, columns = dict(rules.bounds), discount.inputs(centre, rules.names).T.tolist()
        for name, values in zip(discount.reads, columns, strict=True):
            (low, high), reach = bounds.get(name, (-math.inf, math.inf)), 1 + max(map(abs, values))
            if not (discount.is_checked or self.model.has_horizon):
                high = min(high, 1 - (1 - max(values)) / 3)
            bounds[name] = (max(low, min(values) - reach), min(high, max(values) + reach))
        return replace(rules, bounds=bounds)

    def screening_limits(self, centre: Tensor) -> Constraints:
        """Return tighter `limits`, for the screening of starts, which never linearises again."""
        rules = self.limits(centre)
        if (table := self.model.declaration.shock_numbers) is not None:
            # The pooled design says little of correlations, which are the dearest to climb in.
            signed = [name for name, (low, _) in table.columns.domain.items() if low < 0]
            rules = replace(rules, held=tuple(signed))
        if isinstance(self.model.declaration.discount, Number) and "beta" not in rules.fixed:
            beta, (low, high) = float(centre[0, rules.names.index("beta")]), rules.ranges["beta"]
            reach = max(_SCREENED_BETA_REACH * abs(1 - beta), 0.01)
            near = (max(low, beta - reach), min(high, beta + reach))
            rules = replace(rules, bounds=rules.bounds | {"beta": near})
        # A type that is fixed beyond the design's reach goes as far as it may.
        ends = (rules.ranges.get(each.name, (-math.inf, math.inf)) for each in rules.of_types)
        within = (each.within(*pair) for each, pair in zip(rules.of_types, ends, strict=True))
        return replace(rules, of_types=tuple(within)) if rules.of_types else rules

    def holding_beta(self, centre: Tensor | None = None) -> Constraints:
        """Return the restrictions for an M-step that leaves each type's β as it is."""
        rules = self.model.constraints if centre is None else self._limiting_shocks(centre)
        discount = self.model.declaration.discount
        return rules if discount is None else replace(rules, held=discount.reads)

    def holding_shocks(self, rules: Constraints) -> Constraints:
        """Return these restrictions for an M-step that leaves the shocks' numbers as they are."""
        table = self.model.declaration.shock_numbers
        features = self.model.declaration.features or ()
        read = [] if table is None else [name for name in table.reads if name not in features]
        return replace(rules, held=(*rules.held, *read)) if read else rules

    def _limiting_shocks(self, centre: Tensor) -> Constraints:
        """Keep the shocks' free numbers near the design's, as the values are not linear in them."""
        rules, table = self.model.constraints, self.model.declaration.shock_numbers
        if table is None or not table.columns.starts:
            return rules
        bounds = dict(rules.bounds)
        for name, values in zip(
            table.reads, table.inputs(centre, rules.names).T.tolist(), strict=True
        ):
            if name in table.columns.starts and name not in rules.fixed:
                (low, high), least, most = rules.ranges[name], min(values), max(values)
                near = (least / _SCALE_REACH, most * _SCALE_REACH)
                if table.columns.domain[name][0] < 0:
                    near = (least - _CORRELATION_REACH, most + _CORRELATION_REACH)
                bounds[name] = (max(low, near[0]), min(high, near[1]))
        return replace(rules, bounds=bounds)

    def _extrapolates(self, method: Method) -> bool:
        """Say whether P follows θ at once, and the steps on the way are no estimate themselves."""
        exact = isinstance(method.solver, BackwardInduction)
        # An automatic q is exact enough, and a step that sums over hidden paths is worth saving.
        exact |= self.sample.has_paths and method.raises_q
        exact &= self.model.envelope_theorem_holds
        return exact and method.steps is None and method.m_step == "full"

    def _backtrack(
        self,
        method: Method,
        proposal: Maximum,
        points: Iterator[tuple[Tensor, Tensor]],
        solve_at: Callable[[Maximum, Tensor, Tensor], E],
        rough: bool,
    ) -> E:
        """Return the first of the `points` that holds up, or else the last."""
        floor = np.subtract(proposal.loglik_before, TOLERATED_LOSS)
        design_is_exact = method.equation.carries_slopes and self.model.has_linear_values
        design_is_exact &= not rough
        for attempt in range(_STEP_HALVINGS):
            try:
                end = solve_at(proposal, *next(points))
                if design_is_exact or (holds := end.loglik() >= floor).all():
                    return end
                if self.sample.units.fits:
                    raise Apart(~holds)
                # Parameters trade off against β along a curved ridge, such as a scrap value
                # against 1 / (1 − β). Shorter steps alone would crawl along it.
                on_ridge = self.model.estimates_beta and attempt < _RIDGE_HALVINGS
                if on_ridge and (end := end.following_beta()).loglik() >= floor:
                    return end
            except UndefinedUtility:
                if self.sample.units.fits:
                    raise
        return solve_at(proposal, *next(points))

    def _is_defined(self, theta: Tensor) -> bool:
        model = self.model
        if model.has_linear_values and not model.outcome_names:
            return True
        with suppress(UndefinedUtility):
            model.motion(theta)
            model.shocks_at(theta)
            if not model.is_linear:
                model.flow(theta)
            terms = self.sample.direct_terms(theta)
            return all(bool(term.log_density.isfinite().all()) for term in terms)
        return False


def halvings(start: Tensor, goal: Tensor) -> Iterator[Tensor]:
    """Yield the goal, and then points, each half as far from the start as the last."""
    while True:
        yield goal
        goal = (start + goal) / 2
