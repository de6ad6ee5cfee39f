"""The local rate of the outer iteration: its error moves as δ ← R δ, with spectral radius ρ(R).

Products with R are finite differences of `outer_step`, and Arnoldi's method finds ρ. Truncated
GMRES and Anderson choose their coefficients from the error itself, so their step is homogeneous in
δ but not linear. For them ρ is the long-run growth of a small δ under the real step, which for a
linear step is the spectral radius.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ddc_torch.errors import OptionError, SolverError
from ddc_torch.estimation.estimated import Estimate
from ddc_torch.estimation.estimation_problem import Problem
from ddc_torch.estimation.method import Method
from ddc_torch.estimation.method.options import choose_method
from ddc_torch.estimation.method.updates import Plain, Spectral, Update
from ddc_torch.estimation.outer_step.iterate import Iterate, first_iterate
from ddc_torch.estimation.outer_step.step import outer_step
from ddc_torch.estimation.single_run import Run
from ddc_torch.estimation.stopping import MEASURES
from ddc_torch.inference.maximum import warm_guess
from ddc_torch.inference.parameters import ParameterLayout
from ddc_torch.parts.argument_checks import seeded
from ddc_torch.support.console import printable

_STEP = 1e-5
"""The finite difference, far above both GMRES's smoothing and the fixed point's error."""
_TOL = 1e-9
_BASIS = 14
_BASIS_ENTRIES = 2**27
_POWER_STEPS = 32


@dataclass(frozen=True)
class Diagnosis:
    """How the outer iteration behaves near its fixed point."""

    spectral_radius: float
    """The factor by which an iteration shrinks the error, in the long run."""
    q: float
    update: str
    iterations: int | None
    """The `bound` on the iterations, from the size of the run's first step to its tolerance."""
    observed_rate: float | None
    """The rate of the run's last iterations, under its own q and update."""
    advice: str

    def bound(
        self, tol: float, distance: float = 1.0, margin: float = 0.0, constant: float = 1.0
    ) -> int | None:
        """The paper's K = ⌈log(tol / (C·distance)) / log(ρ + c)⌉, or None if ρ + c ≥ 1.

        `margin` is c and `constant` is C, which the theory leaves unknown.
        """
        if not (min(tol, distance, constant) > 0 and margin >= 0):
            raise OptionError("Give a positive tol, distance and constant, and a margin from 0.")
        rate = max(self.spectral_radius + margin, 1e-300)
        if rate >= 1:
            return None
        return max(1, math.ceil(math.log(tol / (constant * distance)) / math.log(rate)))

    @printable
    def __str__(self) -> str:
        observed = "" if self.observed_rate is None else f" (the run: {self.observed_rate:.3f})"
        head = f"Spectral radius {self.spectral_radius:.3f} at q = {self.q:g}, {self.update} update"
        return f"{head}{observed}.\n{self.advice}"


class OuterMap:
    """The map δ ↦ R δ, on vectors that hold the free parameters, Y, P and p* in like units."""

    def __init__(self, problem: Problem, method: Method, state: Iterate, basis: Tensor) -> None:
        self.problem, self.method, self.state, self.basis = problem, method, state, basis
        self._units = {
            "y": 1 + state.y.abs().amax(-1, keepdim=True),
            "normalised": state.theta.new_ones(()),
        }
        if state.ergodic is not None:
            self._units["ergodic"] = state.ergodic.abs() + 1e-3 / problem.model.n_states
        self._sizes = [basis.shape[1], *(getattr(state, part).numel() for part in self._units)]
        self.size = sum(self._sizes)
        self._inverse = torch.linalg.pinv(basis)
        self._image = self._step(state)

    def __call__(self, change: Tensor) -> Tensor:
        length, state = _STEP / max(float(change.abs().max()), 1e-300), self.state
        free, *parts = (length * change).split(self._sizes)
        psi, d = (self.basis @ free).view(len(state.theta), -1), state.theta.shape[1]
        moved = {
            name: getattr(state, name) + part.view(getattr(state, name).shape) * unit
            for (name, unit), part in zip(self._units.items(), parts, strict=True)
        }
        moved["normalised"] = self.problem.model.normalised(moved["normalised"])
        near = Iterate(state.theta + psi[:, :d], state.logits + psi[:, d:], **moved)
        return self._step(near).sub_(self._image).div_(length)

    def _step(self, state: Iterate) -> Tensor:
        after = outer_step(self.problem, self.method, state)[0]
        free = self._inverse @ torch.cat([after.theta, after.logits], 1).flatten()
        parts = [(getattr(after, name) / unit).flatten() for name, unit in self._units.items()]
        return torch.cat([free, *parts])


