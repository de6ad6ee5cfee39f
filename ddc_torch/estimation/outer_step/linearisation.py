"""The first half of an outer step: the choice values at the data, linearised in θ.

With P held, q steps on the equation give Y and its derivatives in θ. Read at the observations they
form a design, v(θ) = level + slope · (θ − θ₀). The grid's work is done a few types at a time.
"""

from dataclasses import replace
from functools import partial

from torch import Tensor

from ddc_torch.equations import Beliefs
from ddc_torch.estimation.design import build_design, first_state_term
from ddc_torch.estimation.estimation_problem import Problem
from ddc_torch.estimation.method import Method
from ddc_torch.estimation.outer_step.iterate import Iterate
from ddc_torch.likelihood import Design, Term
from ddc_torch.likelihood.terms.first_state import REMEDY, held_first_state
from ddc_torch.process.ergodic.distribution import long_run, towards_long_run
from ddc_torch.solvers import Solution
from ddc_torch.solvers.rescue import Rescue

_ERGODIC_STEPS = 6
_SLOW_MIXING = Rescue(slow=0.1)
"""In a slowly mixing chain a small residual says little of a rare first state's density."""


class TypeGroup:
    """Some of the types: the `inner` solve of their equation, their p*, and their `design`."""

    def __init__(self, problem: Problem, method: Method, state: Iterate, types: slice) -> None:
        state, equation = state.of_types(types), method.equation
        self.types, self.state, self.beliefs = types, state, state.beliefs(problem.model)
        system = equation.system(self.beliefs, state.theta, state.y[:, :1].contiguous())
        self.inner = method.linearise(system, state.y)
        y = self.inner.value
        level = (state.y if equation.carries_slopes else y)[:, :1]
        self.design = build_design(problem.sample, equation, self.beliefs, state.theta, y, level)
        self.ergodic: Solution | None = None
        if state.ergodic is not None:
            self.ergodic, term = _first_state(problem, method, state, self.beliefs, y)
            self.design = replace(self.design, terms=(term,))

    def rows_of(self, theta: Tensor) -> Tensor:
        """Return these types' θ. If that is all, it is the same tensor, whose utility is cached."""
        return theta if len(theta) == len(self.state.theta) else theta[self.types]

    def level_at(self, method: Method, theta: Tensor) -> Solution:
        """Take q steps on the equation at a new θ, unless its slopes give the level exactly."""
        equation, model = method.equation, self.beliefs.model
        last = self.state.y[:, :1].contiguous()
        start = last
        if not method.q_changes_estimate:
            start = equation.shifted(model, self.inner.value, theta - self.state.theta)
            if equation.carries_slopes and model.has_linear_values:
                return Solution(start, 0.0, 0.0, 0)
        return method.solve(equation.system(self.beliefs, theta, last).map, start)


class LinearisedIterate:
    """All types' groups at one iterate, with their joint design as the M-step reads it."""

    def __init__(self, problem: Problem, method: Method, state: Iterate) -> None:
        self.problem, self.method, self.state = problem, method, state
        chunks = problem.chunks(len(state.theta), method.solves_exactly(problem.model))
        self.groups = [TypeGroup(problem, method, state, types) for types in chunks]
        self.moments = problem.moments(Design.join([group.design for group in self.groups]))


def _first_state(
    problem: Problem, method: Method, state: Iterate, beliefs: Beliefs, y: Tensor
) -> tuple[Solution, Term]:
    """Return the ergodic distribution p*, and its term: held fixed, or moving with θ."""
    sample, tol = problem.sample, method.inner_tol
    assert state.ergodic is not None
    if not problem.fits_first_state:
        towards = partial(towards_long_run, beliefs, sample.first_states)
        mass = _SLOW_MIXING.solve(towards, state.ergodic, max(method.q, _ERGODIC_STEPS), tol)
        return mass, held_first_state(sample.first_states, mass.value)
    exact = long_run(beliefs, sample.first_states, REMEDY, state.ergodic, tol)
    tol = max(0.1 * method.tol, tol)
    term, slopes = first_state_term(sample, method.equation, beliefs, state.theta, y, exact, tol)
    return replace(slopes, value=exact.mass), term
