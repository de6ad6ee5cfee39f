"""The profile likelihood: the maximum over all other parameters, with one held at each value."""

import math
from collections.abc import Iterable
from dataclasses import replace

import pandas as pd
import scipy
import torch
from scipy import special
from torch import Tensor

from ddc_torch.errors import ConvergenceWarning, DDCError, OptionError, SolverError, warn
from ddc_torch.estimation.estimated import Estimate
from ddc_torch.estimation.estimation_problem import Problem
from ddc_torch.estimation.outer_step.iterate import Guess, first_iterate
from ddc_torch.estimation.single_run import Run, off_zero_loadings
from ddc_torch.inference.covariance import require_untrained
from ddc_torch.inference.information import solved
from ddc_torch.inference.maximum import maximising, warm_guess
from ddc_torch.inference.parameters import FIXED, ParameterLayout
from ddc_torch.inference.scores import local_likelihood
from ddc_torch.parts.argument_checks import find_name
from ddc_torch.parts.parameters.constraints import Pin

_TOL = 1e-5
_EDGE = 1e-6
"""How near a probability or a share comes to 0 and to 1."""

_MOST_STEPS = 25
_BEYOND = 1.25
"""A walk ends at this multiple of the critical root, so that a plot shows the crossing."""


class ProfileLikelihood:
    """One parameter's profile. Each value begins at the nearest one known, so types keep labels."""

    @torch.inference_mode(False)
    @torch.no_grad()
    def __init__(self, estimate: Estimate, label: str) -> None:
        require_untrained(estimate, "profiles")
        if not estimate.converged and estimate.method.steps is None:
            raise OptionError("The run did not converge. Follow its warning, and then profile.")
        self.label, self._estimate, self._pin = label, estimate, _pin_of(estimate, label)
        problem, method = maximising(estimate)
        self._method, self._rules = replace(method, tol=_TOL), estimate._model.constraints
        self._step, self.effect, ridge = self._scales()
        order = list(range(len(estimate.pi)))
        if self._pin.is_share:
            # The last type's logit is the base of the others.
            order.insert(0, order.pop(self._pin.type_index))
            self._pin = replace(self._pin, type_index=0)
        model = estimate._model.with_parameters()
        if self._rules.of_types and order != sorted(order):
            model = model.unconstrained().with_parameters(estimate.theta[order])
            model.constraints = self._rules = self._rules.reordered(order)
            problem = Problem(model.with_parameters(), estimate.panel, problem.initial_state)
        self._ridge = ridge[order]
        guess = warm_guess(estimate, solved(estimate, 1e-6).beliefs.normalised)
        guess = Guess(guess.theta[order], guess.logits[order], guess.normalised[order])
        self.loglik, top = self._maximum(problem, guess)
        if top is None:
            raise SolverError(
                "The likelihood's maximum was not found. Use "
                f"{'fewer types, or ' * (problem.model.n_types > 1)}more starts."
            )
        self.centre = self._value(top)
        self._problem = Problem(model, estimate.panel, problem.initial_state)
        self._logliks, self._starts = {self.centre: self.loglik}, {self.centre: top}

    @property
    def limits(self) -> tuple[float, float]:
        """The lowest and the highest value that the parameter can take."""
        pin, rules = self._pin, self._rules.of_type(self._pin.type_index)
        if pin.column >= len(rules.names):
            return (_EDGE, 1 - _EDGE) if pin.is_share else (-math.inf, math.inf)
        name = rules.names[pin.column]
        low, high = rules.ranges.get(name, (-math.inf, math.inf))
        for group in (group for group in rules.simplexes if name in group):
            least = (rules.fixed.get(n, rules.ranges[n][0]) for n in group if n != name)
            most = (rules.fixed.get(n, rules.ranges[n][1]) for n in group if n != name)
            low, high = max(low, 1 - sum(most)), min(high, 1 - sum(least) - _EDGE)
        return low, high

    def frame(self, values: Iterable[float] | None = None) -> pd.DataFrame:
        """Tabulate the profile at these values, or else at all that have been tried."""
        values = sorted(self._logliks if values is None else set(values))
        for value in sorted(values, key=lambda value: abs(value - self.centre)):
            self._root(value)
        if any(height > self.loglik + 0.01 for height in self._logliks.values()):
            warn(
                f"The profile of {self.label!r} rises above the estimate, which is only a "
                "local maximum. Estimate again with more starts.",
                ConvergenceWarning,
            )
        statistics = [self._root(value) ** 2 for value in values]
        columns = {
            "loglik": [self._logliks[v] * self._estimate.panel.mean_weight for v in values],
            "statistic": statistics,
            "p_value": special.chdtrc(1, statistics),
        }
        return pd.DataFrame(columns, pd.Index(values, name=self.label))

    def end(self, side: int, critical: float) -> float:
        """Where the root of the likelihood ratio reaches `critical`, below (−1) or above (1).

        It is the parameter's limit if it never does, and NaN if a fit on the way fails.
        """
        limit, step, inside, outside = self.limits[side > 0], self._step, self.centre, None
        value, before = self.centre, 0.0
        for _ in range(_MOST_STEPS):
            if value == limit or before > _BEYOND * critical or step < 1e-3 * self._step:
                break
            further = (min if side > 0 else max)(value + side * step, limit)
            if math.isnan(root := self._root(further)):
                step /= 3
                continue
            if outside is None:
                inside, outside = (further, None) if root < critical else (inside, further)
            step *= 2 if root - before < 0.25 else 0.5 if root - before > 1 else 1
            value, before = further, root
        if outside is None:
            return limit if value == limit or step > 1e3 * self._step else math.nan
        try:
            ends, tol = (inside, outside), 1e-4 * abs(outside - inside)
            end: float = scipy.optimize.brentq(lambda x: self._root(x) - critical, *ends, xtol=tol)
            return end
        except (ValueError, RuntimeError):
            return math.nan

    def _root(self, value: float) -> float:
        """Return the root of the likelihood ratio at this value, corrected for the design."""
        if value not in self._logliks:
            self._logliks[value] = self._restricted_loglik(value)
        loss = self.loglik - self._logliks[value]
        return math.nan if math.isnan(loss) else math.sqrt(2 * max(loss, 0.0) / self.effect)

    @torch.inference_mode(False)
    @torch.no_grad()
    def _restricted_loglik(self, value: float) -> float:
        pin, rules = replace(self._pin, value=value), self._rules
        near = min(self._starts, key=lambda known: abs(known - value))
        start = self._starts[near]
        d, common = len(rules.names), len(start.theta) == 1
        if pin.column < d and (common or rules.names[pin.column] in rules.shared):
            rules = replace(rules, fixed=rules.fixed | {rules.names[pin.column]: value})
        else:
            rules = replace(rules, pin=pin)
        self._problem.model.constraints = rules
        psi, height, end = torch.cat([start.theta, start.logits], 1), math.nan, None
        # Beside a calendar year the constant must follow at once. Where that misleads, none does.
        for guess in (psi + (value - near) * self._ridge, psi):
            theta, logits = rules.apply(guess[:, :d].contiguous()), pin.on_logits(guess[:, d:], d)
            reached, there = self._maximum(self._problem, Guess(theta, logits, start.normalised))
            if there is not None and not reached <= height:
                height, end = reached, there
            root = math.sqrt(2 * abs(self.loglik - height) / self.effect)
            if abs(root - self._root(near)) < 1 and abs(value - near) < 4 * self._step:
                break
        if end is not None:
            self._starts[value] = end
        if len(self._starts) > 6:
            # Each holds arrays of the grid's size.
            others = (known for known in self._starts if known != self.centre)
            del self._starts[max(others, key=lambda known: abs(known - value))]
        return height

    def _maximum(self, problem: Problem, guess: Guess) -> tuple[float, Guess | None]:
        try:
            guess = off_zero_loadings(problem, guess)
            run = Run(problem, self._method, first_iterate(problem, self._method, guess))
            fit = run.finish()
        except (DDCError, torch.linalg.LinAlgError):
            return math.nan, None
        if not fit.converged:
            return math.nan, None
        return fit.mixture.loglik, run.state.guess()

    def _value(self, at: Guess) -> float:
        pin = self._pin
        if pin.is_share:
            return float(at.logits[:, 0].softmax(0)[pin.type_index])
        rows = torch.cat([at.theta, at.logits - at.logits[-1]], 1)
        return float(rows[pin.type_index, pin.column])

    def _scales(self) -> tuple[float, float, Tensor]:
        """Return a first step, the ratio's design effect, and how the other parameters follow."""
        pin, fit = self._pin, self._estimate.fit
        gradient = torch.zeros_like(fit.flat, dtype=torch.float64)
        gradient[pin.type_index, pin.column] = 1
        if pin.is_share:
            gradient[:, pin.column] = pin.value * (gradient[:, pin.column] - self._estimate.pi)
        variance, effect = local_likelihood(fit).variances(gradient)
        low, high = self.limits
        widest = min((high - low) / 8, 0.5 + abs(pin.value))
        step = min(0.6 * math.sqrt(variance), widest) if variance > 0 else widest
        return step, effect, local_likelihood(fit).ridge(gradient)


def _pin_of(estimate: Estimate, label: str) -> Pin:
    """Return the restriction that holds the parameter with this label at its estimate."""
    layout, (n_types, d) = ParameterLayout(estimate), estimate.theta.shape
    labels = [row.label for row in layout.rows]
    row = layout.rows[find_name(label, labels, "parameter", OptionError)]
    value, type_index = float(layout.values[row.position]), (row.type or 1) - 1
    if row.note == FIXED:
        raise OptionError(f"{label!r} is fixed. Estimate it, and then profile it.")
    if row.role == "theta":
        return Pin(type_index, row.position % d, value)
    if row.role == "logit":
        covariate = (row.position - n_types * (d + 1)) % layout.logits.shape[1]
        return Pin(type_index, d + covariate, value)
    if estimate._model.type_covariates:
        raise OptionError(
            f"With covariates of type, {label!r} is a mean over units, and no parameter. Profile "
            "one of the logit coefficients."
        )
    return Pin(type_index, d, value, is_share=True)
