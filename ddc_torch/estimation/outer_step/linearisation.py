"""The first half of an outer step: the choice values at the data, linearised in θ.

With P held, q steps on the equation give Y and its derivatives in θ. Read at the observations they
form a design, v(θ) = level + slope · (θ − θ₀). The grid's work is done a few types at a time.
"""

from dataclasses import dataclass, replace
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


@dataclass(frozen=True)
class TypeGroup:
    """Some of the types, with the `inner` solve of their equation and their design."""

    types: slice
    state: Iterate
    beliefs: Beliefs
    inner: Solution
    design: Design
    ergodic: Solution | None

    @staticmethod
    def linearised(problem: Problem, method: Method, state: Iterate, types: slice) -> "TypeGroup":
        beliefs = state.beliefs(problem.model)
        system = method.equation.system(beliefs, state.theta, state.y[:, :1].contiguous())
        inner = method.linearise(system, state.y)
        level = (state.y if method.equation.carries_slopes else inner.value)[:, :1]
        design = build_design(
            problem.sample, method.equation, beliefs, state.theta, inner.value, level
        )
        ergodic, terms = None, tuple[Term, ...]()
        if state.ergodic is not None:
            ergodic, terms = _first_state(problem, method, state, beliefs, inner.value)
        design = replace(design, terms=terms)
        return TypeGroup(types, state, beliefs, inner, design, ergodic)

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


class Linearisation:
    """All types' groups at one iterate, and the `products` of their design for the M-step."""

    def __init__(self, problem: Problem, method: Method, state: Iterate) -> None:
        self.problem, self.method, self.state = problem, method, state
        chunks = problem.chunks(len(state.theta), method.solves_exactly(problem.model))
        self.groups = [TypeGroup.linearised(problem, method, state.of_types(t), t) for t in chunks]
        self.products = problem.moments(Design.join([group.design for group in self.groups]))


def _first_state(
    problem: Problem, method: Method, state: Iterate, beliefs: Beliefs, y: Tensor
) -> tuple[Solution, tuple[Term, ...]]:
    """p* under the beliefs, and its term: held fixed as in the paper, or moving with θ."""
    sample, tol = problem.sample, method.inner_tol
    assert state.ergodic is not None
    if not problem.fits_first_state:
        towards = partial(towards_long_run, beliefs, sample.first_states)
        found = _SLOW_MIXING.solve(towards, state.ergodic, max(method.q, _ERGODIC_STEPS), tol)
        return found, (held_first_state(sample.first_states, found.value),)
    exact = long_run(beliefs, sample.first_states, REMEDY, state.ergodic, tol)
    term, slopes = first_state_term(
        sample, method.equation, beliefs, state.theta, y, exact, max(0.1 * method.tol, tol)
    )
    return replace(slopes, value=exact.mass), (term,)
