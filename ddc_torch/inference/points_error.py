"""Where an estimate would go with more points of integration, and what those points cost.

It is the Newton step of `basis_error.py`. A large life cycle holds no slopes on the grid, so there
the score comes from one pass backward and one forward, and the information from rough slopes.
"""

from ddc_torch.estimation.estimation_problem import Problem
from ddc_torch.estimation.outer_step.iterate import Iterate, solved_iterate
from ddc_torch.estimation.outer_step.score_step import rough_design, slopes_in, true_curvature
from ddc_torch.estimation.single_run import Fit
from ddc_torch.inference.basis_error import BasisError, OnBasis
from ddc_torch.inference.scores import local_from
from ddc_torch.models.integration import integrated_shocks

_DRAWS_IN_A_NODE = 1024
"""About so many draws on a large grid cost as much as one node does with its derivatives."""


class ScoreError(BasisError):
    """The comparison for a fit that ended with steps by the score."""

    def __init__(self, fit: Fit) -> None:
        assert fit.memory is not None
        problem, state, slope = fit.problem, fit.state, fit.memory.slope
        if slope is None:
            trusted = None if fit.memory.trusts_twin is None else problem.twin
            slope = slopes_in(trusted or problem, state)
        self._fit, self._slope = fit, slope
        self._hold_edges(local_from(fit, rough_design(problem, state, slope)))
        at_rest = OnBasis(problem, state.normalised, 0 * fit.flat.double(), fit.mixture.loglik)
        self.original = at_rest if fit.converged else self._scored(problem, state)

    def on(self, problem: Problem, near: OnBasis) -> OnBasis:
        state = self._fit.state
        return self._scored(problem, solved_iterate(problem, state.theta, state.logits))

    def _scored(self, problem: Problem, state: Iterate) -> OnBasis:
        curvature = true_curvature(problem, state, self._slope)
        step = (self._local.inverse @ curvature.gradient).view(len(state.theta), -1)
        return OnBasis(problem, state.normalised, step, curvature.mixture.loglik, state)


def error_of(fit: Fit) -> BasisError:
    """Return the cheapest means to compare the fit with other points, or with another basis."""
    is_lean = fit.memory is not None and fit.problem.model.cloud is None
    return ScoreError(fit) if is_lean else BasisError(fit)


def work_of(problem: Problem) -> float:
    """Return about how many nodes one likelihood takes, on the grid and at the data."""
    model, seen = problem.model, problem.sample.seen
    shocks = integrated_shocks(model)
    assert shocks is not None and seen is not None
    in_a_state = shocks.n_points / _DRAWS_IN_A_NODE if shocks.has_draws else shocks.work()
    return model.n_types * (model.n_states * model.n_players * in_a_state + seen.work)
