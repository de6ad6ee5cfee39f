"""The work on the grid in one outer step, for a few types at a time."""

from dataclasses import dataclass, replace
from functools import partial

from torch import Tensor

from ddc_torch.equations import Beliefs
from ddc_torch.estimation.design import build_design, first_state_term
from ddc_torch.estimation.method import Method
from ddc_torch.estimation.outer_step.iterate import State
from ddc_torch.estimation.problem import Problem
from ddc_torch.likelihood import Design, Term
from ddc_torch.likelihood.terms.first_state import REMEDY, held_first_state
from ddc_torch.process.ergodic.distribution import long_run, towards_long_run
from ddc_torch.solvers import Solution
from ddc_torch.solvers.rescue import Rescue

_ERGODIC_STEPS = 6
_SLOW_MIXING = Rescue(slow=0.1)
"""In a slowly mixing chain a small residual says little of a rare first state's density."""


@dataclass(frozen=True)
class Group:
    """The work on the grid for some of the types."""

    types: slice
    state: State
    beliefs: Beliefs
    inner: Solution
    design: Design
    ergodic: Solution | None

    @staticmethod
    def linearised(problem: Problem, method: Method, state: State, types: slice) -> "Group":
        beliefs = Beliefs(problem.model, state.log_ccp, state.theta)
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
        return Group(types, state, beliefs, inner, design, ergodic)

    def own(self, theta: Tensor) -> Tensor:
        """These types' θ. If that is all, it is the same tensor, whose utility is then kept."""
        return theta if len(theta) == len(self.state.theta) else theta[self.types]

    def level_at(self, method: Method, theta: Tensor) -> Solution:
        """Γ^q at a new θ."""
        equation, model = method.equation, self.beliefs.model
        last = self.state.y[:, :1].contiguous()
        start = last
        if not method.q_changes_estimate:
            start = equation.shifted(model, self.inner.value, theta - self.state.theta)
            if equation.carries_slopes and model.has_linear_values:
                return Solution(start, 0.0, 0.0, 0)
        return method.solve(equation.system(self.beliefs, theta, last).map, start)


def linearise(problem: Problem, method: Method, state: State) -> list[Group]:
    """All types at this iterate."""
    chunks = problem.chunks(len(state.theta), method.solves_exactly(problem.model))
    return [Group.linearised(problem, method, state.of_types(types), types) for types in chunks]


def _first_state(
    problem: Problem, method: Method, state: State, beliefs: Beliefs, y: Tensor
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
