"""A start at the NPL estimate, as in the paper's PV-EPL."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from ddc_torch.estimation.estimation_problem import Problem
from ddc_torch.estimation.method.options import choose_method
from ddc_torch.estimation.outer_step.iterate import Guess
from ddc_torch.estimation.single_run import Run
from ddc_torch.estimation.starts.auto import Auto
from ddc_torch.estimation.starts.base import Setting, Start
from ddc_torch.support.spellings import also_spelled

_NEAR = 0.02
_MOST_STEPS = 8


@also_spelled(init="start")
@dataclass
class NPL(Start):
    """Runs policy valuation with GMRES from `init` to the estimate's tolerance, and hands over."""

    start: Start = field(default_factory=Auto)

    def proposals(self, setting: Setting, rng: np.random.Generator) -> Iterator[Guess]:
        tol, most = setting.method.tol, max(setting.method.max_iter, 50)
        method = choose_method(setting.model, "policy_valuation", "gmres", tol=tol, max_iter=most)
        seed = int(rng.integers(2**62))
        problem, workers = setting.problem.as_in_the_paper(), setting.workers
        job = setting.plan(problem, method, self.start, setting.n_starts, seed, workers=workers)
        fit = job.finish()
        outcome = "converged in" if fit.converged else "had not converged after"
        setting.notes += [*job.notes, f"NPL {outcome} {len(fit.history)} iterations"]
        yield Guess(fit.state.theta, fit.state.logits, fit.state.normalised, fit.state.y)


def near_equilibrium(problem: Problem, guess: Guess) -> Guess:
    """Take a few NPL steps, until the choice probabilities are close to their best response.

    EPL is Newton's method. From the pooled logit of a very unstable game it wanders for dozens of
    iterations on one panel in five, and each of them costs as much as all of these steps.
    """
    method = choose_method(problem.model, "policy_valuation", "gmres", tol=_NEAR)
    run = Run.from_guess(problem.as_in_the_paper(), method, guess)
    for _ in range(_MOST_STEPS):
        if not run.advance()["ccp_change"] > _NEAR:
            break
    return run.state.guess()