@torch.no_grad()
def diagnose(
    estimate: Estimate,
    normalised: Tensor,
    q: float | None = None,
    update: Update | str | None = None,
    seed: int = 0,
) -> Diagnosis:
    """Measure ρ at the fixed point nearest the estimate, whose P these values give."""
    linearised = outer_map(estimate, normalised, q, update)
    method, used = linearised.method, estimate.method
    radius, real_part = _dominant(linearised, seeded(seed))
    steps = estimate.history[list(MEASURES)].max(axis=1).to_numpy()
    steps = steps[np.isfinite(steps) & (steps > 0)]
    last = steps[len(steps) // 2 :][-9:]
    observed = float((last[-1] / last[0]) ** (1 / (len(last) - 1))) if len(last) > 1 else None
    diagnosis = Diagnosis(radius, method.q, method.update.name, None, observed, "")
    iterations = diagnosis.bound(used.tol, float(steps[0]) if len(steps) else 1.0)
    if iterations is not None:
        advice = f"The iteration converges locally, in about {iterations} steps to {used.tol:g}."
        advice += f" That is slow. {_remedy(linearised, real_part)}" * (radius > 0.9)
    elif estimate.converged and used.update.remembers and not method.update.remembers:
        advice = (
            f"The fixed point repels this iteration. The run reached it by the {used.update.name} "
            f"update, so the estimate stands. {_remedy(linearised, real_part)}"
        )
    else:
        advice = f"The fixed point repels this iteration. {_remedy(linearised, real_part)}"
    return replace(diagnosis, iterations=iterations, advice=advice)


def outer_map(
    estimate: Estimate, normalised: Tensor, q: float | None, update: Update | str | None
) -> OuterMap:
    """Linearise the outer step with this q and update, around its own fixed point."""
    model, used = estimate._model, estimate.method
    if update is None:
        update = Plain() if used.update.remembers else used.update
    q = used.q if q is None else q
    method = choose_method(model, used.equation, used.solver, q, update, used.m_step, _TOL, 500)
    if method.update.remembers:
        raise OptionError(
            f"The {method.update.name} update changes its weight at every step, so it has no "
            'spectral radius. Use update="plain" or ddc.updates.Relaxed(weight).'
        )
    # The fixed point may repel the method under study, so the steadiest one goes there.
    steady = replace(method, m_step="full", update=Plain())
    if not (model.envelope_theorem_holds or used.equation.sets_beliefs):
        steady = replace(steady, update=Spectral())
    if not method.q_changes_estimate:
        ample = max(used.q, 8) if used.solver.needs_affine else math.inf
        steady = replace(steady, q=ample, raises_q=True)
    problem = Problem(model, estimate.panel, estimate.initial_state)
    guess = warm_guess(estimate, normalised)
    run = Run(problem, steady, first_iterate(problem, steady, guess, _TOL))
    while not run.done:
        run.advance()
    if not run.distance <= 10 * _TOL:
        raise SolverError(
            f"No fixed point was found near this estimate: the steps stayed at {run.distance:.1e}. "
            f"Estimate with more starts{' or fewer types' * (model.n_types > 1)}; for a game, "
            'with equation="epl".'
        )
    layout = ParameterLayout(estimate)
    # What the M-step holds still would show as an eigenvalue of 1.
    basis = layout.basis[:, [k for k, row in enumerate(layout.free) if not row.note]]
    return OuterMap(problem, method, run.state, basis)


def _dominant(product: OuterMap, rng: np.random.Generator) -> tuple[float, float]:
    """Return the modulus and the real part of the largest eigenvalue."""
    like = product.state.theta
    first, second = (torch.from_numpy(rng.standard_normal(product.size)).to(like) for _ in range(2))
    image, other = product(first), product(second)
    error = float((product(first + second) - image - other).norm())
    if error < 1e-3 * float(image.norm()) and product.size * _BASIS <= _BASIS_ENTRIES:
        operator = scipy.sparse.linalg.LinearOperator(
            (product.size, product.size),
            lambda v: product(torch.from_numpy(v.ravel()).to(like)).cpu().numpy(),
            dtype=np.float64,
        )
        start, basis = image.cpu().numpy(), min(_BASIS, product.size)
        try:
            values, _ = scipy.sparse.linalg.eigs(
                operator, 1, v0=start, ncv=basis, maxiter=8, tol=1e-4
            )
            return float(abs(values[0])), float(values[0].real)
        except scipy.sparse.linalg.ArpackError:
            pass  # Eigenvalues of nearly one size, which the growth rate need not tell apart.
    return _growth(product, image)


def _growth(product: OuterMap, change: Tensor) -> tuple[float, float]:
    """Estimate the same by the power method, averaged over its second half."""
    logs, turns = [], []
    for _ in range(_POWER_STEPS):
        before = change / change.norm().clamp_min(1e-300)
        change = product(before)
        logs.append(math.log(max(float(change.norm()), 1e-300)))
        turns.append(float(change @ before))
    half = _POWER_STEPS // 2
    return math.exp(float(np.mean(logs[half:]))), float(np.mean(turns[half:]))


def _remedy(linearised: OuterMap, real_part: float) -> str:
    method, model, remedies = linearised.method, linearised.problem.model, []
    if not (model.envelope_theorem_holds or method.equation.sets_beliefs):
        remedies.append('use equation="epl", which is stable at any regular equilibrium')
    if real_part < 0:
        remedies.append('damp the overshooting with update="spectral" or ddc.updates.Relaxed')
    if method.q != math.inf:
        remedies.append("raise q, if the radius at q=math.inf is smaller")
    if method.m_step == "em" and model.n_types > 1:
        remedies.append('use m_step="full"')
    if not remedies:
        remedies.append("try other starts" + ", or fewer types" * (model.n_types > 1))
    return f"Remedies: {'; '.join(remedies)}."
