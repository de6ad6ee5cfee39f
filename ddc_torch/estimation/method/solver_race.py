"""The automatic choice of a solver, by a race on the first system, as the paper advises.

Solvers are compared by their products with the transition, which unlike the clock give the same
answer on every run.
"""

import math
from dataclasses import replace

from torch import Tensor

from ddc_torch.equations import Beliefs
from ddc_torch.estimation.method.base import Method
from ddc_torch.estimation.method.options import objection, why_solver
from ddc_torch.models import Model
from ddc_torch.solvers import SOLVERS, relative_residual
from ddc_torch.solvers.linear import DIRECT_SIZE

_TOL = 1e-3
_PATIENT = 0.9
"""Above this β, only the state's mixing makes plain iteration fast, and that changes with P."""


def compare_solvers(model: Model, method: Method, theta: Tensor, normalised: Tensor) -> Method:
    """Keep the method's solver, unless another reaches the tolerance in fewer products.

    The system is the first type's level alone, a small part of one outer step.
    """
    equation, incumbent = method.equation, method.solver
    exact = model.n_states * model.n_players <= DIRECT_SIZE or model.has_horizon
    if exact or equation.sets_beliefs:
        return method
    if not equation.carries_slopes and method.q != math.inf:
        reason = "no other solver was tried: here it would change the estimator"
        return replace(method, reasons=(*method.reasons, reason))
    beliefs, theta = Beliefs(model, normalised[:1], theta[:1]), theta[:1]
    zeros = equation.start(beliefs, theta)
    problem = equation.system(beliefs, theta, zeros).map
    budget = max(1, incumbent.solve(problem, zeros, math.inf, _TOL).products)
    best, outcomes = incumbent, [f"{incumbent.name} {budget}"]
    for name in ("sa", *["anderson"] * (not equation.affine)):
        solver = SOLVERS[name]()
        if objection(model, equation, solver) is not None:
            continue
        # Its last product is the one that checks the residual, as it is for the others.
        solution = solver.solve(problem, zeros, max(1, budget - 1), _TOL)
        if not relative_residual(problem(solution.value) - solution.value, solution.value) <= _TOL:
            outcomes.append(f"{name} more than {budget}")
        elif name == "sa" and (model.estimates_beta or model.beta > _PATIENT):
            outcomes.append(f"sa at most {solution.products + 1}, but it is not reliable at this β")
        else:
            best, budget = solver, solution.products + 1
            outcomes.append(f"{name} at most {budget}")
    reasons = tuple(reason for reason in method.reasons if reason != why_solver(equation))
    reason = f"{best.name}: products to solve the first system were {'; '.join(outcomes)}"
    return replace(method, solver=best, reasons=(*reasons, reason))
